"""The engine says of each stream what the first release said: the same incidents, no later, and the same model."""

import re
from datetime import datetime
from itertools import islice, product
from math import inf
from statistics import median

import pytest

from monitor.core.thresholds import POOR_FIT_RATIO
from tests.reference.record import recorded, run
from tests.reference.streams import STREAMS

NAMING = ("kind", "opened", "closed", "changed", "buses", "cause")
LEEWAY = {"detected": 1, "located": 1, "resolved": 8}
"""Snapshots by which an event may be later, since a test near its limit can fall either way on another machine."""
FROM_READINGS = ("meter joins", "unmetered house", "coarse meters", "averaged power")
"""These are not as in a laboratory. Their error bars allow for more than the recorded ones, such as the meters' gains
and the linearisation, so they are held against the truth."""


def incidents(events):
    """For each incident in turn, its last word and the first time of each state, with no junction's number."""
    found = {}
    for event in (event for event in events if event["kind"] != "model_ready"):
        _, times = found.get(event["id"], (None, {}))
        times.setdefault(event["state"], datetime.fromisoformat(event["time"]).timestamp())
        found[event["id"]] = re.sub(r"junction-\d+", "junction", str({key: event[key] for key in NAMING})), times
    return list(found.values())


def lines(model):
    """By the meters behind each, as junctions are numbered in no particular order; in a mesh, by its ends."""
    behind = {bus["id"]: {bus["id"]} if not bus["hidden"] else set() for bus in model["buses"]}
    if len(model["lines"]) >= len(model["buses"]):
        return {frozenset((line["from"], line["to"])): line for line in model["lines"]}
    for line in reversed(model["lines"]):
        behind[line["from"]] |= behind[line["to"]]
    return {frozenset(behind[line["to"]]): line for line in model["lines"]}


def feeding(found, key):
    return min((other for other in found if other > key), key=len, default=None)


def true_ohms(name, line):
    """Of the simulated line with these ends or, at a hidden junction, of the one whose resistance is nearest."""
    scenario = STREAMS[name]()
    feeder = scenario.feeder_at(scenario.snapshots - 1)
    ends = {bus for bus in (line["from"], line["to"]) if "junction" not in bus and bus != "supply"}
    possible = (z for key, z in {**feeder.lines, **feeder.ties}.items() if ends <= set(key))
    return min(possible, key=lambda z: abs(z.real - line["r_ohm"]))


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_gives_what_was_recorded(name):
    (*events, model), (*old_events, old_model) = run(name), recorded(name)
    first, second = islice(STREAMS[name](), 2)
    period_s = (second.time_ns - first.time_ns) / 1e9
    now, then = incidents(events), incidents(old_events)
    assert [naming for naming, _ in now] == [naming for naming, _ in then]
    for (_, times), (_, old_times) in zip(now, then, strict=True):
        delays = {state: (times.get(state, inf) - old_times[state]) / period_s for state in old_times}
        assert {state: delay for state, delay in delays.items() if round(delay) > LEEWAY[state]} == {}

    for key in ("root", "method", "time", "snapshots"):
        assert model[key] == old_model[key]
    if name in FROM_READINGS:
        found, old_found = lines(model), lines(old_model)
        certain = [found[key] for key, old in old_found.items() if old["certain"]]
        assert all(line["certain"] for line in certain)
        assert all(x["r_ohm"] == pytest.approx(true_ohms(name, x).real, abs=3.5 * x["r_std_ohm"]) for x in certain)
        return
    assert model["status"] in (old_model["status"], "identified")
    metered, old_metered = ([bus for bus in one["buses"] if not bus["hidden"]] for one in (model, old_model))
    assert [{key: bus[key] for key in old_metered[0]} for bus in metered] == old_metered
    found, old_found = lines(model), lines(old_model)
    # A model that did not fit its readings was certain of a line that does not exist.
    fitted = old_model["diagnostics"].get("lack_of_fit", 0) < POOR_FIT_RATIO
    certain = {key for key, old in old_found.items() if old["certain"] and (fitted or found[key]["certain"])}
    assert {key for key, line in found.items() if line["certain"]} >= certain
    widening = [1]
    for key, (part, component) in product(certain, {"r": "real", "x": "imag"}.items()):
        (value, deviation), (old, old_deviation) = (
            (line[f"{part}_ohm"], line[f"{part}_std_ohm"]) for line in (found[key], old_found[key])
        )
        if old_deviation is None:  # a named method states none
            assert (value, deviation) == (old and pytest.approx(old, rel=0.01), None)
            continue
        # Two estimates from partly different rows differ by about their error bars. A larger move must be to the truth.
        if value != pytest.approx(old, rel=1e-3, abs=2 * old_deviation):
            assert value == pytest.approx(getattr(true_ohms(name, found[key]), component), abs=3 * deviation)
        # The error bar of a line that now begins at another junction is that of another length of cable.
        widening += [deviation / old_deviation] * (feeding(found, key) == feeding(old_found, key))
    assert median(widening) < 1.1
    assert max(widening) < 1.5

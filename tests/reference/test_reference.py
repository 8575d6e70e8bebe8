"""The engine says of each stream what the first release said: the same incidents, no later, and the same model."""

from datetime import datetime
from itertools import islice

import pytest

from tests.reference.record import recorded, run
from tests.reference.streams import STREAMS

NAMING = ("kind", "opened", "closed", "changed", "buses", "cause")
LEEWAY = {"detected": 1, "located": 1, "resolved": 8}
"""Snapshots by which an event may be later, since a test near its limit can fall either way on another machine."""


def incidents(events):
    """For each incident in turn, its last word and the first time of each of its states."""
    found = {}
    for event in events:
        _, times = found.get(event["id"], (None, {}))
        times.setdefault(event["state"], datetime.fromisoformat(event["time"]).timestamp())
        found[event["id"]] = {key: event[key] for key in NAMING}, times
    return list(found.values())


def lines(model):
    """By the meters behind each, as junctions are numbered in no particular order; in a mesh, by its ends."""
    behind = {bus["id"]: {bus["id"]} if not bus["hidden"] else set() for bus in model["buses"]}
    if len(model["lines"]) >= len(model["buses"]):
        return {frozenset((line["from"], line["to"])): line for line in model["lines"]}
    for line in reversed(model["lines"]):
        behind[line["from"]] |= behind[line["to"]]
    return {frozenset(behind[line["to"]]): line for line in model["lines"]}


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_gives_what_was_recorded(name):
    (*events, model), (*old_events, old_model) = run(name), recorded(name)
    first, second = islice(STREAMS[name](), 2)
    period_s = (second.time_ns - first.time_ns) / 1e9
    now, then = incidents(events), incidents(old_events)
    assert [(naming, list(times)) for naming, times in now] == [(naming, list(times)) for naming, times in then]
    for (_, times), (_, old_times) in zip(now, then, strict=True):
        assert [state for state in times if times[state] > old_times[state] + (LEEWAY[state] + 0.5) * period_s] == []

    for key in ("status", "root", "method", "time", "snapshots"):
        assert model[key] == old_model[key]
    metered, old_metered = ([bus for bus in one["buses"] if not bus["hidden"]] for one in (model, old_model))
    assert metered == old_metered
    found, old_found = lines(model), lines(old_model)
    assert found.keys() == old_found.keys()
    for key, old in old_found.items():
        assert found[key]["certain"] >= old["certain"]
        for part in "rx":
            value, deviation = old[f"{part}_ohm"], old[f"{part}_std_ohm"]
            assert found[key][f"{part}_ohm"] == pytest.approx(value, rel=1e-4, abs=(deviation or 0) / 2)
            assert found[key][f"{part}_std_ohm"] == pytest.approx(deviation, rel=0.15)

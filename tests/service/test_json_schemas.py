"""The stored schemas, against what the daemon reads and really sends."""

import json
import math
from dataclasses import replace
from typing import get_args

import pytest
from msgspec import structs

from monitor.core.event import Kind, State
from monitor.core.options import Options
from monitor.core.reading import Reading
from monitor.engine.tracker import GridTracker
from monitor.ingest.fields import MAX_NAME_CHARACTERS, UNITS
from monitor.ingest.messages.native import parse_reading
from monitor.service.json_schemas import write
from monitor.service.outputs import to_json
from simulators import ImpedanceChange, Pmus, ReversedCurrent, Scenario, Silence, low_voltage, radial, unbalanced
from simulators.output.recording import readings
from tests.support.branches import metered
from tests.support.documents import SCHEMAS, validator
from tests.support.servers import eventually, get
from tests.support.truth import learn

FEEDER = radial(6)
READING = {"time": 1772409600, "bus": "7", "vm_v": 230}
ABSENT = "(left out)"


def sent(content):
    return json.loads(to_json(content))


def changed(document, path, value):
    """A copy with another value at the end of a path of keys."""
    first, *rest = path
    copy = document.copy()
    copy[first] = changed(document[first], rest, value) if rest else value
    if copy[first] is ABSENT:
        del copy[first]
    return copy


def with_new_fields(document):
    if isinstance(document, list):
        return [with_new_fields(member) for member in document]
    if isinstance(document, dict):
        maps = ("diagnostics", "last_reading")
        return {key: one if key in maps else with_new_fields(one) for key, one in document.items()} | {"new": [1]}
    return document


@pytest.fixture(scope="module")
def outputs():
    """The events and the models of a grid on which everything happens."""
    episodes = [
        ReversedCurrent("3", start=200, stop=240),
        Silence("4", start=280, stop=310),
        ImpedanceChange(("0", "1"), r=1.5, start=350),
    ]
    scenario = Scenario(FEEDER, snapshots=560, episodes=episodes, script={480: FEEDER.transfers()[0]})
    tracker = GridTracker.new("north", Options())
    events, models = [], [tracker.model]
    for snapshot in scenario:
        events += tracker.feed(snapshot)
        if tracker.model is not models[-1]:
            models.append(tracker.model)
    # These are faults of a street with smart meters, which this feeder is not.
    change = next(event for event in events if event.impedances)
    events[:0] = [structs.replace(change, kind=kind) for kind in ("neutral_fault", "unmetered_load")]
    return {"event": sent(events), "model": sent(models)}


def test_the_stored_files_are_current(tmp_path):
    write(tmp_path)
    fresh, stored = ({path.name: path.read_bytes() for path in folder.iterdir()} for folder in (tmp_path, SCHEMAS))
    assert stored == fresh, "run `make schemas`"


def test_events_of_every_kind_and_state_and_their_models_fit(outputs):
    assert {event["kind"] for event in outputs["event"]} == set(get_args(Kind))
    assert {event["state"] for event in outputs["event"]} == set(get_args(State))
    assert all(any(event[field] for event in outputs["event"]) for field in ("impedances", "evidence", "cause"))
    assert {"learning", "identified"} <= {model["status"] for model in outputs["model"]}
    for name, documents in outputs.items():
        for document in documents:
            validator(name).validate(document)
            validator(name).validate(with_new_fields(document))


def test_the_schemas_say_that_the_list_of_kinds_grows():
    event, status = validator("event").schema, validator("status").schema
    for part in (event, event["$defs"]["Alternative"], status["$defs"]["Event"]):
        assert "grows under `schema` 1" in part["properties"]["kind"]["description"]


def test_a_model_from_smart_meters_fits():
    model = sent(learn(metered(low_voltage(6, three_phase=True), 3, reactive=False), phases=3))
    assert any(bus["hidden"] for bus in model["buses"])
    assert any(bus["phase"] for bus in model["buses"])
    assert any(line["x_ohm"] is None for line in model["lines"])
    validator("model").validate(model)


def test_what_a_daemon_publishes_fits_from_its_start_until_it_is_offline(mosquitto, connect, daemon_thread):
    peer = connect(mosquitto.address)
    topics = {
        "model": "gridmon/north/topology",
        "event": "gridmon/north/events",
        "status": "gridmon/north/status",
        "instance": "gridmon/_instances/test",
    }
    scenario = Scenario(FEEDER, snapshots=220, episodes=[Silence("4", start=180)])
    with daemon_thread(mosquitto.address) as site:
        eventually(lambda: get(site.http, "/-/ready")[0] == 200 and peer.heard[topics["status"]])
        peer.send([("gridmon/north/snapshots", readings(snapshot)) for snapshot in scenario])
        eventually(lambda: peer.latest(topics["status"])["open_incidents"])
    eventually(lambda: not peer.latest(topics["instance"])["online"])
    assert peer.heard[topics["status"]][0]["fit_ratio"] is None
    for name in topics:
        documents = peer.heard[topics[name]]
        for document in documents:
            validator(name).validate(document)
            validator(name).validate(with_new_fields(document))
        for field in documents[-1]:
            assert not validator(name).is_valid(changed(documents[-1], [field], ABSENT))
            assert not validator(name).is_valid(changed(documents[-1], [field], [[[]]]))


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("model", ["schema"], 2),
        ("model", ["status"], "sure"),
        ("model", ["buses", 0, "id"], 7),
        ("model", ["buses", 0, "phase"], "d"),
        ("model", ["lines", 0, "from"], ABSENT),
        ("model", ["lines", 0, "certain"], ABSENT),
        ("model", ["lines", 0, "r_ohm"], "0.1"),
        ("model", ["diagnostics", "lack_of_fit"], "good"),
        ("event", ["kind"], "switching"),
        ("event", ["state"], "open"),
        ("event", ["cause"], "gremlins"),
        ("event", ["opened"], ["6-7"]),
        ("event", ["opened"], [["6"]]),
        ("event", ["closed"], [["6", "7", "8"]]),
        ("event", ["evidence"], {"alternatives": []}),
    ],
    ids=str,
)
def test_a_wrong_output_does_not_fit(outputs, name, path, value):
    assert not validator(name).is_valid(changed(outputs[name][-1], path, value))


@pytest.mark.parametrize(
    "scenario",
    [Scenario(unbalanced(FEEDER), snapshots=3, devices=Pmus(flows=True)), metered(low_voltage(3), 1)],
    ids=["PMUs", "meters"],
)
def test_simulated_readings_fit(scenario):
    found = sent([reading for snapshot in replace(scenario, snapshots=3) for reading in readings(snapshot)])
    assert found
    for reading in found:
        validator("reading").validate(reading)


@pytest.mark.parametrize(
    ("field", "value", "good"),
    [
        ("time", "2026-03-02T00:00:00Z", True),
        ("time", ABSENT, False),
        ("time", None, False),
        ("time", -1, False),
        ("bus", 7, True),
        ("bus", "x" * MAX_NAME_CHARACTERS, True),
        ("bus", "x" * (MAX_NAME_CHARACTERS + 1), False),
        ("bus", "", False),
        ("bus", ["7"], False),
        ("phase", "b", True),
        ("phase", None, True),
        ("phase", "d", False),
        ("to", "8", True),
        ("to", None, True),
        ("to", 1.5, False),
        ("vm_v", ABSENT, False),
        ("vm_v", None, False),
        ("vm_v", True, False),
        ("p_w", None, True),
        ("p_w", "much", False),
        ("firmware", {"version": 2}, True),
    ],
    ids=lambda value: "absent" if value is ABSENT else str(value)[:20],
)
def test_the_schema_and_the_reader_agree(field, value, good):
    reading = changed(READING, [field], value)
    assert validator("reading").is_valid(reading) == isinstance(parse_reading(reading, None), Reading) == good


@pytest.mark.parametrize("field", UNITS)
@pytest.mark.parametrize(("bound", "outward"), [("minimum", -1), ("maximum", 1)])
def test_they_agree_on_each_range(field, bound, outward):
    edge = validator("reading").schema["properties"][field][bound]
    for value, good in ((edge, True), (edge + outward * 100 * math.ulp(edge or 1), False)):
        reading = {"time": 0, field: value}
        assert validator("reading").is_valid(reading) == isinstance(parse_reading(reading, "7"), Reading) == good

"""The public Python API. What each method makes of its data is in test_methods.py."""

import copy
import io
import json
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import monitor
from monitor import InputError, KnownLine, MeterRecord, Tracker, identify, identify_arrays, to_json
from monitor.cli import main
from monitor.core.reading import VM, P
from simulators import Scenario, radial, write_csv
from simulators.output.recording import readings
from tests.support.archives import village
from tests.support.truth import keys, lines_of

FEEDER = radial(6)
TRANSFER = FEEDER.transfers()[0]
QUIET, SWITCHED = Scenario(FEEDER, snapshots=300), Scenario(FEEDER, snapshots=400, script={350: TRANSFER})
READING = {"time": 60, "bus": "a", "vm_v": 230.0}
ONES = np.ones((3, 2))
MANUAL = Path(__file__).parents[1] / "docs/python.md"


def stream(scenario):
    return [reading for snapshot in scenario for reading in readings(snapshot)]


def test_the_public_names_are_those_of_the_manual():
    table = re.findall(r"^\| `(\w+)", MANUAL.read_text("utf-8").partition("\n## ")[0], re.MULTILINE)
    assert sorted(table) == sorted(getattr(monitor, name).__name__ for name in monitor.__all__)
    assert not hasattr(monitor, "Options")


def test_readings_in_any_order_and_of_numpys_types_give_the_same_model():
    given = stream(QUIET)
    untouched, model = copy.deepcopy(given), identify(given)
    assert (model.status, lines_of(model).keys()) == ("identified", FEEDER.lines.keys())
    assert given == untouched
    typed = (
        one
        | {"time": datetime.fromisoformat(one["time"]), "bus": np.int64(one["bus"]), "vm_v": np.float64(one["vm_v"])}
        | {"phase": np.nan}
        for one in reversed(given)
    )
    assert identify(typed) == model


def test_what_was_left_out_is_among_the_warnings():
    warnings = identify([READING, READING, READING | {"vm_v": None}]).warnings
    assert [warning.partition(";")[0] for warning in warnings[-2:]] == [
        "1 reading was rejected as no_values",
        "1 reading was rejected as repeated",
    ]


def test_a_masked_value_is_missing():
    values = np.array([snapshot.values for snapshot in QUIET])
    arrays = dict(zip(("vm_v", "va_rad", "im_a", "ia_rad"), values.transpose(2, 0, 1), strict=False))
    arrays["vm_v"][100, 2] = -1
    model = identify_arrays(range(6), arrays | {"vm_v": np.ma.masked_less(arrays["vm_v"], 0)}, root=0)
    assert (model.status, model.time, lines_of(model).keys()) == ("identified", None, FEEDER.lines.keys())


def test_the_tracker_gives_the_events_of_replay():
    tracker, recording = Tracker(grid="stdin"), io.StringIO()
    events = [event for reading in stream(SWITCHED) for event in tracker.feed([reading])] + tracker.finish()
    (located,) = (event for event in events if event.state == "located")
    assert (keys(located.opened), keys(located.closed)) == (TRANSFER.opened, TRANSFER.closed)
    write_csv(SWITCHED, recording)
    replayed = CliRunner().invoke(main, ["replay", "-", "--format", "json"], input=recording.getvalue()).stdout
    assert [json.loads(to_json(event)) for event in events] == list(map(json.loads, replayed.splitlines()))


def test_a_refused_batch_can_be_mended_and_fed_again():
    tracker = Tracker(period_s=np.int64(60))
    with pytest.raises(InputError, match=r"^readings\[2\]: there is no time$"):
        tracker.feed([READING, READING | {"vm_v": None}, {"bus": "b", "vm_v": 1}])
    tracker.feed([READING])
    tracker.finish()
    assert (tracker.model.snapshots, tracker.rejected) == (1, {})


@pytest.mark.parametrize(
    ("buses", "arrays", "told"),
    [
        ("ab", {"vm_v": ONES}, "buses: must be a list"),
        ([7, "7"], {"vm_v": ONES}, "buses[1]: '7' is also the name of buses[0]"),
        (["a", None], {"vm_v": ONES}, "buses[1]: the bus has no name"),
        (range(10**9), {"vm_v": ONES}, "buses: more than the limit"),
        *((["a", "b"], bad, "arrays: must map field names") for bad in ({}, ONES)),
        *((["a", "b"], {"vm_v": bad}, "shape (any, 2), not") for bad in (ONES.T, ONES[0], 230.0)),
        *((["a", "b"], {"vm_v": bad}, "must hold real numbers") for bad in (1j * ONES, [["1", "2"]], None)),
        (["a", "b"], {"vm_v": [[1, 2], [3]]}, "arrays['vm_v']: "),
        (["a", "b"], {"volts": ONES}, "arrays['volts']: unknown field"),
        (["a", "b"], {"vm_v": ONES, "vm_kv": ONES}, "vm_v gives the same quantity"),
        (["a", "b"], {"vm_v": ONES, "p_w": ONES[:2]}, "arrays['p_w']: has 2 rows, and vm_v has 3"),
        (["a", "b"], {"p_mw": [[1, np.inf]]}, "at [0, 1], inf is outside"),
    ],
)
def test_bad_arrays_are_named(buses, arrays, told):
    with pytest.raises(InputError, match=re.escape(told)):
        identify_arrays(buses, arrays)


@pytest.mark.parametrize(
    ("given", "told"),
    [
        *((bad, "readings: must be a list") for bad in (READING, "north.csv", None)),
        ([READING, (60, "a")], "readings[1]: (60, 'a') is not a mapping"),
        ([READING | {"vm_v": -1}], "readings[0]: vm_v: -1 is outside"),
    ],
)
def test_bad_readings_are_named(given, told):
    with pytest.raises(InputError, match=re.escape(told)):
        identify(given)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"grid": ""}, "grid: a name has"),
        ({"method": "Weiner"}, 'did you mean "wiener"?'),
        ({"tune": {"rank": np.int64(3)}}, "tune.rank: is for wiener, and the method is auto"),
        ({"false_alerts_per_year": np.inf}, "false_alerts_per_year: must be a number from"),
        ({"capacitors": "17"}, "capacitors: must be a list"),
        ({"regulators": iter([7, None])}, "regulators: a name must be text in quotes, not None"),
        ({"nominal_v": np.nan}, "nominal_v: must be a number from"),
        *(({"phases": bad}, "phases: must be 1 or 3, not") for bad in (2, True, "3")),
        ({"period_s": 0}, "period_s: must be a number from"),
        ({"known": "gone.csv"}, "gone.csv: cannot be read"),
        ({"known": [("a", "b")]}, "known[0]: ('a', 'b') is not a KnownLine"),
        ({"known": [KnownLine(1, 2), KnownLine("2", "1")]}, "known[1], to: known[0] joins '2' and '1' already"),
        ({"known": [KnownLine("a", "b", 1 + 2j)]}, "known[0], r_ohm: (1+2j) is not a number"),
        ({"meters": "gone.csv"}, "gone.csv: cannot be read"),
        ({"meters": [{"bus": "a"}]}, "meters[0]: {'bus': 'a'} is not a MeterRecord"),
        ({"meters": [MeterRecord(1, "a"), MeterRecord("1", "b")]}, "meters[1], phase: meter '1' has 'b' here"),
        ({"meters": [MeterRecord("a", transformer=[1])]}, "meters[0], transformer: [1] is not text"),
    ],
)
def test_bad_options_are_named(options, told):
    with pytest.raises(InputError, match=re.escape(told)):
        Tracker(**options)


def test_a_grid_past_the_limit_is_refused_after_a_few_snapshots():
    given = [{"time": 60 * row, "bus": bus, "vm_v": 230.0, "p_w": 1.0} for row in range(30) for bus in range(601)]
    tracker, told = Tracker(method="grouping"), "601 meters, and the limit is 600"
    for call in (
        lambda: identify(given, method="grouping"),
        lambda: tracker.feed(given),
        lambda: tracker.feed([]),
        tracker.finish,
    ):
        with pytest.raises(InputError, match=told):
            call()
    assert (tracker.model.status, tracker.model.snapshots) == ("learning", 8)
    assert told in tracker.model.warnings[0]


def test_an_unknown_option_is_a_wrong_call():
    with pytest.raises(TypeError, match="'roots'"):
        identify([], roots="a")


def test_registers_give_the_model_of_their_powers_as_arrays_and_as_readings():
    snapshots = list(village(400))
    buses, values = [channel.bus for channel in snapshots[0].channels], np.array([one.values for one in snapshots])
    volts, watts = values[..., VM], values[..., P]
    arrays = {"vm_v": volts, "register_kwh": 1e4 + watts.cumsum(axis=0) / 4000}
    expected = identify_arrays(buses, {"vm_v": volts, "p_w": np.r_[np.nan * watts[:1], watts[1:]]}, period_s=900)
    given = [
        {"time": 1772409600 + 900 * row, "bus": bus, name: array[row, column]}
        for name, array in arrays.items()
        for row in range(400)
        for column, bus in enumerate(buses)
    ]
    for model in (identify_arrays(buses, arrays, period_s=900), identify(given)):
        assert model.lines
        assert [line.r_ohm for line in model.lines] == pytest.approx([line.r_ohm for line in expected.lines], rel=1e-4)
    arrays["register_kwh"][200:, 1] += 5000
    assert (
        f"register_jump; the first: bus {buses[1]!r} in row 200"
        in identify_arrays(buses, arrays, period_s=900).warnings[-1]
    )
    with pytest.raises(InputError, match="give period_s"):
        identify_arrays(buses, arrays)

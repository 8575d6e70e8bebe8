"""The table of states, the way that streams take through it, and the rule that no object writes into another."""

import ast
from itertools import groupby
from pathlib import Path

import pytest

import monitor
from monitor.core.options import Options
from monitor.engine.states import TRANSITIONS, State, Trigger
from monitor.engine.tracker import GridTracker
from tests.reference.streams import OPTIONS, STREAMS

PACKAGE = Path(monitor.__file__).parent
LAYERS = ("measurement", "estimation", "topology", "detection", "engine")


def states(snapshots, options):
    tracker = GridTracker.new("north", options)
    seen = [tracker.state for snapshot in snapshots if tracker.feed(snapshot) is not None]
    return " ".join(state.name.lower() for state, _ in groupby(seen))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("impedance step", "learning monitoring localizing settling monitoring"),
        ("meter leaves", "learning monitoring relearning monitoring"),
        ("unmetered house", "learning monitoring_readings"),
        ("no topology", "learning no_topology localizing"),
    ],
)
def test_a_stream_takes_the_way_that_the_table_gives(name, expected):
    assert states(STREAMS[name](), OPTIONS[name]) == expected


def test_a_grid_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("monitor.measurement.inference.MAX_METERS", 5)
    assert states(STREAMS["mesh"](), Options()) == "learning refused"


def test_every_state_is_reached_and_every_trigger_is_used():
    assert set(TRANSITIONS) == {state for row in TRANSITIONS.values() for state in row.values()} == set(State)
    assert {trigger for row in TRANSITIONS.values() for trigger in row} == set(Trigger)


def test_the_manual_has_the_same_table():
    manual = (PACKAGE.parent / "docs/architecture.md").read_text().replace("`", "")
    rows = manual.split("| From | Trigger | To | When |")[1].split("\n\n")[0].splitlines()[2:]
    table = {state: {} for state in State}
    for sources, trigger, target, _ in (map(str.strip, row.split("|")[1:-1]) for row in rows):
        for source in sources.split(", "):
            table[State[source]][Trigger[trigger]] = State[source if target == "Unchanged" else target]
    assert table == TRANSITIONS


@pytest.mark.parametrize("layer", LAYERS)
def test_an_object_writes_only_its_own_fields(layer):
    writes = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) != "self"
    ]
    assert writes == []

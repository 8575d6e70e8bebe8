from collections import Counter
from math import log2

from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.model import Bus, Line, Model
from monitor.formats.outline import outline


def model(size, pairs):
    buses = tuple(Bus(str(bus)) for bus in range(size))
    lines = tuple(Line(str(one), str(other)) for one, other in pairs)
    return Model(grid="g", time=None, status="partial", method="auto", snapshots=1, root="0", buses=buses, lines=lines)


def test_a_deep_chain_is_not_indented():
    rows = list(outline(model(3000, [(bus, bus + 1) for bus in range(2999)])))
    assert [(row.bus, row.indent) for row in rows] == [(str(bus), "") for bus in range(3000)]


def test_a_deep_trunk_with_a_lateral_at_every_bus_is_indented_once():
    pairs = [pair for bus in range(0, 200, 2) for pair in ((bus, bus + 2), (bus, bus + 1))]
    assert {row.indent for row in outline(model(201, pairs))} == {"", "├─"}


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=20))
def test_any_graph_shows_each_bus_and_line_once_below_its_parent(pairs):
    grid = model(12, pairs)
    rows = list(outline(grid))
    assert Counter(row.line for row in rows if row.line) == Counter(grid.lines)
    assert sorted(row.bus for row in rows if not row.closes_loop) == sorted(bus.id for bus in grid.buses)
    for number, row in enumerate(rows):
        assert len(row.indent) / 2 <= log2(12) + row.closes_loop
        if row.line:
            assert {row.parent, row.bus} == {row.line.from_bus, row.line.to_bus}
            assert row.parent in [above.bus for above in rows[:number] if not above.closes_loop]

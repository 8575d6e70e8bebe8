"""The order and indentation in which a grid reads best as a list.

At each fork the laterals come first, indented, and the largest branch goes on unindented. So a chain of any length
stays in one column, and no tree is indented more than log2 of its buses.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from monitor.core.model import Line, Model


class Row(NamedTuple):
    """A bus, and the line that reaches it from `parent`. The first bus of an island has no line."""

    bus: str
    parent: str = ""
    line: Line | None = None
    closes_loop: bool = False
    """The bus has a row of its own elsewhere."""
    indent: str = ""


def outline(model: Model) -> Iterator[Row]:
    """Every bus and every line once: first all that the root reaches, then each island."""
    touching: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for number, line in enumerate(model.lines):
        touching[line.from_bus][number] = line.to_bus
        touching[line.to_bus][number] = line.from_bus
    placed: set[str] = set()
    for top in (model.root, *(line.from_bus for line in model.lines), *(bus.id for bus in model.buses)):
        if top in placed:
            continue
        placed.add(top)
        rows = [Row(top)]
        for bus in (row.bus for row in rows if not row.closes_loop):
            for number, neighbour in touching.pop(bus, {}).items():
                touching[neighbour].pop(number, None)
                rows.append(Row(neighbour, bus, model.lines[number], closes_loop=neighbour in placed))
                placed.add(neighbour)
        yield from _nested(rows)


def _nested(rows: list[Row]) -> Iterator[Row]:
    """One island's rows, given nearest first, in reading order. No recursion: a chain may be thousands deep."""
    branches: defaultdict[str, list[tuple[int, Row]]] = defaultdict(list)
    for row in reversed(rows[1:]):
        size = 0 if row.closes_loop else 1 + sum(size for size, _ in branches[row.bus])
        branches[row.parent].append((size, row))
    pending = [(rows[0], "")]
    while pending:
        row, margin = pending.pop()
        yield row
        if row.closes_loop:
            continue
        for rank, (_, branch) in enumerate(sorted(branches[row.bus], key=lambda branch: -branch[0])):
            indent, below = ("├─", "│ ") if rank else ("", "")
            pending.append((branch._replace(indent=margin + indent), margin + below))

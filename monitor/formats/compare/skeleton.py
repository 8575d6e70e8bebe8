"""A grid as its meters can see it: without dead ends, and with lines in series or in parallel as one."""

from collections import defaultdict
from collections.abc import Collection
from math import hypot
from typing import NamedTuple

from monitor.core.model import Model


class Node(NamedTuple):
    """`owner` is empty for a meter, so that only meters are shared by name between two grids."""

    name: str
    owner: str = ""


class Value(NamedTuple):
    """A resistance or reactance in ohms, and its standard deviation."""

    ohm: float | None
    std: float | None


class Segment(NamedTuple):
    """One or more lines. `level_v` is the voltage that the ohms are referred to, if that is known."""

    r: Value
    x: Value
    certain: bool
    level_v: float | None
    lines: int = 1

    @property
    def size_ohm(self) -> float:
        return hypot(self.r.ohm or 0, self.x.ohm or 0)


Skeleton = dict[Node, dict[Node, Segment]]


def skeleton(model: Model, meters: Collection[str], owner: str) -> Skeleton:
    """The links at each node, once every bus that is neither one of `meters` nor a fork has gone."""
    nodes = {bus.id: Node(bus.id, "" if bus.id in meters else owner) for bus in model.buses}
    levels = {bus.id: bus.level_v or 0 for bus in model.buses}
    grid: Skeleton = {node: {} for node in nodes.values()}
    for line in model.lines:
        level_v = min(levels[line.from_bus], levels[line.to_bus]) or None
        link = Segment(Value(line.r_ohm, line.r_std_ohm), Value(line.x_ohm, line.x_std_ohm), line.certain, level_v)
        _join(grid, nodes[line.from_bus], nodes[line.to_bus], link)
    pending = list(grid)
    while pending:
        node = pending.pop()
        if node.owner and node in grid and len(grid[node]) <= 2:
            links = grid.pop(node)
            for neighbour in links:
                del grid[neighbour][node]
            if len(links) == 2:
                one, other = links
                _join(grid, one, other, _in_series(links[one], links[other]))
            pending += links
    return grid


def behind(grid: Skeleton, top: Node) -> dict[Node, frozenset[str]]:
    """The meters that a shortest way from `top` reaches through each junction."""
    depth, order = {top: 0}, [top]
    for node in order:
        for neighbour in grid[node]:
            if neighbour not in depth:
                depth[neighbour] = depth[node] + 1
                order.append(neighbour)
    meters: defaultdict[Node, frozenset[str]] = defaultdict(frozenset)
    for node in reversed(order):
        below = (meters[other] for other in grid[node] if depth[other] > depth[node])
        meters[node] = frozenset(() if node.owner else [node.name]).union(*below)
    return {node: meters[node] for node in grid if node.owner}


def _join(grid: Skeleton, one: Node, other: Node, link: Segment) -> None:
    if other in grid[one]:
        link = _in_parallel(link, grid[one][other])
    grid[one][other] = grid[other][one] = link


def _in_series(one: Segment, other: Segment) -> Segment:
    level_v, scales = None, [1.0, 1.0]
    if one.level_v and other.level_v:
        level_v = min(one.level_v, other.level_v)
        scales = [(level_v / one.level_v) ** 2, (level_v / other.level_v) ** 2]

    def total(first: float | None, second: float | None) -> float | None:
        return None if first is None or second is None else first * scales[0] + second * scales[1]

    # The errors' correlation is not known, so they add at their worst.
    r, x = (Value(total(a.ohm, b.ohm), total(a.std, b.std)) for a, b in ((one.r, other.r), (one.x, other.x)))
    return Segment(r, x, one.certain and other.certain, level_v, one.lines + other.lines)


def _in_parallel(one: Segment, other: Segment) -> Segment:
    r = x = Value(None, None)
    if None not in (one.r.ohm, one.x.ohm, other.r.ohm, other.x.ohm):
        first, second = (complex(link.r.ohm or 0, link.x.ohm or 0) for link in (one, other))
        ohms = first * second / (first + second) if first + second else 0j
        spreads = [value.std for value in (one.r, one.x, other.r, other.x) if value.std is not None]
        r, x = (Value(part, max(spreads, default=None)) for part in (ohms.real, ohms.imag))
    return Segment(r, x, one.certain and other.certain, one.level_v, one.lines + other.lines)

"""Which line of the records is which line of a model, when their junctions have different names.

Each grid is first reduced to what its meters can see: no dead ends, and lines in series or in parallel as one.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import reduce
from itertools import product
from math import hypot
from operator import or_
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from monitor.core.model import Model

DEVIATIONS = 4.0
"""Standard deviations that an error bar allows. Chance alone exceeds them for one value in 16,000."""
MAX_PAIRS = 600**2
"""Of junctions, for each to be tried against each: all those of two grids of 600 meters."""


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


Ends = tuple[Node, Node]
ReducedGrid = dict[Node, dict[Node, Segment]]


def reduced(model: Model, meters: Collection[str], owner: str) -> ReducedGrid:
    """The links at each node, once every bus that is neither one of `meters` nor a fork has gone."""
    nodes = {bus.id: Node(bus.id, "" if bus.id in meters else owner) for bus in model.buses}
    levels = {bus.id: bus.level_v or 0 for bus in model.buses}
    grid: ReducedGrid = {node: {} for node in nodes.values()}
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


def _behind(grid: ReducedGrid, top: Node, numbers: Mapping[Node, int]) -> dict[Node, int]:
    """The meters that a shortest path from `top` reaches through each junction, as a bit for each one's number.

    As sets they would take gigabytes along an area's trunk.
    """
    depth, order = {top: 0}, [top]
    for node in order:
        for neighbour in grid[node]:
            if neighbour not in depth:
                depth[neighbour] = depth[node] + 1
                order.append(neighbour)
    meters: defaultdict[Node, int] = defaultdict(int)
    for node in reversed(order):
        below = (meters[other] for other in grid[node] if depth[other] > depth[node])
        meters[node] = reduce(or_, below, 0 if node.owner else 1 << numbers[node])
    return {node: meters[node] for node in grid if node.owner}


def _join(grid: ReducedGrid, one: Node, other: Node, link: Segment) -> None:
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


class Match(NamedTuple):
    """A line of either side or of both. Where it is only `near`, its ends agree as far as the data can tell."""

    ends: Ends
    learned: Segment | None
    recorded: Segment | None
    near: bool = False


def matches(learned: ReducedGrid, recorded: ReducedGrid, top: Node) -> Iterator[Match]:
    """Every line of both grids once. A junction that both have takes the name that it has in the records."""
    counterparts = _counterparts(learned, recorded, top)
    ours, theirs = _lines(learned, counterparts), _lines(recorded, {})
    limits = {counterparts.get(node, node): _resolution_ohm(links) for node, links in learned.items()}
    for ends in [ends for ends in ours if ends in theirs]:
        yield Match(ends, ours.pop(ends), theirs.pop(ends))
    unmatched = [*ours.items(), *theirs.items()]
    doubted = {end for ends, link in unmatched if not link.certain for end in ends}
    # A place is a set of nodes that the data cannot tell apart.
    places = DisjointSet([end for ends, _ in unmatched for end in ends])
    for ends, link in unmatched:
        limit = max(limits.get(end, 0) for end in ends)
        short = link.r.ohm is not None and link.size_ohm <= limit
        one_sided = any(end not in limits or end not in recorded for end in ends)
        beside_doubt = ends in theirs and doubted.intersection(ends)
        if not link.certain or (one_sided and (short or beside_doubt)):
            places.merge(*ends)
    doubted = {places[end] for end in doubted}
    spans = [{frozenset(places[end] for end in ends) for ends in side} for side in (ours, theirs)]
    for ends, link in ours.items():
        span = frozenset(places[end] for end in ends)
        yield Match(ends, link, None, len(span) == 1 or span in spans[1])
    for ends, link in theirs.items():
        span = frozenset(places[end] for end in ends)
        yield Match(ends, None, link, len(span) == 1 or span in spans[0] or bool(span & doubted))


def _resolution_ohm(links: dict[Node, Segment]) -> float:
    """The shortest line that would have shown at a node."""
    return DEVIATIONS * max((value.std or 0 for link in links.values() for value in (link.r, link.x)), default=0)


def _lines(grid: ReducedGrid, counterparts: dict[Node, Node]) -> dict[Ends, Segment]:
    lines = {}
    for node, links in grid.items():
        for neighbour, link in links.items():
            one, other = counterparts.get(node, node), counterparts.get(neighbour, neighbour)
            lines[min(one, other), max(one, other)] = link
    return lines


def _counterparts(learned: ReducedGrid, recorded: ReducedGrid, top: Node) -> dict[Node, Node]:
    """For each junction of the model, that of the records with the same meters behind it, or else the most alike.

    One meter in the wrong place changes what is behind every junction on its way, so the meters beside them count too.
    """
    numbers = {node: number for number, node in enumerate(node for node in learned if not node.owner)}
    ours, theirs = _behind(learned, top, numbers), _behind(recorded, top, numbers)
    # Python's hash of a whole number repeats every 61 bits, so the length keeps the keys apart.
    exact = {(meters.bit_length(), meters): node for node, meters in theirs.items() if meters}
    counterparts = {
        node: other for node, meters in ours.items() if (other := exact.pop((meters.bit_length(), meters), None))
    }
    taken = set(counterparts.values())
    left, right = (
        {
            node: (meters, sum(1 << numbers[end] for end in grid[node] if not end.owner))
            for node, meters in side.items()
            if node not in counterparts and node not in taken
        }
        for grid, side in ((learned, ours), (recorded, theirs))
    )

    def match_best(pairs: Iterable[Ends]) -> None:
        scores = [(sum(map(_overlap, left[one], right[other])), one, other) for one, other in pairs]
        for score, one, other in sorted(scores, reverse=True):
            if score and one not in counterparts and other not in taken:
                counterparts[one] = other
                taken.add(other)

    if len(left) * len(right) <= MAX_PAIRS:
        match_best(product(left, right))
        return counterparts
    # From the meters toward the top, each junction is tried against the neighbours of its neighbours' counterparts.
    for one in sorted(left, key=lambda node: (ours[node].bit_count(), node)):
        known = [counterparts.get(end, end) for end in learned[one] if ours.get(end, 0) | ours[one] == ours[one]]
        match_best({(one, other) for end in known for other in recorded.get(end, ()) if other in right})
    return counterparts


def _overlap(one: int, other: int) -> float:
    """The Jaccard index of two sets of bits."""
    common = (one & other).bit_count()
    return common / (one | other).bit_count() if common else 0

"""Which line of the records is which line of a model, when their junctions have different names."""

from collections.abc import Iterator
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from monitor.formats.compare.skeleton import Node, Segment, Skeleton, behind

DEVIATIONS = 4.0
"""Standard deviations that an error bar allows. Chance alone exceeds them for one value in 16,000."""

Ends = tuple[Node, Node]


class Match(NamedTuple):
    """A line of either side or of both. Where it is only `near`, its ends agree as far as the data can tell."""

    ends: Ends
    learned: Segment | None
    recorded: Segment | None
    near: bool = False


def matches(learned: Skeleton, recorded: Skeleton, top: Node) -> Iterator[Match]:
    """Every line of both grids once. A junction that both have takes the name that it has in the records."""
    twins = _twins(learned, recorded, top)
    ours, theirs = _lines(learned, twins), _lines(recorded, {})
    limits = {twins.get(node, node): _resolution_ohm(links) for node, links in learned.items()}
    for ends in [ends for ends in ours if ends in theirs]:
        yield Match(ends, ours.pop(ends), theirs.pop(ends))
    lone = [*ours.items(), *theirs.items()]
    doubted = {end for ends, link in lone if not link.certain for end in ends}
    # A place is a set of nodes that the data cannot tell apart.
    places = DisjointSet([end for ends, _ in lone for end in ends])
    for ends, link in lone:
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


def _lines(grid: Skeleton, twins: dict[Node, Node]) -> dict[Ends, Segment]:
    lines = {}
    for node, links in grid.items():
        for neighbour, link in links.items():
            one, other = twins.get(node, node), twins.get(neighbour, neighbour)
            lines[min(one, other), max(one, other)] = link
    return lines


def _twins(learned: Skeleton, recorded: Skeleton, top: Node) -> dict[Node, Node]:
    """For each junction of the model, that of the records with the same meters behind it, or else the most alike.

    One meter in the wrong place changes what is behind every junction on its way, so the meters beside them count too.
    """
    ours, theirs = behind(learned, top), behind(recorded, top)
    exact = {meters: node for node, meters in theirs.items() if meters}
    twins = {node: exact.pop(meters) for node, meters in ours.items() if meters in exact}
    taken = set(twins.values())
    left, right = (
        {node: (meters, frozenset(end.name for end in grid[node] if not end.owner)) for node, meters in side.items()}
        for grid, side in ((learned, ours), (recorded, theirs))
    )
    scores = [
        (sum(map(_overlap, left[one], right[other])), one, other)
        for one in ours.keys() - twins.keys()
        for other in theirs.keys() - taken
    ]
    for score, one, other in sorted(scores, reverse=True):
        if score and one not in twins and other not in taken:
            twins[one] = other
            taken.add(other)
    return twins


def _overlap(one: frozenset[str], other: frozenset[str]) -> float:
    common = len(one & other)
    return common / (len(one) + len(other) - common) if common else 0

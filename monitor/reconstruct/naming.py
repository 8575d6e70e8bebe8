"""Names for hidden junctions that last from one model to the next."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from monitor.estimate.layout import Layout
from monitor.grid.graph import Graph
from monitor.grid.model import Model

ALIKE = 0.5
"""A junction keeps an earlier one's name if they have more than this share of their meters in common."""


def node_names(layout: Layout, graph: Graph, before: Model | None) -> tuple[str, ...]:
    """A name for each node. A junction is known by the meters behind it."""
    names = dict(enumerate(layout.buses)) | {graph.root: layout.root_name}
    behind = _meters_behind(graph, layout.buses)
    unnamed = [node for node, _, _ in graph.descent if node not in names]
    earlier = _junctions(before) if before else {}
    likeness = [
        (-len(behind[node] & meters) / len(behind[node] | meters or {""}), node, name)
        for node in unnamed
        for name, meters in earlier.items()
        if not meters.isdisjoint(behind[node])
    ]
    taken = set(names.values())
    for share, node, name in sorted(likeness):
        if -share > ALIKE and node not in names and name not in taken:
            names[node] = name
            taken.add(name)
    fresh = (name for k in count(1) if (name := f"junction-{k}") not in taken and name not in earlier)
    return tuple(names[node] if node in names else next(fresh) for node in range(graph.size))


def _junctions(model: Model) -> dict[str, set[str]]:
    """Each junction of a model, with the meters behind it."""
    names = [bus.id for bus in sorted(model.buses, key=lambda bus: bus.hidden)]
    if not model.lines:
        return {}
    metered, place = sum(not bus.hidden for bus in model.buses), {name: k for k, name in enumerate(names)}
    graph = Graph(metered, place[model.root], np.array([(place[x.from_bus], place[x.to_bus]) for x in model.lines]))
    behind = _meters_behind(graph, names[:metered])
    return {names[node]: behind[node] for node in range(metered, graph.size) if node != graph.root}


def _meters_behind(graph: Graph, buses: Sequence[str]) -> list[set[str]]:
    behind = [set(buses[node : node + 1]) for node in range(graph.size)]
    for node, parent, _ in reversed(graph.descent):
        behind[parent] |= behind[node]
    return behind

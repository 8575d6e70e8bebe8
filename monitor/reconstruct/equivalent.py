"""The reduced equivalent of a grid that has hidden buses inside a loop.

In a tree, junctions are the one radial way to explain the metered buses. In a loop there are others (a star is a
triangle), so all that the data give there is the admittance matrix between the metered buses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from monitor.grid.algebra import laplacian
from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.graph import Graph

NEGLIGIBLE = 1e-5
"""An equivalent line is left out if its admittance is below this share of both its buses' own."""


@dataclass(frozen=True, eq=False)
class Equivalent:
    graph: Graph
    nodes: Index
    """Each node's number in the full graph."""
    ohms: Array
    variance: Real
    source: Index
    """For each line, its number in the full graph, or −1 where it stands for several."""


def looped_junctions(graph: Graph) -> Mask:
    """The junctions on a loop, and those joined to them through other junctions."""
    junction = (np.arange(graph.size) >= graph.metered) & (np.arange(graph.size) != graph.root)
    if not len(graph.loops) or not junction.any():
        return np.zeros(graph.size, bool)
    a, b = graph.ends[junction[graph.ends].all(axis=1)].T
    cluster = csgraph.connected_components(coo_array((np.ones(len(a)), (a, b)), (graph.size,) * 2), directed=False)[1]
    return np.asarray(junction & np.isin(cluster, cluster[graph.ends[graph.in_loop]]))


def triangles(graph: Graph) -> Mask:
    """The lines that are sides of a triangle, which is also what a junction inside a loop reduces to."""
    joined = laplacian(graph.size, graph.ends, np.ones(len(graph.ends))) < 0
    return np.asarray((joined[graph.ends[:, 0]] & joined[graph.ends[:, 1]]).any(axis=1))


def reduced(graph: Graph, ohms: Array, covariance: Array) -> Equivalent:
    """Kron-reduce the looped junctions away, and carry the lines' covariance along to first order."""
    gone = looped_junctions(graph)
    admittance, kept = laplacian(graph.size, graph.ends, 1 / ohms), np.flatnonzero(~gone)
    follows = np.eye(graph.size, dtype=ohms.dtype)[:, kept]
    follows[gone] = -np.linalg.solve(admittance[np.ix_(gone, gone)], admittance[np.ix_(gone, kept)])
    small = follows.T @ admittance @ follows
    own = abs(small.diagonal())
    a, b = np.nonzero(np.triu(abs(small) > NEGLIGIBLE * np.minimum.outer(own, own), 1))
    flows = (follows[graph.ends[:, 0]] - follows[graph.ends[:, 1]]).T / ohms
    new_ohms = -1 / small[a, b]
    slopes = -(new_ohms**2)[:, None] * flows[a] * flows[b]
    source = abs(slopes).argmax(axis=1)
    source[(abs(slopes) > 1e-9).sum(axis=1) > 1] = -1
    result = Graph(graph.metered, int(np.searchsorted(kept, graph.root)), np.c_[a, b])
    return Equivalent(result, kept, new_ohms, ((slopes @ covariance) * slopes.conj()).real.sum(axis=1), source)

"""Admittance matrices, and their Kron reduction: the grid as it is seen from some of its buses.

In a tree, junctions are the one radial way to explain the metered buses. In a loop there are others (a star is a
triangle), so all that the data give there is the reduced equivalent between the metered buses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.network.graph import Graph

NEGLIGIBLE_ADMITTANCE_FRACTION = 1e-5
"""An equivalent line below this fraction of both its buses' self-admittance is left out: it moves no reading."""


def laplacian(size: int, ends: Index, siemens: Array) -> Array:
    """The admittance matrix of lines with no shunts.

    >>> laplacian(2, np.array([[0, 1]]), np.array([2.0])).tolist()
    [[2.0, -2.0], [-2.0, 2.0]]
    """
    matrix = np.zeros((size, size), siemens.dtype)
    np.add.at(matrix, (ends[:, 0], ends[:, 1]), -siemens)
    matrix += matrix.T
    matrix[np.diag_indices(size)] = -matrix.sum(axis=1)
    return matrix


def kron_reduce(admittance: Array, kept: Index) -> Array:
    """The admittance matrix seen from the `kept` buses, when the others draw no current.

    >>> chain = laplacian(3, np.array([[0, 1], [1, 2]]), np.array([2.0, 2.0]))
    >>> kron_reduce(chain, np.array([0, 2])).tolist()
    [[1.0, -1.0], [-1.0, 1.0]]
    """
    return np.asarray(admittance[kept] @ _voltage_transfer(admittance, kept))


def _voltage_transfer(admittance: Array, kept: Index) -> Array:
    """Shape (buses, kept): every bus's voltage for one volt at each kept bus."""
    gone = np.setdiff1d(np.arange(len(admittance)), kept)
    transfer = np.eye(len(admittance), dtype=admittance.dtype)[:, kept]
    transfer[gone] = -np.linalg.solve(admittance[np.ix_(gone, gone)], admittance[np.ix_(gone, kept)])
    return transfer


@dataclass(frozen=True, eq=False)
class Equivalent:
    """A grid without the junctions inside its loops."""

    graph: Graph
    nodes: Index
    """Each node's number in the full graph."""
    ohms: Array
    variance: Real
    source: Index
    """For each line, its number in the full graph, or −1 where it stands for several."""

    @classmethod
    def of(cls, graph: Graph, ohms: Array, covariance: Array) -> "Equivalent":
        """From the lines' ohms, and their covariance (lines, lines), which is propagated to first order."""
        admittance, kept = laplacian(graph.size, graph.ends, 1 / ohms), np.flatnonzero(~looped_junctions(graph))
        transfer = _voltage_transfer(admittance, kept)
        small = admittance[kept] @ transfer
        own = abs(small.diagonal())
        a, b = np.nonzero(np.triu(abs(small) > NEGLIGIBLE_ADMITTANCE_FRACTION * np.minimum.outer(own, own), 1))
        flows = (transfer[graph.ends[:, 0]] - transfer[graph.ends[:, 1]]).T / ohms
        new_ohms = -1 / small[a, b]
        jacobian = -(new_ohms**2)[:, None] * flows[a] * flows[b]
        source = abs(jacobian).argmax(axis=1)
        source[(abs(jacobian) > 1e-9).sum(axis=1) > 1] = -1
        result = Graph(graph.metered, int(np.searchsorted(kept, graph.root)), np.c_[a, b])
        return cls(result, kept, new_ohms, ((jacobian @ covariance) * jacobian.conj()).real.sum(axis=1), source)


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

"""A tree with hidden junctions from the distances between its other nodes.

Algorithm 1 of Park, Deka and Chertkov, "Exact Topology and Parameter Estimation in Distribution Grids with Minimal
Observability".
`d(a, b)` is a distance, `Φ(a, b, c) = d(a, c) − d(b, c)`, and ε the tolerance.
"""

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import linkage
from scipy.sparse import csgraph

from monitor.core.arrays import Index, Mask, Real
from monitor.network.graph import Graph

TOLERANCE_GROWTH = 1.5
"""The factor by which ε grows while no two nodes are related, as in the paper's experiments."""
MIN_TOLERANCE_FRACTION = 1e-9
"""The least ε, as a share of the longest distance."""
REACH_RATIO = 1.2
"""Room on the witnesses' reach, since the only witness of a branch may stand at its very limit, and noise beyond."""
PAIRS_AT_ONCE = 2048
"""Pairs tested in one array operation, which bounds the memory."""


def recursive_grouping(distances: Real, tolerance: float = 0, root: int = 0) -> tuple[Graph, Real]:
    """The tree, with junctions numbered after the given nodes, and its lines' lengths.

    Exact distances give the exact tree if every junction has three lines or more. For others, `tolerance` is the ε that
    each round starts from; a junction nearer than half of it to another node is taken to be that node.

    >>> tree, lengths = recursive_grouping(np.array([[0.0, 3, 4], [3, 0, 5], [4, 5, 0]]))
    >>> tree.ends.tolist(), lengths.tolist()
    ([[3, 0], [3, 1], [3, 2]], [1.0, 2.0, 3.0])
    """
    if not np.isfinite(distances).all():
        raise ValueError("Every distance must be finite.")
    given = size = len(distances)
    tolerance = max(tolerance, MIN_TOLERANCE_FRACTION * (abs(distances).max() or 1))
    nodes, ends, lengths = list(range(given)), [], []
    while len(nodes) > 2:
        groups, to_parent = _families(distances, tolerance)
        parents, mixing = [], np.zeros((groups.max() + 1, len(nodes)))
        for group, mix in enumerate(mixing):
            members = np.flatnonzero(groups == group)
            nearest = members[to_parent[members].argmin()]
            if to_parent[nearest] <= tolerance / 2:  # lemma 1 (i), or a node on its own
                parent, mix[nearest], to_parent[members] = nodes[nearest], 1, distances[nearest, members]
            else:
                parent, mix[members], size = size, 1 / len(members), size + 1
            children = [member for member in members if nodes[member] != parent]
            ends += [(parent, nodes[child]) for child in children]
            lengths += to_parent[children].tolist()
            parents.append(parent)
        mean = sparse.csr_array(mixing)  # equation 8, averaged over the children
        nodes, distances = parents, mean @ (mean @ (distances - to_parent - to_parent[:, None])).T
        np.fill_diagonal(distances, 0)
    if len(nodes) == 2:
        ends.append((nodes[0], nodes[1]))
        lengths.append(distances[0, 1])
    tree, found = Graph(given, root, np.array(ends, np.intp).reshape(-1, 2)), np.array(lengths)
    tree, kept = contracted(tree, found <= tolerance / 2)
    return tree, found[kept]


def contracted(tree: Graph, short: Mask) -> tuple[Graph, Mask]:
    """The tree with each short line's ends made one, unless both are given nodes; and which lines stay."""
    label, kept = np.arange(tree.size), np.ones(len(short), bool)
    for line in np.flatnonzero(short):
        low, high = sorted(label[tree.ends[line]])
        if high >= tree.metered:
            label[label == high], kept[line] = low, False
    number = np.unique(label, return_inverse=True)[1]
    return Graph(tree.metered, int(number[tree.root]), number[tree.ends[kept]]), kept


def fitted_lengths(tree: Graph, distances: Real, variance: Real) -> Real:
    """Each line's length by weighted least squares on the distances, or on each of a stack; NaN if they do not tell."""
    below, weight = abs(tree.paths[: len(variance)]), 1 / variance
    within = below.T @ below == below.sum(axis=0)[:, None]
    apart, nested = below.T @ weight @ below, below.T @ weight @ (1 - below)
    normal = np.where(within, nested, np.where(within.T, nested.T, apart))  # the weight of the pairs across both lines
    behind = sparse.csr_array(below.T)
    weighted = (weight * one for one in distances.reshape(-1, *weight.shape))
    pulls = [behind @ one.sum(axis=1) - behind.multiply(behind @ one).sum(axis=1) for one in weighted]
    pull = np.reshape(pulls, (*distances.shape[:-2], -1))
    scale = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
    normal = normal / np.outer(scale, scale)
    inverse = np.linalg.pinv(normal, rtol=MIN_TOLERANCE_FRACTION**1.5, hermitian=True)
    told = np.where(np.isclose((inverse * normal).sum(axis=0), 1, atol=0.001), 1 / scale, np.nan)
    return np.asarray(pull / scale @ inverse * told)


def path_lengths(tree: Graph, lengths: Real, nodes: int) -> Real:
    """The distances between the first `nodes` nodes of a tree."""
    below = abs(tree.paths[:nodes])
    one_way = below * lengths @ (1 - below).T
    return np.asarray(one_way + one_way.T)


def _families(distances: Real, tolerance: float) -> tuple[Index, Real]:
    """Each node's group by lemma 1, at the first ε that relates two nodes, and its distance to the group's centre."""
    size = len(distances)
    a, b = np.triu_indices(size, 1)
    # Each end's nearest neighbour is a witness that dismisses most pairs at no cost.
    first, second = np.argpartition(distances + np.diag(np.full(size, np.inf)), 1, axis=1)[:, :2].T
    of_a, of_b = np.where(first[a] == b, second[a], first[a]), np.where(first[b] == a, second[b], first[b])
    spread = abs(distances[a, of_a] - distances[b, of_a] - distances[a, of_b] + distances[b, of_b])
    reach = linkage(distances[a, b] - distances.min(), "single")[-1, 2] + distances.min()
    mean, tested = np.zeros(len(a)), np.zeros(len(a), bool)
    while True:
        fresh = np.flatnonzero((spread <= tolerance) & ~tested)
        for pairs in np.split(fresh, range(PAIRS_AT_ONCE, len(fresh), PAIRS_AT_ONCE)):
            heard, mean[pairs] = _testimony(distances, a[pairs], b[pairs], REACH_RATIO * reach)
            spread[pairs], tested[pairs] = np.maximum(spread[pairs], heard), True
        if (related := spread <= tolerance).any():
            break
        tolerance *= TOLERANCE_GROWTH
    a, b, mean = a[related], b[related], mean[related]
    groups = csgraph.connected_components(sparse.coo_array((np.ones(len(a)), (a, b)), (size, size)), directed=False)[1]
    halves = np.r_[distances[a, b] + mean, distances[a, b] - mean] / 2  # equation 7, averaged over the siblings
    members = np.r_[a, b]
    return groups.astype(np.intp), np.bincount(members, halves, size) / np.bincount(members, minlength=size).clip(1)


def _testimony(distances: Real, a: Index, b: Index, reach: float) -> tuple[Real, Real]:
    """The range and the mean of Φ over each pair's near witnesses: those within `τ = d(a, b) + reach` of both.

    If `reach` is the longest line of the nodes' shortest spanning tree, then every branch off the way from `a` to `b`
    holds a witness, so leaving out the far and noisy ones loses nothing.
    """
    pairs, farther = np.arange(len(a)), np.maximum(distances[a], distances[b])
    farther[pairs, a] = farther[pairs, b] = np.inf
    near = farther <= np.maximum(distances[a, b] + reach, farther.min(axis=1))[:, None]
    phi = distances[a] - distances[b]
    spread = phi.max(axis=1, where=near, initial=-np.inf) - phi.min(axis=1, where=near, initial=np.inf)
    return spread, phi.mean(axis=1, where=near)

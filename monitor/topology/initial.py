"""First proposals at a topology, from the unstructured regression."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csgraph

from monitor.core.arrays import Array, Mask, Real
from monitor.core.thresholds import DECISIVE_SIGMA, SUGGESTIVE_SIGMA
from monitor.estimation.regression import Regression
from monitor.network.graph import Graph
from monitor.topology.known import Pair

MAX_LINES_PER_BUS = 3
"""A planar graph has no more, so a denser proposal is no grid, and is not worth a fit."""


@dataclass(frozen=True, eq=False)
class SharedPaths:
    """For each two buses, the impedance that their ways to the root share, and the inverse of its variance."""

    ohms: Array
    weight: Real
    root: int

    @classmethod
    def of(cls, regression: Regression, more_coupling: float = 1) -> "SharedPaths":
        """The regression gives Z but for a constant in each column, lost with the level. Symmetry restores it."""
        metering, size = regression.metering, regression.metering.meters
        slopes, amperes = regression.slopes[:, size : 2 * size] / regression.gains[:, None], np.eye(metering.width)
        amperes = amperes[size : 2 * size]
        if regression.has_unmetered_load:  # an ampere drawn at a meter is also an ampere supplied at the root
            supplied = (metering.phase[:, None] == metering.phase) & (metering.meter_bus == metering.root)
            slopes, amperes = slopes - slopes @ supplied.T, amperes - supplied @ amperes
        spread = regression.leverage(amperes)
        variance = np.maximum(spread, 1e-6 * np.median(spread)) * regression.noise.variance[:size, None] + 1e-100
        ohms, weight = np.zeros((size, size), slopes.dtype), np.zeros((size, size))
        lag = (metering.phase - metering.phase[:, None]) * metering.rotation
        turned = slopes * metering.phase_turn(lag)
        for one, other in combinations_with_replacement(metering.phase_members > 0, 2):
            pairs = np.outer(one, other) | np.outer(other, one)
            ohms[pairs], weight[pairs] = _symmetric(turned, variance, pairs, metering.meter_bus == metering.root)
        # Two phases share only the mutual impedance. On the whole their ways part as early as two of one phase do,
        # which gives its scale; the search mends where coupling differs from cable to cable.
        loads = np.triu(np.outer(metering.meter_bus != metering.root, metering.meter_bus != metering.root), 1)
        if (across := loads & (lag != 0)).any() and (within := loads & (lag == 0)).any():
            mutual, own = (np.average(ohms[pairs], weights=weight[pairs]) for pairs in (across, within))
            coupling = mutual / own if own else 0  # Meters of one phase that share no path give no scale.
            ohms[lag != 0] /= more_coupling * coupling or 1
            weight[lag != 0] *= abs(coupling) ** 2
        total = ohms * weight
        total, weight = (metering.by_bus(metering.by_bus(table).T) for table in (total, weight))
        weight = weight + 1e-12 * np.median(weight.diagonal())  # with no coupling, two phases tell nothing
        return cls(total / weight, weight, metering.root)

    @property
    def lengths(self) -> Real:
        """`ohms` along the angle that the lines have on the whole."""
        own = self.ohms.diagonal()
        trend = np.sum(np.minimum.outer(*[self.weight.diagonal()] * 2) * (own[:, None] + own - 2 * self.ohms))
        return np.asarray((self.ohms * np.exp(-1j * np.angle(trend))).real)


def _symmetric(slopes: Array, variance: Real, pairs: Mask, at_root: Mask) -> tuple[Array, Real]:
    """The entries at `pairs` and their weights, with zero at the root or, failing that, between the furthest meters."""
    link = pairs / (variance + variance.T)
    offsets = np.linalg.lstsq(np.diag(link.sum(axis=0)) - link, (link * (slopes - slopes.T)).sum(axis=0))[0]
    weighted, weight = (slopes - offsets) / variance, 1 / variance + 1 / variance.T
    ohms = (weighted + weighted.T) / weight
    if (rooted := pairs & at_root).any():
        return ohms[pairs] - np.average(ohms[rooted], weights=weight[rooted]), weight[pairs]
    values = ohms[pairs]
    own = values[np.argsort(values.real + values.imag)]
    falling = not pairs.diagonal().any() and not np.iscomplexobj(values)  # a magnitude rises with another phase's load
    return values - own[-1 - len(own) // 10 if falling else len(own) // 10], weight[pairs]


def spanning_tree(paths: SharedPaths, closed: Iterable[Pair] = (), barred: Iterable[Pair] = ()) -> Graph:
    """The shortest tree on the distances `Zₐₐ + Z_bb − 2·Zₐ_b`: the grid itself, if it is radial and all metered."""
    lengths, size = paths.lengths, len(paths.ohms)
    own = lengths.diagonal() + SUGGESTIVE_SIGMA / np.sqrt(paths.weight.diagonal())
    distance = own[:, None] + own - 2 * lengths
    for pairs, length in ((closed, -np.inf), (barred, np.inf)):
        for a, b in pairs:
            distance[a, b] = distance[b, a] = length
    ends = np.argwhere(shortest_tree(distance))
    if paths.root == size:
        ends = np.r_[ends, [[size, own.argmin()]]]
    return Graph(size, paths.root, ends)


def joined_tree(paths: SharedPaths) -> Graph:
    """A binary tree with every meter at a leaf: again and again, join the two groups that share the longest way.

    This is neighbour joining for a known root, with each impedance weighted by how well it is known.
    """
    size, root = len(paths.ohms), paths.root
    tops = [bus for bus in range(size) if bus != root]
    weight = paths.weight[np.ix_(tops, tops)]
    total = paths.lengths[np.ix_(tops, tops)] * weight
    active, ends, junction = np.ones(len(tops), bool), [], max(size, root + 1)
    for left in range(len(tops), 1, -1):
        shared = np.where(
            np.triu(np.outer(active, active), 1), total / weight - SUGGESTIVE_SIGMA / np.sqrt(weight), -np.inf
        )
        a, b = np.unravel_index(shared.argmax(), shared.shape)
        top = root if left == 2 and root == size else junction
        ends += [(top, tops[a]), (top, tops[b])]
        tops[a], active[b], junction = top, False, junction + 1
        for table in (total, weight):
            table[a] += table[b]
            table[:, a] += table[:, b]
    if tops[0] != root:
        ends.append((root, tops[0]))
    return Graph(size, root, np.array(ends, np.intp))


def pruned_mesh(paths: SharedPaths) -> tuple[Graph, Array] | None:
    """The entries of `Z⁻¹` that stand out of their noise, and their ohms; None without a metered root, or if dense."""
    size, root = len(paths.ohms), paths.root
    if root == size:
        return None
    centring = np.eye(size) - 1 / size
    admittance = np.linalg.pinv(centring @ paths.ohms @ centring, rtol=1e-10)
    squares = abs(admittance) ** 2
    z_scores = np.triu(abs(admittance) / np.sqrt(squares @ (1 / paths.weight) @ squares + 1e-300), 1)
    z_scores[admittance.real - admittance.imag > 0] *= 1e-3  # the wrong sign for a line
    if np.count_nonzero(z_scores > DECISIVE_SIGMA) > MAX_LINES_PER_BUS * size:
        return None
    ends = np.argwhere(shortest_tree(-z_scores) | (z_scores > DECISIVE_SIGMA))
    siemens = -admittance[ends[:, 0], ends[:, 1]]
    return (Graph(size, root, ends), 1 / siemens[None]) if siemens.all() else None


def shortest_tree(distance: Array) -> Mask:
    """The minimum spanning tree of the upper triangle, whose entries may be zero or negative."""
    ranks = 1 + distance.argsort(axis=None).argsort().reshape(distance.shape)
    tree = csgraph.minimum_spanning_tree(np.triu(ranks, 1)).toarray() > 0
    return np.asarray(np.triu(tree | tree.T))

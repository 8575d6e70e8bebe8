"""Resistance and reactance distances between meters, from voltage magnitudes and the currents P/V and Q/V.

Equation numbers are those of the recursive grouping paper. The model is its equation 3, `drops = active·R + reactive·X`,
where `R[a, b]` is the resistance that the ways of `a` and `b` to the root share. Arrays of readings are centred, have
shape (rows, meters) and stand for `count` snapshots. A column of zeros is a current that tells nothing.
"""

from dataclasses import dataclass

import numpy as np

from monitor.estimate.noise import RESOLUTION
from monitor.grid.algebra import energy
from monitor.grid.arrays import Mask, Real


@dataclass(frozen=True, eq=False)
class Distances:
    """The ohms along the way between each two nodes, and their variances, which are infinite where nothing is known."""

    ohms: Real
    variance: Real


@dataclass(frozen=True, eq=False)
class Slopes:
    """Estimates of R and X. A supply voltage that is not known adds a constant to each of their columns."""

    ohms: Real
    """Shape (2, meters, meters): the fall of the voltage at `a` for an ampere at `b`."""
    leverage: Real
    """Shape (2, meters): a column's variance over that of the unexplained voltage; infinite for an unknown column."""
    scatter: Real
    """Shape (meters, meters): the variance of what stays unexplained of two voltages' difference."""
    weight: Real
    """Shape (2, meters): how much each column counts where two of them give the same entry."""


def pairwise_moments(drops: Real, active: Real, reactive: Real, count: int) -> Slopes:
    """Equation 5, a 2 × 2 system for each pair. It takes the meters' currents to be uncorrelated (assumption 2)."""
    currents = np.stack([active, reactive])
    flowing = currents.any(axis=1)
    inverse = np.linalg.pinv(np.einsum("itb,jtb->bij", currents, currents), hermitian=True)
    ohms = np.einsum("bij,jab->iab", inverse, drops.T @ currents)
    leverage = np.where(flowing, np.einsum("bii->ib", inverse), np.inf)
    return Slopes(ohms, leverage, _scatter(drops, drops, count), flowing.astype(float))


def joint_regression(drops: Real, active: Real, reactive: Real, count: int) -> Slopes:
    """Equation 3 by least squares on all currents at once, however they correlate."""
    currents, meters = np.hstack([active, reactive]), drops.shape[1]
    flowing = currents.any(axis=0)
    scale = np.sqrt(energy(currents[:, flowing], axis=0))
    design = currents[:, flowing] / scale
    # The ridge leaves currents that repeat each other with a huge leverage, where an inverse would fail.
    inverse = np.linalg.inv(design.T @ design + RESOLUTION**2 * len(scale) * np.eye(len(scale)))
    ohms, leverage = np.zeros((2 * meters, meters)), np.full(2 * meters, np.inf)
    ohms[flowing] = inverse @ (design.T @ drops) / scale[:, None]
    leverage[flowing] = inverse.diagonal() / scale**2
    scatter = _scatter(drops - currents @ ohms, drops, max(count - len(scale) - 1, 1))
    by_part = leverage.reshape(2, meters)
    return Slopes(ohms.reshape(2, meters, meters).swapaxes(1, 2), by_part, scatter, 1 / by_part)


def distances(slopes: Slopes, part: int, root: int) -> Distances:
    """Equation 6 for resistance (`part` 0) or reactance (1), between the meters and the root.

    An unmetered root is numbered after the meters. Its distances are known but for a common constant, so it is put at
    the end of a stub of arbitrary length. A meter whose current tells nothing is put where its voltage is found.
    """
    ohms, leverage, weight = slopes.ohms[part], slopes.leverage[part], slopes.weight[part]
    meters, known = len(ohms), weight > 0
    shared = np.zeros((max(meters, root + 1),) * 2)
    variance = np.full(shared.shape, np.inf)
    if not known.any():
        return Distances(shared, variance)
    shared[:meters, :meters] = _symmetric(ohms, weight)
    with np.errstate(divide="ignore"):
        better = 2 / np.add.outer(1 / leverage, 1 / leverage)
    variance[:meters, :meters] = 2 * slopes.scatter * better
    if root < meters:
        level = np.average(shared[root, :meters], weights=weight)
        shared[root] = shared[:, root] = level + (shared[root] - level) * known
        shared[root, root] = level
    else:
        shared[:meters, :meters] += 2 * np.ptp(shared[:meters, :meters]) - shared[:meters, :meters].min()
        variance[root, :meters] = variance[:meters, root] = slopes.scatter.mean(axis=0) * leverage
    np.fill_diagonal(variance, np.inf)
    own = shared.diagonal()
    return Distances(own[:, None] + own - 2 * shared, variance)


def _symmetric(ohms: Real, weight: Real) -> Real:
    """The symmetric matrix that these are, with a constant added to each column and each column so weighted."""
    known: Mask = weight > 0
    share = weight / weight.sum()
    ohms = ohms - (ohms.T - ohms) @ share
    weighted, total = ohms * share, np.add.outer(share, share)
    shared = (weighted + weighted.T) / np.where(total > 0, total, 1)
    for bus in np.flatnonzero(~known):  # two ways share at least what both share with a third
        shared[bus, ~known] = np.minimum(shared[bus, known], shared[np.ix_(~known, known)]).max(axis=1)
    return np.asarray(shared)


def _scatter(unexplained: Real, drops: Real, spare: int) -> Real:
    products = unexplained.T @ unexplained
    own = products.diagonal()
    floor = RESOLUTION**2 * (energy(drops, axis=0).mean() or 1)
    return np.asarray(np.maximum(own[:, None] + own - 2 * products, floor) / spare)

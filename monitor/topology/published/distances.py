"""Resistance and reactance distances between meters, from voltage magnitudes and the currents P/V and Q/V.

Equations as in Park, Deka and Chertkov, "Exact Topology and Parameter Estimation in Distribution Grids with Minimal
Observability".
Its model, equation 3, is `drops = active·R + reactive·X`,
where `R[a, b]` is the resistance that the ways of `a` and `b` to the root share. Arrays of readings are centred, have
shape (rows, meters) and stand for `count` snapshots. A column of zeros is a current that tells nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Mask, Real
from monitor.estimation.noise import RESOLUTION

MIN_NOISE_FRACTION = 0.01
"""No two voltages are believed to differ by less noise than this share of the mean, lest one pair outweigh the rest."""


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
    noise: Real
    """Shape (meters, meters): the covariance of what stays unexplained of the voltages."""
    weight: Real
    """Shape (2, meters): how much each column counts where two of them give the same entry."""

    def disturbed(self, times: int) -> Iterator["Slopes"]:
        """Copies with further errors as large as their own, and as correlated. The same ones at every call."""
        rng, (values, vectors) = np.random.default_rng(0), np.linalg.eigh(self.noise)
        factor = vectors * np.sqrt(abs(values))
        scale = np.sqrt(np.nan_to_num(self.leverage, posinf=0))[:, None]
        for _ in range(times):
            yield replace(self, ohms=self.ohms + factor @ rng.standard_normal(factor.shape) * scale)


def pairwise_moments(drops: Real, active: Real, reactive: Real, count: int) -> Slopes:
    """Equation 5, a 2 × 2 system for each pair. It takes the meters' currents to be uncorrelated (assumption 2)."""
    currents = np.stack([active, reactive])
    flowing = currents.any(axis=1)
    inverse = np.linalg.pinv(np.einsum("itb,jtb->bij", currents, currents), hermitian=True)
    ohms = np.einsum("bij,jab->iab", inverse, drops.T @ currents)
    leverage = np.where(flowing, np.einsum("bii->ib", inverse), np.inf)
    return Slopes(ohms, leverage, _covariance(drops, drops, count), flowing.astype(float))


def joint_regression(drops: Real, active: Real, reactive: Real, count: int) -> Slopes:
    """Equation 3 by least squares on all currents at once, however they correlate."""
    currents, meters = np.hstack([active, reactive]), drops.shape[1]
    flowing = currents.any(axis=0)
    scale = np.sqrt(sum_squares(currents[:, flowing], axis=0))
    design = currents[:, flowing] / scale
    # The ridge leaves currents that repeat each other with a huge leverage, where an inverse would fail.
    inverse = np.linalg.inv(design.T @ design + RESOLUTION**2 * len(scale) * np.eye(len(scale)))
    ohms, leverage = np.zeros((2 * meters, meters)), np.full(2 * meters, np.inf)
    ohms[flowing] = inverse @ (design.T @ drops) / scale[:, None]
    leverage[flowing] = inverse.diagonal() / scale**2
    noise = _covariance(drops - currents @ ohms, drops, max(count - len(scale) - 1, 1))
    by_part = leverage.reshape(2, meters)
    return Slopes(ohms.reshape(2, meters, meters).swapaxes(1, 2), by_part, noise, 1 / by_part)


def distances(slopes: Slopes, part: int, root: int) -> Distances:
    """Equation 6 for resistance (`part` 0) or reactance (1), between the meters and the root.

    An unmetered root is numbered after the meters. Its distances are known but for a common constant, so it is put at
    the end of a stub of arbitrary length. A meter whose current tells nothing is put where its voltage is found.
    """
    leverage, weight = slopes.leverage[part], slopes.weight[part]
    meters = len(weight)
    shared = np.zeros((max(meters, root + 1),) * 2)
    variance = np.full(shared.shape, np.inf)
    if not weight.any():
        return Distances(shared, variance)
    among = shared[:meters, :meters]
    among += _symmetric(slopes.ohms[part], weight)
    scatter = _across(slopes.noise)
    scatter += MIN_NOISE_FRACTION * scatter.mean()
    with np.errstate(divide="ignore"):
        variance[:meters, :meters] = 4 * scatter / np.add.outer(1 / leverage, 1 / leverage)
    if root < meters:  # the root shares nothing with any bus, itself included
        level = np.average(shared[root], weights=weight)
        shared[root] = shared[:, root] = np.where(weight > 0, shared[root], level)
    else:
        among += 2 * np.ptp(among) - among.min()
        variance[root, :meters] = variance[:meters, root] = scatter.mean(axis=0) * leverage
    np.fill_diagonal(variance, np.inf)
    return Distances(_across(shared), variance)


def _across(shared: Real) -> Real:
    """`M[a, a] + M[b, b] − 2·M[a, b]` for each pair."""
    return np.asarray(np.add.outer(shared.diagonal(), shared.diagonal()) - 2 * shared)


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


def _covariance(unexplained: Real, drops: Real, spare: int) -> Real:
    floor = RESOLUTION**2 * (sum_squares(drops, axis=0).mean() or 1)
    return np.asarray((unexplained.T @ unexplained + floor * np.eye(drops.shape[1])) / spare)

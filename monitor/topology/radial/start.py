"""First trees, by neighbour joining on the likeliest symmetric impedance matrix."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from monitor.core.arrays import Mask, Real
from monitor.estimation.meters.slopes import Slopes
from monitor.topology.radial.search import Start
from monitor.topology.radial.tree import Tree

COUPLINGS = (0.2, 0.28, 0.14, 0.2, 0.03)
"""By which a voltage may rise with another phase's current, over the ohms that the two share: half the mutual r."""
MATCHED_QUANTILES = (0.5, 0.8, 0.25, 0.95, 0.5)
"""Each start has one of those couplings, and a quantile at which the paths that each two phases share are matched."""
STEPS = (0.6, 0.3, 0.15)
"""Of the pattern search, in deviations of the shared paths."""


def first_trees(slopes: Slopes) -> Iterator[Start]:
    """With three phases there are several, since the supply voltages hide a constant for each two phases.

    A pattern search looks for the constants and the coupling under which the slopes are most like a tree's.
    """
    metering, (ohms, weight) = slopes.metering, _symmetric(slopes)
    loads, across = metering.meter_bus != metering.root, metering.phase[:, None] != metering.phase
    pairs = np.outer(loads, loads) & (metering.meter_bus[:, None] != metering.meter_bus)
    block = np.where(across, 6 - metering.phase[:, None] - metering.phase, metering.phase)
    spread = ohms[(pairs & ~across) if (pairs & ~across).any() else ~across].std()

    def joined(centred: Real, guess: Real) -> tuple[float, Mask]:
        scale = np.where(across, -np.exp(guess[-1] / 2), 1)
        shared, scaled = centred / scale + spread * guess[block], weight * scale**2
        total, scaled = (metering.by_bus(metering.by_bus(table).T) for table in (shared * scaled, scaled))
        return _joined(total / scaled, scaled, metering.root)

    for coupling, quantile in zip(COUPLINGS, MATCHED_QUANTILES, strict=True):
        levels = [ohms[pairs & (block == k)] for k in range(6)]
        centred = (
            ohms
            - np.array(
                [np.quantile(x, quantile if k < 3 else 1 - quantile) if len(x) else 0 for k, x in enumerate(levels)]
            )[block]
        )
        guess = np.r_[np.zeros(6), 2 * np.log(coupling)]
        misfit, branches = joined(centred, guess)
        for step in STEPS if (pairs & across).any() else ():
            for direction in _DIRECTIONS:
                for sign in (1, -1):
                    moved = False
                    while (other := joined(centred, guess + sign * step * direction))[0] < misfit - 1e-6 * abs(misfit):
                        guess, (misfit, branches), moved = guess + sign * step * direction, other, True
                    if moved:
                        break
        yield "neighbour-joining", Tree.of_branches(branches, metering.root)
        if not (pairs & across).any():
            return


_DIRECTIONS = np.r_[
    [[0, 0, 0, 1, 1, 1, 0], [0, 0, 0, 0, 1, 1, 0], [0, 0, 0, 1, 0, 1, 0], [0, 0, 0, 1, 1, 0, 0]], np.eye(7)
]


def _joined(shared: Real, weight: Real, root: int) -> tuple[float, Mask]:
    """Again and again, join the two groups that share the longest path. Gives the misfit, and the groups.

    No group shares more with another than its own members do with each other.
    """
    behind = np.eye(len(shared), dtype=bool)[(loads := np.arange(len(shared)) != root)]
    shared, weight = shared[np.ix_(loads, loads)], weight[np.ix_(loads, loads)]
    total, lengths, groups = shared * weight, shared.diagonal() + 2 * weight.diagonal() ** -0.5, []
    misfit, left = float(np.triu(total * shared, 1).sum()), np.ones(len(shared), bool)
    scores = np.minimum(shared, np.minimum.outer(lengths, lengths)) - weight**-0.5
    np.fill_diagonal(scores, -np.inf)
    for _ in range(len(shared) - 1):
        a, b = divmod(int(scores.argmax()), len(scores))
        lengths[a] = min(total[a, b] / weight[a, b], lengths[a], lengths[b])
        misfit -= lengths[a] * (2 * total[a, b] - lengths[a] * weight[a, b])
        groups.append(behind[a] | behind[b])
        behind[a], left[b] = groups[-1], False
        total[:, a], weight[:, a] = total[a], weight[a] = total[a] + total[b], weight[a] + weight[b]
        row = np.minimum(total[a] / weight[a], np.minimum(lengths, lengths[a])) - weight[a] ** -0.5
        scores[a] = scores[:, a] = np.where(left, row, -np.inf)
        scores[b] = scores[:, b] = scores[a, a] = -np.inf
    return misfit, np.array(groups, bool).reshape(-1, behind.shape[1]).T


def _symmetric(slopes: Slopes) -> tuple[Real, Real]:
    """The symmetric slopes on the active currents that fit best, but for a constant, and a weight for each.

    They solve `W·Z·G + G·Z·W = W·S·G + G·Sᵀ·W`, which the generalised eigenvectors of the voltages' weights W and the
    currents' moments G make diagonal. So what is noisy in one meter's voltage is taken from its current's effect on the
    other meters.
    """
    meters = slopes.metering.meters
    whitening = slopes.whitening(linalg.null_space(np.ones((1, meters))).T)
    active, reactive = np.split(slopes.currents, [meters], axis=1)
    if reactive.any():
        active = active - (basis := linalg.orth(reactive, 1e-6)) @ (basis.T @ active)
    gram, weights = active.T @ active, whitening.T @ whitening
    right, scale = weights @ slopes.values @ slopes.currents.T @ active, weights.trace() / (gram.trace() or 1)
    shares, vectors = linalg.eigh(weights, weights + scale * gram + 1e-9 * weights.trace() * np.eye(meters))
    products = np.outer(shares, 1 - shares)
    ohms = scale * vectors @ (vectors.T @ (right + right.T) @ vectors / (products + products.T + 1e-6)) @ vectors.T
    own = np.outer(weights.diagonal(), gram.diagonal())
    return ohms, own + own.T + 1e-9 * (own.mean() or 1)

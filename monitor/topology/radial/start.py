"""First trees, by neighbour joining on the likeliest symmetric impedance matrix."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from monitor.core.arrays import Real
from monitor.estimation.meters.slopes import Slopes
from monitor.topology.initial import SharedPaths, joined_tree
from monitor.topology.radial.problem import USUAL_RATIOS
from monitor.topology.radial.search import Start
from monitor.topology.radial.tree import Tree

MATCHED_QUANTILES = ((0.15, 0.5, 0.85), (0.1, 0.1, 0.6), (0.05, 0.3, 0.7), (0.4, 0.9, 0.9), (0, 0, 0.5))
"""Two meters on different phases share paths as long as two on one phase do. For each start, the outer two of these
quantiles give the scale between the two kinds of slope, and the middle one gives their offset."""


def first_trees(slopes: Slopes) -> Iterator[Start]:
    metering, (ohms, weight) = slopes.metering, _symmetric(slopes)
    loads, across = metering.meter_bus != metering.root, metering.phase[:, None] != metering.phase
    pairs = np.outer(loads, loads) & (metering.meter_bus[:, None] != metering.meter_bus)
    for quantiles in MATCHED_QUANTILES[: None if (pairs & across).any() else 1]:
        shared, scaled = ohms.copy(), weight.copy()
        if (pairs & across).any():  # A magnitude rises with another phase's load, by half the mutual resistance.
            own, mutual = (np.quantile(x, quantiles) for x in (ohms[pairs & ~across if (pairs & ~across).any() else ~across], -ohms[pairs & across]))
            spread = own[2] - own[0]
            coupling = np.clip((mutual[2] - mutual[0]) / spread, 0.01, 1) if spread > 0 else USUAL_RATIOS[2] / 2
            shared[across], scaled[across] = own[1] - (ohms[across] + mutual[1]) / coupling, coupling**2 * weight[across]
        total, scaled = (metering.by_bus(metering.by_bus(table).T) for table in (shared * scaled, scaled))
        paths = total / scaled
        yield "neighbour-joining", Tree.of(joined_tree(SharedPaths(paths - paths.min(), scaled, metering.root)))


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

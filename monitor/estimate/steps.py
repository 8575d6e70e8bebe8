"""Take the steps of capacitors and regulators out of a first batch of rows, before any model can correct for them.

From one row to the next a step is a rare outlier, so a trimmed regression on the differences does not see it.
"""

import numpy as np

from monitor.estimate.cleaning import clean
from monitor.estimate.layout import Layout
from monitor.estimate.regression import LEAST_SPARE, regressors, solve
from monitor.grid.algebra import energy
from monitor.grid.arrays import Array

KEPT = 0.75
TRIMS = 5
STEP = 6
"""A difference is a step if it leaves this many times the median one's residual."""
TURNS = 3
"""Of filling gaps and taking out steps, each of which needs the other done."""


def without_steps(layout: Layout, rows: Array) -> Array:
    """The rows, gaps and all, as they would be at one setting throughout."""
    for _ in range(TURNS if KEPT * len(rows) > regressors(layout) + 2 * LEAST_SPARE else 0):
        filled = clean(layout, rows).rows
        differences = np.diff(filled, axis=0)
        kept = np.ones(len(differences), bool)
        for _ in range(TRIMS):
            found = solve(layout, differences[kept], int(kept.sum()), stray=False)
            left = energy(differences @ found.constraints.T, axis=1)
            kept = left <= np.quantile(left, KEPT)
        stretch = np.r_[0, np.cumsum(left > STEP * np.median(left))]
        if not stretch.any():
            break
        residual = filled @ found.constraints.T
        means = np.array([residual[stretch == k].mean(axis=0) for k in range(stretch[-1] + 1)])
        # The balance tells when the capacitors were off. Left on, they would pass for the cables' charging.
        lasting = np.bincount(stretch) >= np.median(np.bincount(stretch))
        supplied = means[:, len(layout.contrasts) :].imag.sum(axis=1)
        offsets = (means - means[np.where(lasting, supplied, -np.inf).argmax()])[stretch] @ found.outputs.T
        level = filled[:, : layout.meters].mean(axis=1, keepdims=True)
        offsets[:, : layout.meters] *= level / level.mean()  # a tap is a ratio
        rows = rows - offsets
    return rows

"""A regression within each transformer: the ohms that its meters share, and their voltages as on its primary side."""

from typing import NamedTuple

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Real
from monitor.core.thresholds import MIN_DOF
from monitor.estimation.area.links import STEPS_PER_DOF, Local
from monitor.estimation.meters.regression import regularised_inverse

PLAUSIBLE_OHMS = 0.2 / 230**2
"""The deviation of a prior on each value. The current of an empty house would otherwise get any."""
STEPS_PER_CURRENT = 4
"""With fewer, the reactive currents are left out, and then all."""


class Secondary(NamedTuple):
    """Shapes are (voltages, currents, 2), for active and reactive, in per unit for a watt. NaN is not estimated."""

    ohms: Real
    std: Real

    @classmethod
    def of(cls, local: Local, meters: Index) -> "Secondary":
        steps, shape = local.steps, (len(meters), len(meters), 2)
        read = steps.read[meters]
        rows = read.any(axis=0)
        used = steps.currents[meters].any(axis=2) & steps.has_power[meters, None]
        for part in (1, 0):
            used[:, part] &= STEPS_PER_CURRENT * used.sum() < rows.sum()
        ohms, std = np.full(shape, np.nan), np.full(shape, np.nan)
        if used.any():
            currents, volts = steps.currents[meters][used].astype(float), local.volts[meters].astype(float)
            sent = read & (steps.drawn[meters] | ~steps.has_power[meters, None])
            weights = rows * np.where(sent[read.mean(axis=1) > 1 / 2].all(axis=0), 1, 1 / MIN_DOF)
            ridge = sum_squares(volts) / read.sum() / PLAUSIBLE_OHMS**2
            for _ in range(2):  # Student's weights, from the second turn on.
                inverse = regularised_inverse(currents * weights @ currents.T + ridge * np.eye(len(currents)))
                slopes = volts * weights @ currents.T @ inverse
                residuals = (volts - slopes @ currents) * read
                sizes = sum_squares(residuals, axis=0) / np.maximum(read.sum(axis=0), 1)
                influence = inverse @ (currents * weights)
                weights = weights / (1 + sizes / (MIN_DOF / 2 * np.median(sizes[rows]) + 1e-30))
            ohms[:, used] = -slopes
            unseen = (ridge * inverse.diagonal() * PLAUSIBLE_OHMS) ** 2
            std[:, used] = np.sqrt(STEPS_PER_DOF * residuals**2 @ (influence**2).T + unseen)
        return cls(ohms, std)

    def drops(self, currents: Array) -> Array:
        """Shape (voltages, steps), from currents (currents, 2, steps)."""
        return np.asarray(np.tensordot(np.nan_to_num(self.ohms).astype("f"), currents, 2))

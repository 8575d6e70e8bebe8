"""Moments of rows by octave of frequency, in each of which noise of any autocorrelation is nearly white."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from monitor.core.arrays import Index, Real
from monitor.core.thresholds import MAX_ALTERNATIONS, MIN_DOF
from monitor.estimation.meters.regression import Completed, LinearModel, regularised_inverse


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Leaving out the highest k octaves is to average the rows in blocks of 2ᵏ, without the aliasing."""

    moments: Real
    """Shape (octaves, columns, columns), the lowest first, of the rows' cosine transform."""
    counts: Index
    voltages: int

    @classmethod
    def of(cls, completed: Completed) -> "Spectrum":
        rows = fft.dct(completed.rows, axis=0, norm="ortho")[1:]
        octaves = np.split(rows, len(rows) >> np.arange(int(np.log2(max(len(rows) / (2 * MIN_DOF), 1))), 0, -1))
        moments = np.multiply.outer([len(octave) / len(rows) for octave in octaves], completed.unsure)
        for moment, octave in zip(moments, octaves, strict=True):
            moment += octave.T @ octave
        return cls(moments, np.array([len(octave) for octave in octaves]), len(completed.gaps))

    def count(self, halvings: int) -> int:
        """The rows that are left without the highest so many octaves."""
        return int(self.counts[: max(len(self.counts) - halvings, 0)].sum())

    def weighted(self, halvings: int) -> Real:
        """The moments of those rows, with each octave weighted by the inverse of its residuals' variance."""
        kept, voltages = slice(len(self.counts) - halvings), self.voltages
        moments, counts = self.moments[kept], self.counts[kept]
        weights = np.ones(len(counts))
        for _ in range(MAX_ALTERNATIONS - 1 if counts.sum() > moments.shape[1] + MIN_DOF else 0):
            total = np.tensordot(weights, moments, 1)
            constraints = LinearModel.of_moments(total, int(counts.sum()), voltages).constraints
            left = np.tensordot(moments, constraints.T @ constraints) / voltages
            inverse = regularised_inverse(total[voltages:, voltages:])
            spent = weights * np.einsum("oab,ab->o", moments[:, voltages:, voltages:], inverse)
            weights = (counts - spent + 1) / (left + 1 / weights)
            weights /= np.average(weights, weights=counts)
        return np.tensordot(weights, moments, 1)

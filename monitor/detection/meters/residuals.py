"""A radial estimate's residuals, and their covariance as it has been seen.

A row's residuals are each voltage plus its predicted drop, and then the current that the head meter has on each phase
and no other meter. Unmetered load is part of their noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from monitor.core.algebra import Cholesky, sum_squares
from monitor.core.arrays import Index, Mask, Real
from monitor.estimation.meters.regression import gap_variance, imputed
from monitor.estimation.meters.slopes import imbalances
from monitor.estimation.noise import RESOLUTION
from monitor.estimation.regression import MAX_BALANCE_ERROR_FRACTION
from monitor.measurement.model import VOLTAGE_BAND_PU, MeasurementModel
from monitor.measurement.timing.rows import absences
from monitor.topology.radial.estimate import RadialEstimate

ROWS_PER_RESIDUAL = 3
"""With fewer, a covariance is taken from the one before, and only what stands out of that is added."""
EMPTY_VARIANCE_RATIO = 10
"""Of the variance of a usual home's load to that of an empty one."""


def residual_map(estimate: RadialEstimate) -> Real:
    """Shape (residuals, columns)."""
    metering = estimate.metering
    balance = imbalances(metering)[:, metering.head_columns < 2 * metering.meters].T
    return np.vstack([np.c_[np.eye(metering.meters), estimate.slopes], balance])


@dataclass(frozen=True, eq=False)
class ResidualModel:
    estimate: RadialEstimate
    means: Real
    """Of the rows."""
    mean_squares: Real
    """Of the currents."""
    level_covariance: Real
    step_covariance: Real
    """Of the residuals, and of their steps from one row to the next."""
    count: int
    """The rows behind these."""

    @classmethod
    def of(
        cls, estimate: RadialEstimate, rows: Real, unsure: Real, before: "ResidualModel | None" = None
    ) -> "ResidualModel":
        """`unsure` is the covariance of what was imputed in one row."""
        metering, mapping, means = estimate.metering, residual_map(estimate), rows.mean(axis=0)
        residuals, squares = (rows - means) @ mapping.T, np.mean(rows[:, metering.meters :] ** 2, axis=0)
        heads = metering.head_columns[: len(mapping) - metering.meters] - metering.meters
        least = np.r_[
            np.full(metering.meters, (metering.step_v / 20) ** 2), MAX_BALANCE_ERROR_FRACTION**2 * squares[heads] / 10
        ]
        floor = mapping @ unsure @ mapping.T + np.diag(least + (RESOLUTION * metering.volts) ** 2)
        level = _covariance(metering, residuals, floor, before.level_covariance if before else None)
        step = _covariance(metering, np.diff(residuals, axis=0), 2 * floor, before.step_covariance if before else None)
        if before:
            squares = np.maximum(squares, before.mean_squares)
        return cls(estimate, means, squares, level, step, len(rows))

    @property
    def metering(self) -> MeasurementModel:
        return self.estimate.metering

    @cached_property
    def mapping(self) -> Real:
        return residual_map(self.estimate)

    @cached_property
    def step_whitening(self) -> Real:
        """Shape (whitened, residuals). Each phase's supply voltage is free."""
        return whitening(self.metering, self.step_covariance)

    @cached_property
    def level_whitening(self) -> Real:
        return whitening(self.metering, self.level_covariance)

    @cached_property
    def load_signatures(self) -> Real:
        """Shape (residuals, phases, lines + 1): of an ampere that no meter reports, as in the estimate."""
        drops = self.estimate.load_signatures
        supplied = np.equal.outer(self.metering.phase[self._heads], np.unique(self.metering.phase))
        return np.concatenate([-drops, supplied[..., None] * np.ones(drops.shape[2])])

    def meter_signatures(self) -> Real:
        """Shape (residuals, meters): of an ampere that is drawn at each meter, and that it does not report."""
        meters = self.metering.meters
        return np.asarray(-self.mapping[:, meters : 2 * meters] * self.metering.load_columns[meters : 2 * meters])

    def newly_occupied(self, steps: Real) -> Mask:
        """The meters of homes that stood empty in the quiet rows, and do not in these steps."""
        meters = self.metering.meters
        quiet = self.mean_squares[:meters] - self.means[meters : 2 * meters] ** 2
        now = sum_squares(steps[:, meters : 2 * meters], axis=0) / max(len(steps), 1)
        return np.asarray(EMPTY_VARIANCE_RATIO * quiet < np.minimum(now, np.median(quiet)))

    def discounting(self, signatures: Real) -> "ResidualModel":
        """With noise of these signatures added, which lasts for many rows."""
        more = signatures @ signatures.T
        return replace(
            self, level_covariance=self.level_covariance + more, step_covariance=self.step_covariance + more / 10
        )

    def shifted(self, meter: int, volts: float) -> "ResidualModel":
        """For a meter that now reads so much more."""
        return replace(self, means=self.means + volts * (np.arange(len(self.means)) == meter))

    def completed(self, rows: Real, missing: Real) -> tuple[Real, Real]:
        """The rows with their gaps imputed, and the covariance of that for one row.

        A current stays as it was bridged, unless its meter is absent: after a change it would take up the misfit.
        """
        centred, meters = rows - self.means, self.metering.meters
        absent = absences(missing) | (2 * np.count_nonzero(missing >= 1, axis=0) > len(missing) + 1)
        missing = np.c_[missing[:, :meters], (missing * absent)[:, meters:]]
        variance = gap_variance(missing, self.mean_squares, VOLTAGE_BAND_PU * self.metering.volts)
        read = variance[:, :meters] == 0
        level = (centred[:, :meters] * read).sum(axis=1, keepdims=True) / np.maximum(read.sum(axis=1, keepdims=True), 1)
        centred[:, :meters] = np.where(read, centred[:, :meters], level)
        filled, unsure = imputed(self._level_constraints, centred, variance)
        return filled + self.means, unsure / max(len(rows), 1)

    @cached_property
    def _level_constraints(self) -> Real:
        return np.asarray(self.level_whitening @ self.mapping)

    @property
    def _heads(self) -> Index:
        return self.metering.head_columns[: len(self.mapping) - self.metering.meters] - self.metering.meters


def whitening(metering: MeasurementModel, covariance: Real) -> Real:
    contrasts = _contrasts(metering, len(covariance))
    return Cholesky(contrasts @ covariance @ contrasts.T).whiten(contrasts)


def _contrasts(metering: MeasurementModel, size: int) -> Real:
    return np.asarray(linalg.block_diag(metering.contrasts, np.eye(size - metering.meters)))


def _covariance(metering: MeasurementModel, residuals: Real, floor: Real, before: Real | None) -> Real:
    count, size = max(len(residuals), 1), len(floor)
    seen = residuals.T @ residuals / count + floor
    if before is None or count >= ROWS_PER_RESIDUAL * size:  # The inverse of an estimated covariance is too large.
        return np.asarray(seen / max(1 - (size + 1) / count, 0.1))
    contrasts = _contrasts(metering, size)
    sizes, patterns = linalg.eigh(contrasts @ seen @ contrasts.T, known := contrasts @ before @ contrasts.T)
    patterns = contrasts.T @ known @ patterns
    return np.asarray(before + patterns * (sizes * (sizes > (1 + (size / count) ** 0.5) ** 2)) @ patterns.T)

"""One row against a model: its residuals, the imputation of what is missing, and the search for a bad reading."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.core.algebra import adjoint, reals_in, sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import ADAPTATION_SNAPSHOTS, STRONG_CHI2
from monitor.estimation.moments import Imputation
from monitor.estimation.noise import CURRENT_ERROR_FRACTION
from monitor.measurement.model import VOLTAGE_BAND_PU, MeasurementModel


@dataclass(frozen=True, eq=False)
class Sample:
    """A row with pseudo-measurements in its `gaps`. `variance` is each column's, beyond its noise."""

    row: Array
    variance: Real
    gaps: Mask

    def inflated(self, columns: slice | Index, more: float | Real) -> "Sample":
        """With this much more variance on these readings."""
        variance = self.variance.copy()
        variance[columns] += more
        return Sample(self.row, variance, self.gaps)

    def scaled(self, weight: float) -> "Sample":
        """The constraints are linear, so this is the same sample with its noise divided by `weight`."""
        return Sample(weight * self.row, weight**2 * self.variance, self.gaps)


@dataclass(frozen=True, eq=False)
class ImputedSample:
    """A sample as it best fits a model."""

    row: Array
    """The readings as they came, with the gaps at their conditional means."""
    fitted: Array
    """The same, with every value that has a `variance` at its conditional mean."""
    chi_square: float
    dof: float
    residual: Array
    """Whitened."""
    imputation: Imputation | None = None


@dataclass(frozen=True, eq=False)
class ResidualTest:
    """Whitened constraints, shape (residuals, columns). Each column is the signature of an error in that reading."""

    constraints: Array

    def impute(self, sample: Sample) -> ImputedSample:
        """Conditional-mean imputation, with the chi-square that is left."""
        residual, reals = self.constraints @ sample.row, reals_in(sample.row)
        unsure = sample.variance.nonzero()[0]
        if not len(unsure):
            chi_square = np.vdot(residual, residual).real
            return ImputedSample(sample.row, sample.row, chi_square, reals * len(residual), residual)
        signatures, precision = self.constraints[:, unsure], 1 / sample.variance[unsure]
        covariance = _posterior(signatures, precision)
        shift = covariance @ (residual @ signatures.conj())
        row = sample.row.copy()
        row[unsure] -= shift
        residual -= signatures @ shift
        chi_square = np.vdot(residual, residual).real + np.vdot(shift, precision * shift).real
        dof = reals * (len(residual) - len(unsure) + covariance.diagonal().real @ precision)
        gaps = sample.gaps[unsure]
        imputation = Imputation(unsure[gaps], covariance[gaps][:, gaps])
        return ImputedSample(np.where(sample.gaps, row, sample.row), row, chi_square, dof, residual, imputation)

    @cached_property
    def sizes(self) -> Real:
        """Each signature's sum of squares."""
        return sum_squares(self.constraints, axis=0)

    def scores(self, rows: Array, residuals: Array) -> tuple[Array, Real]:
        """Shape (rows, columns), for a step in each gain: its signature's score `rᴴs` and information `sᴴs`."""
        return residuals.conj() @ self.constraints * rows, self.sizes * abs(rows) ** 2

    def normalized_residuals(self, sample: Sample) -> Real:
        """Each reading's, squared: how far the chi-square would fall were that reading excluded as well."""
        unsure = sample.variance.nonzero()[0]
        shared = adjoint(self.constraints[:, unsure]) @ self.constraints
        covariance = _posterior(self.constraints[:, unsure], 1 / sample.variance[unsure])
        left = self.sizes - (shared.conj() * (covariance @ shared)).real.sum(axis=0)
        gradient = (self.constraints @ self.impute(sample).fitted) @ self.constraints.conj()
        testable = (left > 1e-9 * self.sizes) & ~sample.gaps
        return np.asarray(np.divide(abs(gradient) ** 2, left, out=np.zeros(len(left)), where=testable))


def _posterior(signatures: Array, precision: Real) -> Array:
    information = adjoint(signatures) @ signatures
    information.flat[:: len(precision) + 1] *= 1 + 1e-12
    information.flat[:: len(precision) + 1] += precision
    return np.linalg.inv(information)


@dataclass
class PseudoMeasurements:
    """The prior for a missing value: for a voltage the median of the others, and for a current its last value.

    Each array has an entry for each column.
    """

    metering: MeasurementModel
    last: Array
    usual: Real
    spread: Real
    """The median size, and the square of the distance from it within which nine values in ten lie."""
    step: Real
    """The mean squared change from one snapshot to the next."""
    age: Real
    """Snapshots since it was last read."""

    @classmethod
    def of(cls, metering: MeasurementModel, rows: Array) -> "PseudoMeasurements":
        """From rows that may have gaps and outliers. It starts from their medians."""
        centre, (spread, step) = np.zeros(metering.width, rows.dtype), np.zeros((2, metering.width))
        for column, values in enumerate(rows.T):
            if len(seen := values[np.isfinite(values)]):
                centre[column] = seen[np.argsort(abs(seen))[len(seen) // 2]]
                spread[column] = np.quantile(abs(seen - centre[column]), 0.9) ** 2
                step[column] = np.quantile(abs(np.diff(seen, append=centre[column])), 0.9) ** 2
        least = 1e-6 * (spread[metering.meters :].mean() or 1)
        return cls(metering, centre, abs(centre), spread + least, step + least, np.full(len(step), len(rows), float))

    @property
    def mean_square(self) -> Real:
        return np.asarray(self.usual**2 + self.spread / 3)

    def update(self, row: Array, gaps: Mask) -> None:
        """Take a whole row, of which `gaps` were not read."""
        step = np.minimum(abs(row - self.last) ** 2 / self.age, self.spread)
        self.step += ~gaps * (step - self.step) / ADAPTATION_SNAPSHOTS
        self.last, self.age = row, self.age * gaps + 1

    def sample(self, row: Array) -> Sample:
        """A row that has NaN for what is missing, with pseudo-measurements there."""
        missing, metering = row != row, self.metering
        if not np.count_nonzero(missing):
            return Sample(row, np.zeros(len(row)), missing)
        (prior, variance), currents = self._prior(row), slice(metering.meters, None)
        row, variance = np.where(missing, prior, row), variance * missing
        # Between close frames the last value is nearly exact. A looser prior would vary more than the loads do.
        variance[currents] = np.minimum(variance, STRONG_CHI2 * self.step * self.age**2 + 1e-30)[currents]
        if missing[metering.load_columns].any():
            # Were the balance exact, imputed currents would copy the errors of the gains, and seem to confirm them.
            variance[metering.head_columns] += CURRENT_ERROR_FRACTION**2 * abs(row[metering.head_columns]) ** 2
        return Sample(row, variance, missing)

    def excluding(self, sample: Sample, columns: int | Index | list[int]) -> Sample:
        """With those readings replaced by their priors, ten times as wide: a fault may have spoiled those too."""
        prior, prior_variance = self._prior(sample.row)
        row, variance, gaps = sample.row.copy(), sample.variance.copy(), sample.gaps.copy()
        row[columns], variance[columns], gaps[columns] = prior[columns], 100 * prior_variance[columns], True
        return Sample(row, variance, gaps)

    def _prior(self, row: Array) -> tuple[Array, Real]:
        """Every column's mean and variance, were nothing known but the other voltages and the usual currents."""
        voltages = row[: self.metering.meters]
        seen = voltages[voltages == voltages]
        mean, variance = self.last.copy(), self.spread + abs(self.last) ** 2
        mean[: len(voltages)] = np.sort(seen)[len(seen) // 2] if len(seen) else self.metering.volts
        variance[: len(voltages)] = (VOLTAGE_BAND_PU * self.metering.volts) ** 2
        return mean, variance

"""Each channel's noise variance, and the noise's autocorrelation, from a model's residuals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monitor.core.algebra import Cholesky, adjoint, reals_in, sum_squares
from monitor.core.arrays import Array, Mask, Real
from monitor.core.thresholds import MAX_ITERATIONS, MIN_DOF
from monitor.measurement.model import MeasurementModel

RESOLUTION = 1e-7
"""No channel is believed to be finer than this fraction of its size: below it lies the rounding of the moments."""
INITIAL_NOISE_FRACTION = 3e-4
"""The relative noise of a good instrument, from which its estimate starts."""
CURRENT_ERROR_FRACTION = 0.005
"""How far any current is taken to be off, for its gain and the neglected angles. Less than this shows nothing."""
MAX_PREDICTABLE_FRACTION = 0.98
"""The most of the noise's variance that the last snapshot or an imputation is taken to give, since the rest divides."""
MAX_OVERLOAD_RATIO = 10
"""A current of more than this many times the usual is a bad reading, and no load."""


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent AR(1) noise on every column of a row, currents too."""

    variance: Real
    """For each column, of each of its real numbers."""
    rho: float = 0
    """The correlation from one snapshot to the next."""
    imputation_cov: Array | None = None
    """Shape (columns, columns): added to discount what imputed values only repeat of an earlier model."""
    mask: Mask | None = None
    """Shape (constraints, columns): where each column's noise acts, if not everywhere."""

    def masked(self, constraints: Array) -> Array:
        return constraints if self.mask is None else constraints * self.mask[: len(constraints)]

    def covariance(self, constraints: Array) -> Cholesky:
        """Of the residuals `constraints @ row`, which are zero on a noiseless row."""
        masked = self.masked(constraints)
        covariance = masked * self.variance @ adjoint(masked)
        if self.imputation_cov is not None:
            covariance = covariance + constraints @ self.imputation_cov @ adjoint(constraints)
        return Cholesky(covariance)

    def with_imputation(self, covariance: Array, constraints: Array) -> "Noise":
        """For rows whose imputed values had errors of this mean covariance.

        An imputation takes the noise out of the residual along its signature, and with it what could be learned there.
        So the noise was underrated by the fraction so removed, and the information is that of the rest.
        """
        whitened = self.whiten(constraints)
        removed, modes = np.linalg.eigh(whitened @ covariance @ adjoint(whitened))
        removed, signatures = np.clip(removed, 0, MAX_PREDICTABLE_FRACTION), adjoint(modes) @ whitened
        hidden = removed @ abs(signatures) ** 2 / (sum_squares(signatures, axis=0) + 1e-300)
        repeated = signatures @ covariance
        total = covariance + adjoint(repeated) / (1 - removed) @ repeated
        return replace(self, variance=self.variance / (1 - hidden), imputation_cov=total)

    def whiten(self, constraints: Array) -> Array:
        """The same constraints, mixed so that each real number they give has unit variance."""
        return self.covariance(constraints).whiten(constraints)

    def ess_fraction(self, count: Any) -> Any:
        """The effective sample size of `count` successive snapshots, over `count`, which may be an array."""
        return (1 + (count - 1) * (1 - self.rho) / (1 + self.rho)) / count


def estimate_noise(metering: MeasurementModel, constraints: Array, rows: Array, count: int, dof: float) -> Noise:
    """The variances under which the residuals `rows @ constraintsᵀ` are likeliest.

    `rows` stand for `count` snapshots, of which the model's coefficients left `dof` degrees of freedom. Each iteration
    scales a column's variance by the residual seen along its signature over the residual expected there.
    """
    voltages, size = slice(metering.meters), sum_squares(rows, axis=0) / count
    floor, mask = RESOLUTION**2 * np.maximum(size, size[metering.meters :].mean() or 1), None
    balance = np.arange(len(constraints))[:, None] >= len(metering.contrasts)
    if metering.interval_power:  # such power misleads about the voltages, and yet balances the head meter's
        floor[metering.head_columns] += CURRENT_ERROR_FRACTION**2 * size[metering.head_columns]
        mask = ~(balance & metering.load_columns) if balance.any() else None
    residual = rows @ constraints.T
    if len(residual) > len(constraints):
        residual = np.asarray(np.linalg.qr(residual, mode="r"))
    samples, differences = dof * reals_in(rows), residual[:, : len(metering.contrasts)]
    variance = INITIAL_NOISE_FRACTION**2 * size + floor
    variance[voltages] = floor[voltages] + sum_squares(differences) / samples / metering.meters
    for _ in range(MAX_ITERATIONS):
        noise = Noise(variance, mask=mask)
        covariance = noise.covariance(constraints)
        signatures = covariance.whiten(noise.masked(constraints))
        expected = sum_squares(signatures, axis=0) * samples
        seen = sum_squares(covariance.whiten(residual.T).T @ signatures.conj(), axis=0)
        variance = variance * np.divide(seen, expected, out=np.ones(len(seen)), where=expected > 0)
        # Shrinking toward the median steadies a start on few snapshots.
        pooled = samples * variance[voltages] + MIN_DOF * np.median(variance[voltages])
        variance[voltages] = pooled / (samples + MIN_DOF)
        variance = np.maximum(variance, floor)
    return Noise(variance, mask=mask)


def estimate_rho(whitened: Array, gram_rows: Array, step_gram: Array) -> float:
    """The residuals' correlation between successive snapshots, from the Durbin–Watson statistic.

    `whitened` are constraints on rows whose moments are those of `gram_rows`, and whose steps' are `step_gram`.
    """
    total = float(sum_squares(gram_rows @ whitened.T))
    stepped = float(((whitened.conj() @ step_gram) * whitened).real.sum())
    return float(np.clip(1 - stepped / (2 * total), 0, MAX_PREDICTABLE_FRACTION**0.5)) if total > len(whitened) else 0

"""Bad data in a first batch of rows, when there is no model yet to test them against: gaps, outliers and steps."""

from typing import NamedTuple

import numpy as np

from monitor.core.algebra import adjoint, reals_in, sum_squares
from monitor.core.arrays import Array, Real
from monitor.core.thresholds import MAX_ALTERNATIONS, MAX_ITERATIONS, MIN_DOF, STRONG_CHI2
from monitor.estimation.imputation import PseudoMeasurements, ResidualTest, Sample
from monitor.estimation.moments import Imputation
from monitor.estimation.noise import MAX_OVERLOAD_RATIO, RESOLUTION
from monitor.estimation.regression import Regression, min_rows, regressors, solve
from monitor.measurement.model import MeasurementModel

OUTLIER_CHI2 = 100
"""Ten deviations. With few rows and a lower cut-off, each exclusion shrinks the estimated noise, and more follow."""
MAX_LEVERAGE = 0.4
"""The most of a row's leverage that its imputation makes up for; more would overshoot where many rows have gaps."""
CONVERGED_VARIANCE_RATIO = 0.97
"""Imputation ends when a turn leaves this much of the noise variance, which is less than its own error."""
CHANGE_VARIANCE_RATIO = 5
"""Rows that span a change leave this many times the residual variance of others; noise never does."""
TRIMMED_KEPT_FRACTION = 0.75
"""Of the differences between rows, in least trimmed squares: a control steps in far fewer than the rest."""
TRIMMING_TURNS = 5
"""Of fitting and trimming. With three, steps that the first fit bent to still lie among the kept."""


class Cleaned(NamedTuple):
    samples: list[Sample]
    rows: Array
    imputations: list[Imputation | None]


def clean(metering: MeasurementModel, rows: Array) -> Cleaned:
    """The rows (snapshots, columns) with gaps and outliers imputed, by turns of regression and imputation (EM)."""
    pseudo, loads = PseudoMeasurements.of(metering, rows), metering.load_columns
    # A current far above the whole load is excluded at once, since a regression would bend to fit it.
    impossible = (abs(rows) > MAX_OVERLOAD_RATIO * np.sqrt(pseudo.mean_square[loads]).sum()) & loads
    samples = []
    for row, wrong in zip(rows, impossible, strict=True):
        sample = pseudo.sample(row)
        samples.append(pseudo.excluding(sample, np.flatnonzero(wrong)) if wrong.any() else sample)
        pseudo.update(samples[-1].row, samples[-1].gaps)
    filled, before = np.array([sample.row for sample in samples]), np.inf
    if len(rows) < min_rows(metering):
        return Cleaned(samples, filled, [])
    for _ in range(MAX_ITERATIONS):
        regression = solve(metering, filled, len(rows))
        test, leverage = regression.residual_test, regression.leverage(filled)
        outliers = _outliers(test, filled, leverage, samples)
        for k, column in outliers:
            samples[k] = pseudo.excluding(samples[k], column)
        incomplete = [k for k, sample in enumerate(samples) if sample.gaps.any()]
        level = _noise_level(regression)
        if not incomplete or (not outliers and level > CONVERGED_VARIANCE_RATIO * before):
            break
        for k in incomplete:  # the regression leans toward each row by its leverage, so the plain step falls short
            filled[k] += (test.impute(samples[k]).row - filled[k]) / (1 - min(leverage[k], MAX_LEVERAGE))
        before = level
    return Cleaned(samples, filled, [test.impute(samples[k]).imputation for k in incomplete])


def stationary_count(metering: MeasurementModel, rows: Array) -> int:
    """How many of these clean rows, from the first on, one grid gave: all, half, or none that can be relied on."""
    if len(rows) // 2 < min_rows(metering):
        return len(rows)
    whole, first, second = (_residual_variance(metering, x) for x in (rows, *np.split(rows, [len(rows) // 2])))
    if whole < CHANGE_VARIANCE_RATIO * min(first, second):
        return len(rows)
    return len(rows) // 2 if first < CHANGE_VARIANCE_RATIO**0.5 * second else 0


def without_steps(metering: MeasurementModel, rows: Array, controls: int) -> Array:
    """The rows, gaps and all, as they would be with so many capacitors and regulators at one setting throughout.

    Among the differences of successive rows a step is a rare outlier, which least trimmed squares do not see.
    Imputing and taking out steps alternate, since each needs the other done.
    """
    for _ in range(MAX_ALTERNATIONS if TRIMMED_KEPT_FRACTION * len(rows) > min_rows(metering) + MIN_DOF else 0):
        filled = clean(metering, rows).rows
        differences = np.diff(filled, axis=0)
        kept = np.ones(len(differences), bool)
        for _ in range(TRIMMING_TURNS):
            found = solve(metering, differences[kept], int(kept.sum()))
            left = sum_squares(differences @ found.constraints.T, axis=1)
            kept = left <= np.quantile(left, TRIMMED_KEPT_FRACTION)
        stretch = np.r_[0, np.cumsum(left > STRONG_CHI2 * np.median(left))]
        if not stretch.any():
            break
        residual = filled @ found.constraints.T
        means = np.array([residual[stretch == k].mean(axis=0) for k in range(stretch[-1] + 1)])
        # The balance tells when the capacitors were off. Left on, they would pass for the cables' charging.
        lasting = np.bincount(stretch) >= np.median(np.bincount(stretch))
        supplied = means[:, len(metering.contrasts) :].imag.sum(axis=1)
        steps = (means - means[np.where(lasting, supplied, -np.inf).argmax()])[stretch]
        directions = np.linalg.svd(steps, full_matrices=False)[2][:controls]  # the rest is the means' noise
        offsets = steps @ adjoint(directions) @ directions @ found.outputs.T
        level = filled[:, : metering.meters].mean(axis=1, keepdims=True)
        offsets[:, : metering.meters] *= level / level.mean()  # a tap is a ratio
        rows = rows - offsets
    return rows


def _residual_variance(metering: MeasurementModel, rows: Array) -> float:
    """Of the voltages, summed. A change lies in few directions, which a geometric mean would hide."""
    differences = solve(metering, rows, len(rows)).constraints[: len(metering.contrasts)]
    floor = RESOLUTION**2 * sum_squares(rows[0, : metering.meters])
    return float(sum_squares(rows @ differences.T) / (len(rows) - regressors(metering)) + floor)


def _noise_level(regression: Regression) -> float:
    """The geometric mean of the residuals' variances."""
    constraints = regression.constraints
    return float(np.exp(regression.noise.covariance(constraints).log_det() / len(constraints)))


def _outliers(test: ResidualTest, rows: Array, leverage: Real, samples: list[Sample]) -> list[tuple[int, int]]:
    """Row and column of each row's largest normalised residual, where it stands far out of its column."""
    squares = abs(rows @ test.constraints.T @ test.constraints.conj()) ** 2
    squares /= np.where(test.sizes > 0, test.sizes, np.inf) * np.maximum(1 - leverage, 1e-6)[:, None]
    squares[np.array([sample.gaps for sample in samples])] = 0
    # The upper quartile of a chi-square is 1.3 to 1.4 times its mean, and a few outliers do not move it.
    usual = np.maximum(np.quantile(squares, 0.75, axis=0) / 1.35, 0.1 * reals_in(rows))
    excess = squares / usual * reals_in(rows)
    return [(k, int(excess[k].argmax())) for k in np.flatnonzero(excess.max(axis=1) > OUTLIER_CHI2).tolist()]

"""The regression of voltages on currents that assumes no topology at all."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.algebra import adjoint, reals_in, sum_squares
from monitor.core.arrays import Array, Real
from monitor.core.thresholds import MIN_DOF, chance_limit
from monitor.estimation.imputation import ImputedSample, ResidualTest, Sample
from monitor.estimation.moments import Moments
from monitor.estimation.noise import (
    CURRENT_ERROR_FRACTION,
    INITIAL_NOISE_FRACTION,
    RESOLUTION,
    Noise,
    estimate_noise,
    estimate_rho,
)
from monitor.estimation.rls import InformationState
from monitor.measurement.model import MeasurementModel

MAX_AVERAGING_LOSS = 0.02
"""The fraction of the information that averaging rows may cost: it widens an error bar by one percent."""
MAX_BALANCE_ERROR_FRACTION = 0.02
"""Of the root's current. No instrument errs by more, so a larger imbalance is load, whatever the voltages say."""


@dataclass(frozen=True, eq=False)
class Regression:
    """Estimates the coefficients of `outputs = inputs · coefficients`, and the noise on every column.

    The inputs are the load currents and the mean voltage, whose coefficients take up each meter's gain. The outputs
    are the voltage differences and the root's current. With unmetered load the root's current is an input.
    """

    metering: MeasurementModel
    has_unmetered_load: bool
    state: InformationState
    """Of the coefficients, shape (inputs, outputs)."""
    prior: Array
    """The information that there was before any data."""
    noise: Noise

    @cached_property
    def inputs(self) -> Real:
        """Shape (columns, inputs)."""
        return _inputs(self.metering, self.has_unmetered_load)

    @cached_property
    def outputs(self) -> Real:
        """Shape (columns, outputs)."""
        return _outputs(self.metering, self.has_unmetered_load)

    @cached_property
    def constraints(self) -> Array:
        """Shape (outputs, columns): zero on a row that fits."""
        return np.asarray(self.outputs - self.inputs @ self.state.mean).T

    @property
    def slopes(self) -> Array:
        """Shape (meters, columns): the fall of each voltage, less its phase's mean, for an ampere in each column."""
        contrasts = self.metering.contrasts
        return np.asarray(contrasts.T @ self.constraints[: len(contrasts)])

    @property
    def gains(self) -> Array:
        """Each voltage's gain, with a mean of 1."""
        contrasts = self.metering.contrasts
        return np.asarray(1 + contrasts.T @ self.state.mean[-1, : len(contrasts)])

    @cached_property
    def _whitened_inputs(self) -> Array:
        return self.state.factor.whiten(self.inputs.T)

    def leverage(self, rows: Array) -> Real:
        """The variance that the coefficients' own errors add to each row's prediction, over the noise's."""
        return sum_squares(rows.conj() @ self._whitened_inputs.T, axis=-1)

    @cached_property
    def residual_test(self) -> ResidualTest:
        return ResidualTest(self.noise.whiten(self.constraints))

    def impute(self, sample: Sample) -> ImputedSample:
        """With the coefficients' own errors allowed for in the chi-square."""
        imputed = self.residual_test.impute(sample)
        return replace(imputed, chi_square=imputed.chi_square / (1 + float(self.leverage(imputed.fitted))))

    def block(self, moments: Moments) -> int:
        """How many rows, of a second at most, can be averaged into one, given that only the loads' variation informs.

        A load that wanders has about a sixth of a block's length in squared steps as its variance within the block.
        """
        loads, longest = self.metering.load_columns, max(1 / self.metering.period_s, 1)
        steps = moments.step_gram.diagonal()[:-1][loads].real * self.leverage(np.eye(len(loads))[loads])
        return int(np.clip(6 * MAX_AVERAGING_LOSS / (np.median(steps) + 1e-300), 1, longest))

    def for_single_rows(self) -> "Regression":
        return replace(self, noise=replace(self.noise, imputation_cov=None))

    def tracked(self, rows: Array, forgetting_factor: float) -> "Regression":
        """After one step of recursive least squares."""
        design, errors, ess = rows @ self.inputs, rows @ self.constraints.T, self.noise.ess_fraction(len(rows))
        state = self.state.forget(forgetting_factor, self.prior)
        return replace(self, state=state.updated(ess * adjoint(design) @ design, ess * adjoint(design) @ errors))


def regressors(metering: MeasurementModel) -> int:
    """The most inputs that a regression on these meters has."""
    return metering.width - metering.meters + 1


def min_rows(metering: MeasurementModel) -> int:
    """The fewest snapshots that give a regression and its noise."""
    return regressors(metering) + MIN_DOF


def regress(metering: MeasurementModel, moments: Moments, *, capacitors: bool = False) -> Regression:
    """Fit the moments of centred rows. The noise, its autocorrelation and any unmetered load are found from them.

    What is left of the correction for `capacitors` is not to pass for unmetered load.
    """
    plain = metering.uncentred(moments.rows())
    found = solve(metering, plain, moments.count)
    least = INITIAL_NOISE_FRACTION if metering.exact else 2 * CURRENT_ERROR_FRACTION  # the root's and the loads'
    least = MAX_BALANCE_ERROR_FRACTION if capacitors else least
    if metering.head_metered and _has_unmetered_load(found, plain, moments, least):
        found = solve(metering, plain, moments.count, has_unmetered_load=True)
    uncentring = metering.uncentred(np.eye(metering.width + 1))
    for _ in range(2):  # a fit to correlated noise soaks up its slowest part, so the first estimate is too low
        whitened = found.noise.whiten(found.constraints) @ uncentring.T
        rho = estimate_rho(whitened, metering.centred(plain), moments.step_gram)
        if rho - found.noise.rho < 0.05:
            break
        found = solve(metering, metering.uncentred(moments.rows(rho)), moments.count, found.has_unmetered_load, rho)
    if not moments.imputation_cov.any():
        return found
    imputed, voltages = moments.imputation_cov[:-1, :-1] / moments.count, found.constraints[: len(metering.contrasts)]
    return replace(found, noise=found.noise.with_imputation(imputed, voltages))


def solve(
    metering: MeasurementModel, rows: Array, count: int, has_unmetered_load: bool = False, rho: float = 0
) -> Regression:
    """Least squares on rows that stand for `count` snapshots."""
    inputs = _inputs(metering, has_unmetered_load)
    design, targets = rows @ inputs, rows @ _outputs(metering, has_unmetered_load)
    # So weak that it only settles the coefficients of a current that never flows.
    amps = np.sqrt(sum_squares(design[:, :-1]) / count) or 1
    prior = RESOLUTION**2 * np.diag(np.r_[np.full(inputs.shape[1] - 1, amps), metering.volts] ** 2)
    state = InformationState(np.zeros((inputs.shape[1], targets.shape[1])), prior)
    state = state.updated(adjoint(design) @ design, adjoint(design) @ targets)
    found = Regression(metering, has_unmetered_load, state, prior, Noise(np.zeros(metering.width)))
    noise = estimate_noise(metering, found.constraints, rows, count, max(count - inputs.shape[1], 1))
    return replace(found, noise=replace(noise, rho=rho))


def _inputs(metering: MeasurementModel, has_unmetered_load: bool) -> Real:
    level, columns = (np.arange(metering.width) < metering.meters) / metering.meters, np.eye(metering.width)
    head = metering.head_columns[: None if has_unmetered_load else 0]
    return np.column_stack([columns[:, metering.load_columns], columns[:, head], level])


def _outputs(metering: MeasurementModel, has_unmetered_load: bool) -> Real:
    active = metering.head_columns[: 0 if has_unmetered_load else len(metering.head_columns) // metering.current_parts]
    voltages = np.pad(metering.contrasts.T, ((0, metering.width - metering.meters), (0, 0)))
    return np.column_stack([voltages, np.eye(metering.width)[:, active]])


def _has_unmetered_load(found: Regression, rows: Array, moments: Moments, least: float) -> bool:
    """Whether the root supplies a varying current that no meter draws, of more than the fraction `least` of its own.

    A small imbalance is load, and not the root meter's noise, if the voltages fall with it: a likelihood-ratio test of
    this regression against the one that also has the imbalance as an input.
    """
    differences = len(found.metering.contrasts)
    voltages, balance = np.split(found.constraints, [differences])
    imbalance, supplied = sum_squares(rows @ balance.T), sum_squares(rows @ found.outputs[:, differences:])
    if moments.imputation_cov.any():  # an imputed current leaves its error in the balance, perhaps twice its claim
        imputed = np.trace(balance @ moments.imputation_cov[:-1, :-1] @ adjoint(balance)).real
        imbalance = imbalance - 2 * reals_in(rows) * imputed
    if imbalance <= least**2 * supplied:
        return False
    gain = adjoint(np.linalg.qr(rows @ balance.T)[0]) @ rows @ found.noise.whiten(voltages).T
    significant = sum_squares(gain) > chance_limit(gain.size * reals_in(rows))
    return bool(significant or imbalance > MAX_BALANCE_ERROR_FRACTION**2 * supplied)

"""Predict each snapshot, and test its residuals: the chi-square test, then the largest normalised residual test."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Real
from monitor.core.thresholds import GROSS_MISFIT_RATIO, RUN_SNAPSHOTS
from monitor.detection.threshold import ChiSquareThreshold
from monitor.estimation.imputation import ImputedSample, PseudoMeasurements, Sample
from monitor.estimation.moments import BATCH_ROWS
from monitor.estimation.noise import Noise
from monitor.estimation.parameters.network import NetworkParameters
from monitor.estimation.parameters.update import marginal_likelihood, rls_step
from monitor.estimation.regression import Regression
from monitor.measurement.model import MeasurementModel
from monitor.topology.reconstruction import Outcome

DRIFT_STEP_FRACTION = 0.001
"""How far a drifting line's impedance may move in one snapshot; a faster change shows as a step."""
MAX_BAD_VOLTAGES = 2
METERS_PER_BAD_VOLTAGE = 50
"""Spikes explain that many voltages of a snapshot, and one more for each so many meters; more are a change."""


@dataclass(frozen=True, eq=False)
class Checked:
    """One snapshot, held against its prediction."""

    time_ns: int
    sample: Sample
    """As it was read."""
    imputed: ImputedSample
    bad: tuple[int, ...]
    """Columns that had to be excluded for the rest to fit."""
    fits: bool

    @property
    def clean(self) -> bool:
        return self.fits and not self.bad


@dataclass
class Predictor:
    """A network or, where no topology fits, the plain regression, which follows the rows by recursive least squares."""

    model: NetworkParameters | Regression
    window: float
    """Snapshots after which one counts for 1/e."""
    block: int = 1
    """Rows that it averages into one."""
    fallback: Regression | None = None
    """For a network with uncertain lines. New loads may show one of those to be wrong, and that is no change."""
    drifting_lines: list[int] = field(default_factory=list)
    batch: list[ImputedSample] = field(default_factory=list)
    innovations: list[Real] = field(default_factory=list)
    """For each step, how far it moved each line's first value, in deviations of what noise would."""
    last_bad: tuple[int, ...] = ()

    @classmethod
    def of(cls, outcome: Outcome, window: float) -> "Predictor | None":
        estimate, regression = outcome.estimate, outcome.regression
        block = regression.block(outcome.moments) if regression else 1
        if estimate:
            return cls(estimate.network, window, block, None if outcome.model.status == "identified" else regression)
        return cls(regression, window, block) if regression else None

    @property
    def metering(self) -> MeasurementModel:
        return self.model.metering

    @property
    def noise(self) -> Noise:
        return self.model.noise

    @property
    def network(self) -> NetworkParameters | None:
        return self.model if isinstance(self.model, NetworkParameters) else None

    def of_network(self, network: NetworkParameters, *, changed: bool = False) -> "Predictor":
        return Predictor(network, self.window, self.block, None if changed else self.fallback, self.drifting_lines)

    def expect_drift(self, lines: list[int]) -> None:
        self.drifting_lines = lines

    def take_innovations(self) -> list[Real]:
        innovations, self.innovations = self.innovations, []
        return innovations

    def fallback_explains(self, since: Sequence[Checked]) -> bool:
        """Whether the regression predicts most of what these snapshots' residuals have in common."""
        if not self.fallback:
            return False
        ours, theirs = (sum(model.impute(c.sample).residual for c in since) for model in (self.model, self.fallback))
        return bool(sum_squares(np.asarray(theirs)) < sum_squares(np.asarray(ours)) / 3)

    def add(self, row: ImputedSample) -> None:
        self.batch.append(row)
        # A step takes the ohms as constant over its rows, and would put what they drifted down to other parameters.
        rows = RUN_SNAPSHOTS if self.drifting_lines else max(BATCH_ROWS, self.metering.meters)
        if len(self.batch) >= self.block * max(rows, self.metering.meters // RUN_SNAPSHOTS):
            self.update()

    def update(self) -> None:
        """One step of recursive least squares on the rows that wait."""
        if self.batch:
            forgetting_factor = float(np.exp(-len(self.batch) / self.window))
            if isinstance(self.model, NetworkParameters):
                self.model = self._tracked(self.model, forgetting_factor)
            else:
                self.model = self.model.tracked(np.array([imputed.row for imputed in self.batch]), forgetting_factor)
            self.batch = []

    def impute(self, sample: Sample) -> ImputedSample:
        return self.model.impute(sample)

    def scores(self, rows: Array) -> tuple[Array, Real]:
        """Of these imputed rows, less what the lines that are known to drift could account for in each."""
        test, network = self.model.residual_test, self.network
        residuals = rows @ test.constraints.T
        if network and self.drifting_lines:
            drift = np.linalg.qr(np.hstack([*network.line_signatures[0][..., self.drifting_lines]]))[0]
            residuals = residuals - residuals @ drift.conj() @ drift.T
        return (network or test).scores(rows, residuals)

    def check(self, time_ns: int, sample: Sample, pseudo: PseudoMeasurements, threshold: ChiSquareThreshold) -> Checked:
        """The quick test takes the model for exact, so what passes it passes the full one too."""
        checked = self.quick_check(time_ns, sample, threshold)
        checked = checked if checked.fits else self._full_check(checked, pseudo, threshold)
        self.last_bad = checked.bad
        return checked

    def quick_check(
        self, time_ns: int, sample: Sample, threshold: ChiSquareThreshold, bad: tuple[int, ...] = ()
    ) -> Checked:
        imputed = self.model.impute(sample)
        return Checked(time_ns, sample, imputed, bad, bool(imputed.chi_square <= threshold.limit(imputed.dof)))

    def _tracked(self, network: NetworkParameters, forgetting_factor: float) -> NetworkParameters:
        before = network.forget(forgetting_factor)
        for line in self.drifting_lines:
            step_ohm = DRIFT_STEP_FRACTION * abs(before.ohms[0, line]) * len(self.batch) ** 0.5
            before = before.with_process_noise(before.places_of(line), step_ohm)
        after = rls_step(network, before.state, self.batch, self.block)
        if self.drifting_lines or len(self.batch) >= BATCH_ROWS / 4:
            gained = network.variance[0] / forgetting_factor - after.variance[0]
            moved, informed = (after.ohms - before.ohms)[0].real, (gained > 0) & network.closed
            self.innovations.append(np.divide(moved, np.sqrt(abs(gained)), out=np.zeros(len(moved)), where=informed))
        return after

    def _full_check(self, misfit: Checked, pseudo: PseudoMeasurements, threshold: ChiSquareThreshold) -> Checked:
        """Exclude the worst readings one by one, and at each stage allow for the model's own errors.

        That costs a hundred quick tests, so it is left out for a lone spike and amid a gross change.
        """
        stages, last = [misfit], misfit
        while not last.fits and (column := self._worst(last)) is not None:
            bad = (*last.bad, column)
            last = self.quick_check(misfit.time_ns, pseudo.excluding(misfit.sample, list(bad)), threshold, bad)
            stages.append(last)
        if last.fits and len(last.bad) == 1 and last.bad[0] < self.metering.meters and not self.last_bad:
            return replace(last, sample=misfit.sample)
        network, model_error = self.network, np.inf
        if network and not network.has_unmetered_load and not self.drifting_lines:
            model_error = network.prediction_error(last.imputed.fitted)
        for stage in stages:
            if stage.fits:
                return replace(stage, sample=misfit.sample)
            limit = threshold.limit(stage.imputed.dof)
            if stage.imputed.chi_square > GROSS_MISFIT_RATIO * (limit + (0 if stage.bad else model_error)):
                continue
            imputed = self._impute_with_model_errors(stage.sample, pseudo)
            if self.fallback and not stage.bad:
                chi_square = min(imputed.chi_square, self.fallback.impute(stage.sample).chi_square)
                imputed = replace(imputed, chi_square=chi_square)
            if imputed.chi_square <= threshold.limit(imputed.dof):
                return replace(misfit, imputed=imputed, bad=stage.bad, fits=True)
            misfit = misfit if stage.bad else replace(misfit, imputed=imputed)
        return misfit

    def _impute_with_model_errors(self, sample: Sample, pseudo: PseudoMeasurements) -> ImputedSample:
        self.update()
        if not (network := self.network):
            return self.model.impute(sample)
        posterior = marginal_likelihood(network, [network.with_load_noise(sample, pseudo.mean_square)], iterations=1)
        return replace(posterior.imputed[0], chi_square=posterior.chi_square)

    def _worst(self, stage: Checked) -> int | None:
        """The reading to exclude next, if that many can be bad at once and enough is left to tell."""
        meters, squares = self.metering.meters, self.model.residual_test.normalized_residuals(stage.sample)
        columns = (*stage.bad, int(squares.argmax()))
        voltages = sum(column < meters for column in columns)
        drawing = {column % meters for column in columns if column >= meters}
        few = voltages <= MAX_BAD_VOLTAGES + meters // METERS_PER_BAD_VOLTAGE and len(drawing) <= 1
        return columns[-1] if few and squares.any() and 2 * len(columns) <= len(self.model.constraints) else None

"""The rows that topologies are held against, with what is known of their noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Mask
from monitor.core.model import Proposer
from monitor.estimation.noise import INITIAL_NOISE_FRACTION, Noise, estimate_noise
from monitor.estimation.parameters.calibration import calibrate
from monitor.estimation.parameters.network import NetworkParameters
from monitor.estimation.parameters.wls import LineFit, WlsProblem, fit_lines
from monitor.estimation.regression import Regression
from monitor.measurement.model import MeasurementModel


@dataclass(frozen=True, eq=False)
class Candidate:
    """A topology with its instruments calibrated, and its fit to the rows so calibrated."""

    fit: LineFit
    network: NetworkParameters
    certain: Mask
    proposer: Proposer | None = None


@dataclass(frozen=True, eq=False)
class WeightedData:
    """`rows` stand for `count` snapshots."""

    metering: MeasurementModel
    rows: Array
    count: int
    noise: Noise
    whitened: Array
    """Shape (residuals, meters): the weights on the voltages."""
    regression: Regression | None = None

    @classmethod
    def of(cls, regression: Regression, rows: Array, count: int) -> "WeightedData":
        metering, noise = regression.metering, regression.noise
        return cls(metering, rows, count, noise, _weights(metering, noise, regression.constraints), regression)

    @classmethod
    def without_regression(cls, metering: MeasurementModel, rows: Array, count: int) -> "WeightedData":
        size = sum_squares(rows, axis=0) / count
        noise = Noise(INITIAL_NOISE_FRACTION**2 * np.maximum(size, size[metering.meters :].mean() or 1))
        return cls(metering, rows, count, noise, metering.contrasts / (INITIAL_NOISE_FRACTION * metering.volts))

    def with_noise_of(self, fit: LineFit) -> "WeightedData":
        """With no regression to tell the noise, take it to be what this topology leaves."""
        if self.regression:
            return self
        metering, constraints = self.metering, self.calibrated(fit)[1].constraints
        dof = max(self.count - 1 - fit.ohms.size / len(constraints), 0.5)
        noise = estimate_noise(metering, constraints, self.rows, self.count, dof)
        return replace(self, noise=noise, whitened=_weights(metering, noise, constraints))

    @property
    def has_unmetered_load(self) -> bool:
        return bool(self.regression and self.regression.has_unmetered_load)

    @cached_property
    def problem(self) -> WlsProblem:
        """Before the instruments are calibrated."""
        return self._problem(None)

    def _problem(self, network: NetworkParameters | None) -> WlsProblem:
        metering, rows = self.metering, self.rows
        if network:
            rows = network.calibrated(rows)
        elif self.regression:
            rows = rows / np.r_[self.regression.gains, np.ones(metering.width - metering.meters)]
        nuisance = rows[:, : metering.meters].mean(axis=1, keepdims=True)
        if self.has_unmetered_load:
            nuisance = np.c_[nuisance, metering.unmetered(rows)]
        return WlsProblem.of(metering, rows, self.count, self.whitened, nuisance)

    def calibrated(self, fit: LineFit, recorded: Array | None = None) -> tuple[LineFit, NetworkParameters]:
        """`recorded` are the ohms that the utility trusts, NaN for the others."""
        network = calibrate(self.metering, fit, self.rows, self.noise, self.has_unmetered_load, recorded)
        return fit_lines(self._problem(network), fit.graph, network.ohms), network


def _weights(metering: MeasurementModel, noise: Noise, constraints: Array) -> Array:
    return noise.covariance(constraints[: len(metering.contrasts)]).whiten(metering.contrasts)

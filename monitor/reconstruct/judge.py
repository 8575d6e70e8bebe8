"""The rows that topologies are held against, with what is known of their noise."""

from dataclasses import dataclass, replace

import numpy as np

from monitor.estimate.layout import Layout
from monitor.estimate.noise import Noise, likeliest_noise
from monitor.estimate.regression import Regression
from monitor.grid.algebra import energy
from monitor.grid.arrays import Array, Mask
from monitor.reconstruct.calibration import calibrate
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.evidence import Evidence
from monitor.reconstruct.fit import Fit, fit_lines

FIRST_NOISE = 1e-4
"""The relative noise assumed until a topology's residuals tell, where the snapshots are too few for a regression."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A topology with its instruments calibrated, and its fit to the rows so calibrated."""

    fit: Fit
    circuit: Circuit
    certain: Mask


@dataclass(frozen=True, eq=False)
class Judge:
    layout: Layout
    rows: Array
    count: int
    noise: Noise
    whitened: Array
    """Shape (tests, meters): the weights on the voltages."""
    regression: Regression | None = None

    @classmethod
    def of(cls, regression: Regression, rows: Array, count: int) -> "Judge":
        layout, noise = regression.layout, regression.noise
        return cls(layout, rows, count, noise, _weights(layout, noise, regression.constraints), regression)

    @classmethod
    def guessing(cls, layout: Layout, rows: Array, count: int) -> "Judge":
        size = energy(rows, axis=0) / count
        noise = Noise(FIRST_NOISE**2 * np.maximum(size, size[layout.meters :].mean() or 1))
        return cls(layout, rows, count, noise, layout.contrasts / (FIRST_NOISE * layout.volts))

    def having_seen(self, fit: Fit) -> "Judge":
        """With no regression to tell the noise, take it to be what this topology leaves."""
        if self.regression:
            return self
        layout, constraints = self.layout, self.calibrated(fit)[1].constraints
        spare = max(self.count - 1 - fit.ohms.size / len(constraints), 0.5)
        noise = likeliest_noise(layout, constraints, self.rows, self.count, spare)
        return replace(self, noise=noise, whitened=_weights(layout, noise, constraints))

    @property
    def stray(self) -> bool:
        return bool(self.regression and self.regression.stray)

    def evidence(self, circuit: Circuit | None = None) -> Evidence:
        layout, rows = self.layout, self.rows
        if circuit:
            rows = circuit.calibrated(rows)
        elif self.regression:
            rows = rows / np.r_[self.regression.gains, np.ones(layout.width - layout.meters)]
        nuisance = rows[:, : layout.meters].mean(axis=1, keepdims=True)
        if self.stray:
            nuisance = np.c_[nuisance, layout.unmetered(rows)]
        return Evidence.of(layout, rows, self.count, self.whitened, nuisance)

    def calibrated(self, fit: Fit, recorded: Array | None = None) -> tuple[Fit, Circuit]:
        """`recorded` are the ohms that the utility trusts, NaN for the others."""
        circuit = calibrate(self.layout, fit, self.rows, self.noise, self.stray, recorded)
        return fit_lines(self.evidence(circuit), fit.graph, circuit.ohms), circuit


def _weights(layout: Layout, noise: Noise, constraints: Array) -> Array:
    return noise.covariance(constraints[: len(layout.contrasts)]).whiten(layout.contrasts)

"""The impedances of one topology by weighted least squares, in the form in which topologies are compared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from monitor.core.algebra import Cholesky, adjoint, reals_in, sum_squares
from monitor.core.arrays import Array, Mask, Real
from monitor.core.thresholds import (
    DECISIVE_CHI2,
    MAX_ITERATIONS,
    NEGLIGIBLE_CHI2,
    NOISE_TOLERANCE_FRACTION,
    OVERWHELMING_SIGMA,
    chance_limit,
)
from monitor.estimation.noise import RESOLUTION
from monitor.estimation.parameters.jacobian import FactoredJacobian
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph

PHASE_ERROR_RAD = 0.1
"""By this much instruments may turn a line's impedance, and so make a transformer's resistance negative."""


@dataclass(frozen=True, eq=False)
class WlsProblem:
    """The whitened residuals `target + jacobian(factors).effect(ohms)`, with the level and the gains projected out.

    Only the part of the voltages that the currents could explain is kept. So the regression with no topology leaves
    nothing, and a topology's chi-square is its lack of fit.
    """

    current_regressors: Array
    voltage_weights: Array
    """As `MeasurementModel` gives them."""
    target: Array
    """Shape (rows, residuals)."""
    largest_ohm: float
    """The impedance over which the whole load would drop the whole voltage. No line is larger."""
    approximation: float
    """The relative error of the drops, where the equations are linearised."""
    phases: Mask
    """Shape (phases, buses): which each bus has a meter on."""
    meters_at_leaves: bool
    """Whether the meters are those of customers, each on a service line of its own."""

    @classmethod
    def of(cls, metering: MeasurementModel, rows: Array, count: int, whitened: Array, nuisance: Array) -> "WlsProblem":
        """From calibrated rows, whitened weights on their voltages, and regressors whose coefficients are free."""
        currents = (rows * metering.load_columns)[:, metering.meters :]
        largest_ohm = metering.volts * np.sqrt(count / (sum_squares(abs(currents).sum(axis=1)) or count))
        free = linalg.orth(nuisance / np.sqrt(sum_squares(nuisance, axis=0) + 1e-300), RESOLUTION)
        varying = currents - free @ (adjoint(free) @ currents)
        directions, sizes, _ = np.linalg.svd(varying, full_matrices=False)
        span = adjoint(directions[:, sizes > RESOLUTION * np.sqrt(sum_squares(currents))])
        drops = rows[:, : metering.meters] @ whitened.T
        return cls(
            metering.current_regressors(span @ varying),
            metering.voltage_weights(whitened),
            span @ (drops - free @ (adjoint(free) @ drops)),
            float(largest_ohm),
            metering.linearisation_error(rows, lossy=nuisance.shape[1] > 1),
            metering.by_bus(metering.phase_members) > 0,
            not metering.may_mesh,
        )

    @property
    def buses(self) -> int:
        return int(self.current_regressors.shape[-1])

    @property
    def values(self) -> int:
        """Numbers that describe one line: one complex impedance, or r and perhaps x; then the mutual ones."""
        return int(self.current_regressors.shape[1])

    def coupled(self, factors: Array) -> Mask:
        """Which lines, by their distribution factors, carry more than one phase and so have mutual values to fit."""
        return np.asarray((self.phases @ abs(factors[: self.buses]) > 0).sum(axis=0) > 1)

    def jacobian(self, factors: Array) -> FactoredJacobian:
        return FactoredJacobian.of_lines(self.current_regressors, self.voltage_weights, factors[: self.buses])


@dataclass(frozen=True, eq=False)
class LineFit:
    """The likeliest `ohms`, shape (values, lines), of one topology, and their `covariance`, flattened that way."""

    problem: WlsProblem
    graph: Graph
    ohms: Array
    factors: Array
    """The distribution factors, shape (nodes, lines)."""
    jacobian: FactoredJacobian
    covariance: Array
    residual: Array

    @cached_property
    def chi_square(self) -> float:
        """The lack of fit: by this much the regression with no topology does better."""
        return float(sum_squares(self.residual) + sum_squares(self.ohms) / self.problem.largest_ohm**2)

    @property
    def dof(self) -> int:
        return max((self.problem.target.size - self.ohms.size) * reals_in(self.ohms), 0)

    @property
    def ratio(self) -> float:
        """The F statistic: near 1 if the topology explains the data."""
        return self.chi_square / self.dof if self.dof else 1

    @property
    def decisive(self) -> float:
        """The chi-square that a claim needs, with the lack of fit counted as noise."""
        return DECISIVE_CHI2 * max(1, self.ratio)

    @property
    def explains(self) -> bool:
        return self.within(NOISE_TOLERANCE_FRACTION)

    def within(self, tolerance: float, deviations: float = OVERWHELMING_SIGMA) -> bool:
        """Whether the lack of fit exceeds the noise by no more than chance, the linearisation and this fraction."""
        linearisation = sum_squares(self.problem.approximation * self.problem.target)
        return bool(not self.dof or self.chi_square <= chance_limit(self.dof, tolerance, deviations) + linearisation)

    @cached_property
    def usual_ohm(self) -> float:
        """The median size of the better known half of the lines."""
        return float(np.median(abs(self.ohms[0, self.wald >= np.median(self.wald)])))

    @cached_property
    def line_covariance(self) -> Array:
        """Shape (lines, values, values)."""
        values, lines = self.ohms.shape
        return np.asarray(np.einsum("albl->lab", self.covariance.reshape(values, lines, values, lines)))

    @cached_property
    def wald(self) -> Real:
        """Each line's Wald statistic: how far the chi-square would rise were it of no impedance."""
        ohms = self.ohms.T[:, :, None]
        return np.asarray((ohms.conj() * np.linalg.solve(self.line_covariance, ohms)).real.sum(axis=(1, 2)))

    @cached_property
    def coupled(self) -> Mask:
        return self.problem.coupled(self.factors)

    @property
    def passivity_violation(self) -> Real:
        """For each line, the chi-square by which some pattern of currents would draw power from it, as from no wire.

        That takes a negative resistance, or a mutual one above the line's own.
        """
        patterns = np.zeros((2, self.problem.values))
        patterns[:, 0] = 1
        if len(self.problem.phases) > 1:
            patterns[1, -1 if np.iscomplexobj(self.ohms) else -2] = -1
        ohms = (patterns @ self.ohms).real + PHASE_ERROR_RAD * abs(self.ohms[0])
        variance = np.einsum("pa,lab,pb->pl", patterns, self.line_covariance, patterns).real
        return np.asarray((np.minimum(ohms, 0) ** 2 / variance).max(axis=0))

    def negativity_penalty(self, ohms: Array) -> Real:
        """Summed over the lines, were their first values these `ohms`, shape (..., lines)."""
        return np.asarray(negativity_penalty(ohms, self.line_covariance[:, 0, 0].real).sum(axis=-1))


def is_negative(ohms: Array) -> Mask:
    """No line has r + x below zero, whichever of the two the data can give."""
    return np.asarray(ohms.real + ohms.imag < 0)


def negativity_penalty(ohms: Array, variance: Real) -> Real:
    """The chi-square of holding each negative impedance at zero."""
    return np.asarray(is_negative(ohms) * abs(ohms) ** 2 / variance)


def fit_lines(problem: WlsProblem, graph: Graph, start: Array | None = None) -> LineFit:
    """One linear solve on a tree, and Gauss-Newton steps from the ohms `start` on a mesh."""
    if start is None or not len(graph.loops):
        fit, step = _linearise(problem, graph, np.zeros((problem.values, len(graph.ends)), problem.target.dtype))
        residual = fit.residual + fit.jacobian.effect(step.ravel())
        return LineFit(problem, graph, step, fit.factors, fit.jacobian, fit.covariance, residual)
    fit, step = _linearise(problem, graph, start)
    for _ in range(MAX_ITERATIONS):
        trial, next_step = _linearise(problem, graph, graph.stepped(fit.ohms[0], step[0])[None])
        gain = fit.chi_square - trial.chi_square
        fit, step = (trial, next_step) if gain > 0 else (fit, step / 3)
        if abs(gain) < NEGLIGIBLE_CHI2 * max(1, fit.ratio):
            break
    return fit


def _linearise(problem: WlsProblem, graph: Graph, ohms: Array) -> tuple[LineFit, Array]:
    """The fit at these ohms, and the step toward better ones."""
    factors = graph.distribution_factors(ohms[0])
    jacobian, prior = problem.jacobian(factors), problem.largest_ohm**-2
    residual = problem.target + jacobian.effect(ohms.ravel())
    normal = jacobian.gram(jacobian)
    normal.flat[:: ohms.size + 1] += prior
    cholesky = Cholesky(normal)
    step = -cholesky.solve(jacobian.gradient(residual) + prior * ohms.ravel())
    return LineFit(problem, graph, ohms, factors, jacobian, cholesky.inverse(), residual), step.reshape(ohms.shape)

"""The likeliest impedances of one topology."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.grid.algebra import Cholesky, energy, reals_in
from monitor.grid.arrays import Array, Mask, Real
from monitor.grid.graph import Graph
from monitor.reconstruct.evidence import Evidence
from monitor.reconstruct.terms import Terms

MESH_ROUNDS = 12
CONVERGED = 0.1
"""A step that lowers the chi-square by less than this moves no value by more than a third of its error bar."""
LOSSLESS = 0.1
"""The share of its impedance by which instruments' phase errors may turn a transformer's resistance negative."""
ROOM = 0.15
"""How far the lack of fit may exceed the noise, beyond chance, for the noise model's own imperfection."""


@dataclass(frozen=True, eq=False)
class Fit:
    evidence: Evidence
    graph: Graph
    ohms: Array
    """Shape (values, lines)."""
    shares: Array
    terms: Terms
    covariance: Array
    residual: Array

    @cached_property
    def misfit(self) -> float:
        """The chi-square by which the unstructured regression does better."""
        return float(energy(self.residual) + energy(self.ohms) / self.evidence.largest_ohm**2)

    @property
    def freedom(self) -> int:
        return max(self.evidence.freedom - self.ohms.size * reals_in(self.ohms), 0)

    @property
    def ratio(self) -> float:
        """The F statistic: near 1 if the topology explains the data."""
        return self.misfit / self.freedom if self.freedom else 1

    @property
    def explains(self) -> bool:
        return self.within(ROOM)

    def within(self, room: float, deviations: float = 5) -> bool:
        """Whether the lack of fit exceeds the noise by no more than chance, the linearisation and this share."""
        chance = (1 + room) * self.freedom + deviations * np.sqrt(2 * self.freedom)
        return bool(
            not self.freedom or self.misfit <= chance + energy(self.evidence.approximation * self.evidence.target)
        )

    @cached_property
    def usual_ohm(self) -> float:
        """The median size of the better known half of the lines."""
        return float(np.median(abs(self.ohms[0, self.need >= np.median(self.need)])))

    @cached_property
    def line_covariance(self) -> Array:
        """Shape (lines, values, values)."""
        values, lines = self.ohms.shape
        return np.asarray(np.einsum("albl->lab", self.covariance.reshape(values, lines, values, lines)))

    @cached_property
    def need(self) -> Real:
        """For each line, how far the chi-square would rise without it."""
        ohms = self.ohms.T[:, :, None]
        return np.asarray((ohms.conj() * np.linalg.solve(self.line_covariance, ohms)).real.sum(axis=(1, 2)))

    @property
    def negative(self) -> Mask:
        return is_negative(self.ohms[0])

    @property
    def generating(self) -> Real:
        """For each line, the chi-square by which some pattern of currents would draw power from it, as from no wire.

        That takes a negative resistance, or a mutual one above the line's own.
        """
        patterns = np.zeros((2, self.evidence.values))
        patterns[:, 0] = 1
        if len(self.evidence.phases) > 1:
            patterns[1, -1 if np.iscomplexobj(self.ohms) else -2] = -1
        ohms = (patterns @ self.ohms).real + LOSSLESS * abs(self.ohms[0])
        variance = np.einsum("pa,lab,pb->pl", patterns, self.line_covariance, patterns).real
        return np.asarray((np.minimum(ohms, 0) ** 2 / variance).max(axis=0))

    def shortfall(self, ohms: Array) -> Real:
        """The chi-square of holding each line at zero, were its first value these `ohms` (..., lines)."""
        return shortfall(ohms, self.line_covariance[:, 0, 0].real)


def is_negative(ohms: Array) -> Mask:
    """No line has r + x below zero, whichever of the two the data can give."""
    return np.asarray(ohms.real + ohms.imag < 0)


def shortfall(ohms: Array, variance: Real) -> Real:
    return np.asarray(is_negative(ohms) * abs(ohms) ** 2 / variance)


def fit_lines(evidence: Evidence, graph: Graph, start: Array | None = None) -> Fit:
    """Weighted least squares: one linear solve on a tree, and Gauss-Newton steps from `start` on a mesh."""
    if start is None or not len(graph.loops):
        fit, step = _linearise(evidence, graph, np.zeros((evidence.values, len(graph.ends)), evidence.target.dtype))
        residual = fit.residual + fit.terms.effect(step.ravel())
        return Fit(evidence, graph, step, fit.shares, fit.terms, fit.covariance, residual)
    fit, step = _linearise(evidence, graph, start)
    for _ in range(MESH_ROUNDS):
        trial, next_step = _linearise(evidence, graph, graph.stepped(fit.ohms[0], step[0])[None])
        gain = fit.misfit - trial.misfit
        fit, step = (trial, next_step) if gain > 0 else (fit, step / 3)
        if abs(gain) < CONVERGED * max(1, fit.ratio):
            break
    return fit


def _linearise(evidence: Evidence, graph: Graph, ohms: Array) -> tuple[Fit, Array]:
    """The fit at these ohms, and the step toward better ones."""
    shares = graph.shares(ohms[0])
    terms, prior = evidence.terms(shares), evidence.largest_ohm**-2
    residual = evidence.target + terms.effect(ohms.ravel())
    normal = terms.gram(terms)
    normal.flat[:: ohms.size + 1] += prior
    factor = Cholesky(normal)
    step = -factor.solve(terms.pull(residual) + prior * ohms.ravel())
    return Fit(evidence, graph, ohms, shares, terms, factor.inverse(), residual), step.reshape(ohms.shape)

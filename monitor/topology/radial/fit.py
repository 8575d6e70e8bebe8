"""The impedances of one tree and the meters' gains by generalised least squares, and what other lines would change."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.algebra import Cholesky, sum_squares
from monitor.core.arrays import Index, Mask, Real
from monitor.core.thresholds import MIN_DOF, POOR_FIT_RATIO, STRONG_SIGMA, chance_limit
from monitor.estimation.noise import CURRENT_ERROR_FRACTION
from monitor.estimation.parameters.calibration import MAX_GAIN_ERROR
from monitor.estimation.parameters.jacobian import FactoredJacobian
from monitor.topology.radial.problem import Problem, slopes_of
from monitor.topology.radial.tree import Tree

TAIL_DOF = 4
"""Of the Student distributions of a line's departures and of a meter's gain: a transformer is unlike any cable."""
MAX_SCORED_MOVES = 500
"""In one matrix product, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class TreeFit:
    problem: Problem
    tree: Tree
    spreads: Real
    """The prior deviations of `values`."""
    jacobian: FactoredJacobian
    normal: Real
    """Of the lines' parameters and then the gains, without the prior."""
    factor: Cholesky
    values: Real
    """Shape (parameters, lines)."""
    gains: Real
    residual: Real
    chi_square: float
    """By which the regression with no topology does better, and the prior."""

    @classmethod
    def of(cls, problem: Problem, tree: Tree, spreads: Real) -> "TreeFit":
        """A line between junctions that comes out with a negative resistance is left out of the tree."""
        jacobian, gains = problem.jacobian(tree.behind), problem.gain_jacobian
        mixed = jacobian.gram(gains)
        normal = np.block([[jacobian.gram(jacobian), mixed], [mixed.T, gains.gram(gains)]])
        return cls._solved(problem, tree, spreads, jacobian, normal)

    @classmethod
    def _solved(
        cls, problem: Problem, tree: Tree, spreads: Real, jacobian: FactoredJacobian, normal: Real
    ) -> "TreeFit":
        gains, count = problem.gain_jacobian, spreads.size
        precision = problem.noise * np.r_[spreads.ravel(), problem.gain_std] ** -2.0
        prior, factor = np.r_[np.zeros(count), 1 - problem.gains], Cholesky(_with_diagonal(normal, precision))
        found = factor.solve(
            precision * prior - np.r_[jacobian.gradient(problem.target), gains.gradient(problem.target)]
        )
        values, steps = found[:count].reshape(spreads.shape), found[count:]
        if not (kept := (values[0] >= 0) | (np.arange(len(values[0])) < tree.leaves)).all():
            places = np.flatnonzero(np.r_[each := np.tile(kept, len(values)), np.ones(len(steps), bool)])
            jacobian = FactoredJacobian(jacobian.left[..., each], jacobian.right[..., kept])
            tree, normal = Tree(tree.behind[:, kept], tree.root), normal[np.ix_(places, places)]
            del factor
            return cls._solved(problem, tree, spreads[:, kept], jacobian, normal)
        residual = problem.target + jacobian.effect(found[:count]) + gains.effect(steps)
        chi_square = float(sum_squares(residual) + precision @ (found - prior) ** 2)
        return cls(
            problem, tree, spreads, jacobian, normal, factor, values, problem.gains + steps, residual, chi_square
        )

    def reweighted(self) -> "TreeFit":
        """With each line's prior scaled to its resistance as it has come out."""
        return self._solved(self.problem, self.tree, self._likely_spreads(), self.jacobian, self.normal)

    def on(self, problem: Problem) -> "TreeFit":
        """The same tree on these or other slopes, with the gains, ratios and noise that this fit suggests."""
        errors, ratios, usual = self.gains - 1, self.problem.ratios.copy(), float(np.median(self.problem.gain_std))
        informed = 1 - self.covariance.diagonal()[self.values.size :] * self.problem.noise / self.problem.gain_std**2
        # Empirical Bayes, by MacKay's fixed point. The last values count for one more meter, and for two more lines.
        usual = np.sqrt((np.minimum(errors**2, (STRONG_SIGMA * usual) ** 2).sum() + usual**2) / (informed.sum() + 1))
        gain_std = _heavy_tailed(np.clip(usual, CURRENT_ERROR_FRACTION / 2, MAX_GAIN_ERROR / 5), errors)
        clear = self.values[0] > STRONG_SIGMA * self.r_std
        departures = np.clip(self.values[1:, clear] / self.values[0, clear], -0.5, 0.5)
        ratios[1:] = np.maximum(ratios[1:] + departures.sum(axis=1) / (self.informed[1:, clear].sum(axis=1) + 2), 0)
        drops = slopes_of(problem.metering, self.impedance)
        problem = replace(problem, ratios=ratios, gains=self.gains, gain_std=gain_std, drops=drops)
        fit = TreeFit.of(replace(problem, noise=max(1, self.ratio)), self.tree, self._likely_spreads())
        if abs(max(1, fit.ratio) / fit.problem.noise - 1) < 0.1:
            return fit
        problem = replace(fit.problem, noise=max(1, fit.ratio))
        return self._solved(problem, fit.tree, fit.spreads, fit.jacobian, fit.normal)

    @property
    def ohms(self) -> Real:
        return np.asarray(self.problem.basis.T @ self.values)

    @property
    def impedance(self) -> Real:
        """Shape (values, buses, buses)."""
        return np.asarray((self.tree.behind * self.ohms[:, None]) @ self.tree.behind.T)

    @property
    def ratio(self) -> float:
        """The F statistic, near 1 if the tree explains the slopes, and drawn toward 1 where few are left to tell."""
        return (self.chi_square + MIN_DOF / 2) / (self.dof + MIN_DOF / 2)

    @property
    def dof(self) -> int:
        return int(max(self.residual.size - self.values.shape[1], 0))

    @property
    def explains(self) -> bool:
        """Unmetered loads and the errors of timing are noise only roughly, so the misfit may be a poor one."""
        return self.chi_square <= chance_limit(self.dof + MIN_DOF / 2, POOR_FIT_RATIO - 1)

    def explains_within(self, linearisation: float) -> bool:
        """Or leaves no more than this relative error of the linear model, which precise readings show."""
        return self.explains or bool(self.chi_square <= linearisation**2 * sum_squares(self.problem.target))

    @cached_property
    def covariance(self) -> Real:
        """Of the parameters, over `problem.noise`."""
        return self.factor.inverse()

    @cached_property
    def line_covariance(self) -> Real:
        """Shape (lines, parameters, parameters)."""
        lines = self.covariance[: self.values.size, : self.values.size].reshape(*self.values.shape * 2)
        return np.asarray(np.einsum("albl->lab", lines))

    @property
    def r_std(self) -> Real:
        return np.asarray(np.sqrt(self.line_covariance[:, 0, 0] * self.problem.noise))

    @property
    def depths(self) -> Real:
        """The resistance from the root to each line's near end."""
        return np.asarray(self.tree.paths[self.tree.parents] @ np.maximum(self.values[0], 0))

    @property
    def sizes(self) -> Real:
        """How large each line's resistance may well be."""
        return np.asarray(np.hypot(self.values[0], np.minimum(self.r_std, np.median(abs(self.values[0])))))

    @property
    def informed(self) -> Real:
        """Shape (parameters, lines): the fraction of each prior variance that the data have removed."""
        variance = np.einsum("laa->al", self.line_covariance) * self.problem.noise
        return np.asarray(np.clip(1 - variance / self.spreads**2, 0, 1))

    @cached_property
    def wald(self) -> Real:
        """How far the chi-square would rise without each line, in units of the noise."""
        values = self.values.T[:, :, None]
        return np.asarray(
            (values * np.linalg.solve(self.line_covariance, values)).sum(axis=(1, 2)) / self.problem.noise
        )

    def exchange(self, branches: Mask, replaced: Index, *, departures: bool) -> tuple[Real, Real]:
        """For new lines with these buses behind them, each in place of a line or of none (−1): the change of the
        chi-square in units of the noise, and the new resistance. With `departures` they have the replaced line's prior.
        """
        starts = range(0, len(replaced), MAX_SCORED_MOVES)
        parts = [slice(start, start + MAX_SCORED_MOVES) for start in starts]
        found = [
            self._exchange(branches[:, part], replaced[part], len(self.values) if departures else 1) for part in parts
        ]
        change, r_ohm = np.concatenate(found, axis=1) if found else np.zeros((2, 0))
        return np.where(r_ohm > 0, change, self.wald[replaced] * (replaced >= 0)), r_ohm

    def _exchange(self, branches: Mask, replaced: Index, free: int) -> Real:
        """The new column's projection on the present ones gives its Schur complement, and a Lagrange multiplier then
        holds the replaced line at zero."""
        problem, count, jacobian = self.problem, len(replaced), self.problem.jacobian(branches, free)
        overlap = np.r_[self.jacobian.gram(jacobian), problem.gain_jacobian.gram(jacobian)]
        projection, own = (self.covariance @ overlap).reshape(-1, free, count), jacobian.own_blocks(free)
        schur = own - np.einsum("pak,pbk->kab", overlap.reshape(projection.shape), projection)
        prior = problem.noise * self.spreads[:free, replaced].T[:, :, None] ** -2.0
        covariance = np.linalg.inv(schur + (1e-9 * own + prior) * np.eye(free))
        gradient = -jacobian.gradient(self.residual).reshape(free, -1).T[:, :, None]
        added = covariance @ gradient
        cross = projection[: self.values.size].reshape(*self.values.shape, free, count)[
            :, replaced, :, np.arange(count)
        ]
        left, tied = self.values.T[replaced, :, None] - cross @ added, covariance @ cross.swapaxes(1, 2)
        multiplier = (
            np.linalg.solve(self.line_covariance[replaced] + cross @ tied, left) * (replaced >= 0)[:, None, None]
        )
        change = (left * multiplier).sum(axis=(1, 2)) - (gradient * added).sum(axis=(1, 2))
        return np.array([change / problem.noise, (added + tied @ multiplier)[:, 0, 0]])

    def _likely_spreads(self) -> Real:
        spreads = self.problem.spreads(self.sizes)
        return np.concatenate([spreads[:1], _heavy_tailed(spreads[1:], self.values[1:])])


def _with_diagonal(matrix: Real, added: Real) -> Real:
    total = matrix.T.copy(order="F")
    np.fill_diagonal(total, matrix.diagonal() + added)
    return total


def _heavy_tailed(scale: Real | float, values: Real) -> Real:
    """The deviation of the normal prior that acts as Student's does at these values."""
    return np.asarray(np.sqrt((TAIL_DOF * scale**2 + values**2) / (TAIL_DOF + 1)))

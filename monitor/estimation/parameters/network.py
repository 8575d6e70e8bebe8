"""A grid's lines and its instruments' gains as one vector of parameters, which predicts each snapshot."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.algebra import Cholesky, adjoint, sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.estimation.imputation import ImputedSample, ResidualTest, Sample
from monitor.estimation.noise import MAX_OVERLOAD_RATIO, Noise
from monitor.estimation.parameters.jacobian import FactoredJacobian
from monitor.estimation.rls import InformationState
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph

NEW_LINE_RATIO = 3
"""The prior deviation of a line never seen before, over the longest known ones: ties are often the longest lines."""
EXACT_FRACTION = 1e-06
"""The relative deviation of a parameter that is held fixed: far below any noise, and far above rounding."""


@dataclass(frozen=True, eq=False)
class NetworkParameters:
    """Estimates `gain·voltage = level − Z·(gain·current + charging + unmetered load)`, with currents that sum to zero.

    `state` is over, in this order: a gain for each column of a row; the cables' total charging admittance; with
    unmetered load, the share of it that acts at each current column; and each line's values.
    Open lines stay in it, so that what is known of them serves when they close again.
    """

    metering: MeasurementModel
    root: int
    ends: Index
    """Shape (lines, 2)."""
    closed: Mask
    state: InformationState
    prior_std: Real
    """Of each parameter. Forgetting leads back to it."""
    noise: Noise
    has_unmetered_load: bool
    charging_shares: Real
    """Each meter's share of the charging."""
    max_std_ohm: float
    """A value whose error bar is larger than this was never measured."""

    @cached_property
    def graph(self) -> Graph:
        return Graph(len(self.metering.buses), self.root, self.ends[self.closed])

    @property
    def first_line(self) -> int:
        """Where the lines' values begin among the parameters."""
        metering = self.metering
        return metering.width + 1 + self.has_unmetered_load * (metering.width - metering.meters)

    @property
    def gains(self) -> Array:
        return self.state.mean[: self.metering.width]

    @property
    def unmetered_shares(self) -> Array:
        return self.state.mean[self.metering.width + 1 : self.first_line]

    @property
    def ohms(self) -> Array:
        """Shape (values, lines), open lines included."""
        return self.state.mean[self.first_line :].reshape(len(self.ends), -1).T

    @cached_property
    def variance(self) -> Real:
        """Of each real number in `ohms`."""
        variance = self.state.factor.inverse(self.first_line).diagonal().real
        return np.array(variance.reshape(len(self.ends), -1).T)

    @property
    def new_line_ohm(self) -> float:
        """How large a line never seen before may be."""
        return NEW_LINE_RATIO * float(np.quantile(abs(self.ohms[0]), 0.95))

    @cached_property
    def distribution_factors(self) -> Array:
        """Shape (nodes, lines); an open line carries nothing."""
        closed = self.graph.distribution_factors(self.ohms[0, self.closed])
        factors = np.zeros((len(closed), len(self.ends)), closed.dtype)
        factors[:, self.closed] = closed
        return factors

    @cached_property
    def impedance(self) -> Array:
        """`Z`, shape (values, nodes, nodes)."""
        return np.asarray((self.distribution_factors * self.ohms[:, None]) @ self.distribution_factors.T)

    def calibrated(self, rows: Array) -> Array:
        """True voltages, and the currents that leave the lines at each meter, unmetered load aside."""
        meters, charging, rows = self.metering.meters, self.state.mean[self.metering.width], rows * self.gains
        rows[:, meters : 2 * meters] += charging * self.charging_shares * rows[:, :meters]
        return rows

    def loaded(self, rows: Array) -> Array:
        """Calibrated rows, with the unmetered load placed."""
        rows = self.calibrated(rows)
        if self.has_unmetered_load:
            rows[:, self.metering.meters :] += self.unmetered_shares * self.metering.unmetered(rows)
        return rows

    @cached_property
    def whitened_constraints(self) -> Array:
        """Shape (residuals, columns): Kirchhoff's voltage and current laws on `loaded` rows."""
        return self.covariance.whiten(self._kirchhoff)

    @cached_property
    def covariance(self) -> Cholesky:
        """Of the residuals."""
        return self.noise.covariance(self.constraints)

    @cached_property
    def constraints(self) -> Array:
        """Kirchhoff's laws on rows as they are read, not whitened."""
        return np.asarray(self._kirchhoff @ self.loaded(np.eye(self.metering.width)).T)

    @cached_property
    def residual_test(self) -> ResidualTest:
        return ResidualTest(self.covariance.whiten(self.constraints))

    def impute(self, sample: Sample) -> ImputedSample:
        """With the parameters taken as exact."""
        return self.residual_test.impute(sample)

    @cached_property
    def _kirchhoff(self) -> Array:
        metering, meters = self.metering, self.metering.meters
        regressors = metering.current_regressors(np.eye(metering.width - meters))
        drops = (regressors @ self.impedance[:, : len(metering.buses), metering.meter_bus]).sum(axis=1)
        voltage_law = metering.contrasts @ np.c_[np.eye(meters), (drops * metering.phase_members[:, None]).sum(0).T]
        if self.has_unmetered_load or not metering.head_metered:
            return np.asarray(voltage_law)
        current_law = np.pad(metering.phase_members, ((0, 0), (meters, metering.reactive * meters)))
        return np.asarray(np.r_[voltage_law, current_law])

    @property
    def voltage_weights(self) -> Array:
        """Shape (phases, residuals, buses): the whitened signature of a volt at each bus."""
        return self.metering.voltage_weights(self.whitened_constraints[:, : self.metering.meters])

    @cached_property
    def line_signatures(self) -> tuple[Array, Real]:
        """Shape (phases, residuals, lines): that of a volt across each line; and its sum of squares."""
        signatures = self.voltage_weights @ self.distribution_factors[: len(self.metering.buses)]
        return signatures, sum_squares(signatures, axis=1)

    @cached_property
    def _flow_factors(self) -> Array:
        """Shape (phases, values, current columns, lines): what an ampere adds to each line's regressors."""
        regressors = self.metering.current_regressors(np.eye(self.metering.width - self.metering.meters))
        return np.asarray(regressors @ self.distribution_factors[: len(self.metering.buses)], self.state.mean.dtype)

    def prediction_error(self, row: Array) -> float:
        """About the chi-square that the errors of the lines, taken one by one, give this row."""
        flows = row[self.metering.meters :] @ self._flow_factors
        return float((abs(flows) ** 2 * self.line_signatures[1][:, None] * self.variance).sum())

    def scores(self, rows: Array, residuals: Array) -> tuple[Array, Real]:
        """As `ResidualTest.scores`: for a step in each line's ohms, in the voltage behind each, and in each gain."""
        (signatures, sizes), (of_gains, on_gains) = self.line_signatures, self.residual_test.scores(rows, residuals)
        flows, across = rows[:, self.metering.meters :] @ self._flow_factors[:, 0], residuals.conj() @ signatures
        on_ohms, on_volts = (sizes[:, None] * abs(flows) ** 2).sum(axis=0), sizes.sum(axis=0) + np.zeros((len(rows), 1))
        score = np.concatenate([(across * flows).sum(axis=0), across.sum(axis=0), of_gains], axis=1)
        return score, np.concatenate([on_ohms, on_volts, on_gains], axis=1)

    def jacobian(self, rows: Array) -> FactoredJacobian:
        """Of these rows' whitened residuals, by every parameter."""
        metering, meters, laws = self.metering, self.metering.meters, self.whitened_constraints
        charging = laws[:, meters : 2 * meters] @ self.charging_shares[:, None]
        left = [rows, rows[:, :meters].mean(axis=1, keepdims=True)]
        right = [self.residual_test.constraints / self.gains, charging]
        if self.has_unmetered_load:
            left.append(metering.unmetered(self.calibrated(rows)))
            right.append(laws[:, meters:])
        instruments = FactoredJacobian(np.hstack(left)[None], np.hstack(right)[None])
        regressors, buses = metering.current_regressors(self.loaded(rows)[:, meters:]), len(metering.buses)
        lines = FactoredJacobian.of_lines(regressors, self.voltage_weights, self.distribution_factors[:buses])
        order = np.arange(self.ohms.size).reshape(self.ohms.shape).T.ravel()
        by_line = FactoredJacobian(lines.left[..., order], lines.each_right[..., order])
        return FactoredJacobian.joined([instruments, by_line])

    def with_load_noise(self, sample: Sample, usual: Real) -> Sample:
        """With more variance on the currents while they, or the unmetered load, are above their `usual` mean squares.

        A current's noise grows with it, and unmetered load may be anywhere.
        """
        meters, squares = self.metering.meters, abs(sample.row) ** 2
        growth = np.maximum(squares / usual - 1, 0)[meters:]
        variance = self.noise.variance[meters:] * np.minimum(growth, MAX_OVERLOAD_RATIO**2)
        if self.has_unmetered_load:
            variance += abs(self.metering.unmetered(self.calibrated(sample.row[None]))[0]) ** 2 / meters
        return sample.inflated(slice(meters, None), variance)

    def stepped_to(self, state: InformationState) -> "NetworkParameters":
        """After one linear step to `state`; the lines of a loop take that step as `Graph.stepped` says."""
        if len(self.graph.loops):
            mean, places = state.mean.copy(), self.first_line + np.flatnonzero(self.closed)
            before = self.state.mean[places]
            mean[places] = self.graph.stepped(before, mean[places] - before)
            state = InformationState(mean, state.information)
        return replace(self, state=state)

    def forget(self, forgetting_factor: float) -> "NetworkParameters":
        """Of everything that new data can tell again, which leaves out the open lines."""
        observed = np.r_[np.ones(self.first_line, bool), np.repeat(self.closed, len(self.ohms))]
        prior = prior_information(self.metering, self.prior_std)
        return replace(self, state=self.state.forget(np.where(observed, forgetting_factor, 1.0), prior))

    def places_of(self, line: int) -> Index:
        """Where a line's values stand among the parameters."""
        return self.first_line + len(self.ohms) * line + np.arange(len(self.ohms))

    def with_process_noise(self, places: Index, std: float) -> "NetworkParameters":
        """As after each of these parameters has taken a random step of this size."""
        information = self.state.information
        tied = information[:, places]
        left = np.linalg.solve(np.eye(len(places)) + std**2 * tied[places], adjoint(tied))
        information = information - std**2 * tied @ left
        information[places], information[:, places] = left, adjoint(left)  # the same, without the cancellation
        return replace(self, state=InformationState(self.state.mean, information))

    def line_between(self, a: int, b: int) -> int | None:
        found = np.flatnonzero((np.sort(self.ends) == sorted((a, b))).all(axis=1))
        return int(found[0]) if len(found) else None

    def with_line(self, a: int, b: int, ohms: Array, std: float) -> "NetworkParameters":
        """With one more line, open, whose values are `ohms` give or take `std`."""
        old, more = len(self.prior_std), len(ohms)
        information = np.pad(self.state.information, (0, more))
        information[old:, old:] = np.eye(more) / std**2
        return replace(
            self,
            ends=np.r_[self.ends, [[a, b]]],
            closed=np.r_[self.closed, False],
            state=InformationState(np.r_[self.state.mean, ohms], information),
            prior_std=np.r_[self.prior_std, np.full(more, std)],
        )

    def switched(self, line: int) -> "NetworkParameters":
        """With that line opened if it was closed, and closed if it was open."""
        return replace(self, closed=self.closed ^ (np.arange(len(self.closed)) == line))


def prior_information(metering: MeasurementModel, prior_std: Real) -> Array:
    """Independent priors, and the mean gain held at 1: the data cannot tell it from the scale of the impedances."""
    information = np.diag(prior_std**-2.0)
    for start in range(0, metering.width, metering.meters):
        block = slice(start, start + metering.meters)
        information[block, block] += (EXACT_FRACTION * metering.meters) ** -2
    return information

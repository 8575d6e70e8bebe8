"""The regression of voltages on currents with no topology, and with residuals of any covariance.

The supply voltage, unmetered loads and currents that are not of the voltage's instant all act on many voltages at
once. A full covariance allows for each of them without having to know which there are.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.algebra import Cholesky
from monitor.core.arrays import Index, Mask, Real
from monitor.core.thresholds import MAX_ALTERNATIONS
from monitor.estimation.noise import RESOLUTION
from monitor.measurement.timing.rows import absences

MAX_IMPUTED = 24
"""The values of one row that are imputed together. Any more keep their priors, which bounds the time."""
MISSING_VOLTAGE_FRACTION = 0.1
"""With this much of its interval unread, a voltage is known better from its neighbours'."""
UNKNOWN_VOLTAGE_RATIO = 30
"""The prior deviation of a voltage that was not read, over that of all: it leaves the value to its neighbours."""
SPIKE_SIGMA = 10
SPIKE_FRACTION = 0.015
"""A voltage is a bad reading if it is so many robust deviations from what all other readings imply, and this fraction.
A home's own load, between two readings of its power, gives less."""


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`volts = −amps·slopesᵀ + noise`, both about their means."""

    slopes: Real
    """Shape (voltages, currents)."""
    covariance: Real
    """Of the noise."""

    @classmethod
    def of(cls, rows: Real, voltages: int) -> "LinearModel":
        """By least squares, on rows of so many voltages and then the currents."""
        return cls.of_moments(rows.T @ rows, len(rows), voltages)

    @classmethod
    def of_moments(cls, moments: Real, count: int, voltages: int) -> "LinearModel":
        """With too few rows for a full covariance, part of it is the voltages' own variance."""
        own, cross = moments[:voltages, :voltages], moments[voltages:, :voltages]
        slopes = -(regularised_inverse(moments[voltages:, voltages:]) @ cross).T
        left, dof = own + slopes @ cross, max(count - len(cross), 1)
        lacking = max(1 - dof / (1.5 * voltages), 0)
        floor = RESOLUTION * (own.trace() or 1) / voltages + lacking * left.diagonal()
        return cls(slopes, ((left + left.T) / 2 + np.diag(floor)) / dof)

    @cached_property
    def weights(self) -> Real:
        """The covariance's inverse."""
        return Cholesky(self.covariance).inverse()

    @cached_property
    def constraints(self) -> Real:
        """Shape (voltages, columns): whitened, on rows of voltages and then currents."""
        return Cholesky(self.covariance).whiten(np.c_[np.eye(len(self.slopes)), self.slopes])


def regularised_inverse(gram: Real) -> Real:
    """Of the currents' moments, with a ridge so weak that it only settles a current that never flows."""
    return Cholesky(gram + RESOLUTION * (gram.trace() or 1) / len(gram) * np.eye(len(gram))).inverse()


def imputed(constraints: Real, rows: Real, variance: Real) -> tuple[Real, Real]:
    """The rows with each value that has a `variance` at its conditional mean, and the errors' summed covariance."""
    width, counts = rows.shape[1], np.minimum(np.count_nonzero(variance, axis=1), MAX_IMPUTED)
    information, rows, unsure = constraints.T @ constraints, rows.copy(), np.zeros(width**2)
    sizes = -(-counts // 3) * 3
    for size in np.unique(sizes[counts > 0]):  # Rows with about as many gaps are solved as one stack.
        at = np.flatnonzero(sizes == size)
        columns = np.argsort(-variance[at], axis=1, kind="stable")[:, :size]
        spread = np.sqrt(np.take_along_axis(variance[at], columns, axis=1))
        both = spread[:, :, None] * spread[:, None]
        posterior = both * np.linalg.inv(
            both * information[columns[:, :, None], columns[:, None]] + np.eye(both.shape[1])
        )
        gradient = np.take_along_axis(rows[at] @ information, columns, axis=1)
        rows[at[:, None], columns] -= (posterior @ gradient[..., None])[..., 0]
        unsure += np.bincount((width * columns[:, :, None] + columns[:, None]).ravel(), posterior.ravel(), width**2)
    return rows, unsure.reshape(width, width)


def gap_variance(missing: Real, current_variance: Real, unknown_v: float) -> Real:
    """The prior variance of each value, from the fraction of its interval that was not read."""
    voltages, currents = np.split(missing, [missing.shape[1] - len(current_variance)], axis=1)
    return np.hstack([(voltages > MISSING_VOLTAGE_FRACTION) * unknown_v**2, currents**2 * current_variance])


@dataclass(frozen=True, eq=False)
class Completed:
    """Rows about their means, with gaps and spikes imputed by expectation maximisation."""

    rows: Real
    means: Real
    unsure: Real
    """The summed covariance of the imputed values' errors."""
    gaps: Real
    """For each voltage, the fraction that was imputed."""
    absent: Real
    """For each current, the fraction that was imputed with no reading near it."""
    unread: Real
    """For each current, the fraction of the time that no reading covers."""
    model: LinearModel

    @classmethod
    def of(cls, rows: Real, missing: Real, voltages: int, start: LinearModel | None = None) -> "Completed":
        """From rows of voltages and then currents, with the fraction of each value that was `missing`.

        It starts from the rows in which no meter is absent, since an iteration moves an absent one's slopes slowly.
        """
        absent = absences(missing)
        whole = ~absent.any(axis=1)
        whole |= whole.sum() <= rows.shape[1]
        rows = rows - (means := rows[whole].mean(axis=0))
        unknown_v = UNKNOWN_VOLTAGE_RATIO * float(rows[:, :voltages].std())
        variance = gap_variance(missing, np.mean(np.diff(rows[whole, voltages:], axis=0) ** 2, axis=0), unknown_v)
        read = variance[:, :voltages] == 0
        level = (rows[:, :voltages] * read).sum(axis=1) / np.maximum(read.sum(axis=1), 1)
        rows[:, :voltages] = np.where(read, rows[:, :voltages], level[:, None])
        gaps, flowing = variance[:, :voltages] > 0, np.ptp(rows[:, voltages:], axis=0) > 0
        # A row with no current in it, as at either end of readings that have been shifted, says nothing of a slope.
        blind = (missing[:, voltages:][:, flowing] > MISSING_VOLTAGE_FRACTION).all(axis=1) & flowing.any()
        rows[blind] = variance[blind] = 0
        if start is None:
            start = LinearModel.of(rows[whole], voltages)
            start = LinearModel.of(imputed(start.constraints, rows[whole], variance[whole])[0], voltages)
        filled, unsure = imputed(start.constraints, rows, variance)
        for _ in range(MAX_ALTERNATIONS):
            at, column = _spikes(start, filled, variance[:, :voltages] == 0, SPIKE_FRACTION * means[:voltages])
            if not len(at):
                break
            variance[at, column] = unknown_v**2
            filled[at], more = imputed(start.constraints, rows[at], variance[at])
            unsure, start = unsure + more, LinearModel.of(filled[whole], voltages)
        filled = filled - (shift := filled.mean(axis=0))
        model = LinearModel.of_moments(filled.T @ filled + unsure, len(rows), voltages)
        gaps, unread = (gaps | (variance[:, :voltages] > 0)).mean(axis=0), missing[:, voltages:].mean(axis=0)
        return cls(filled, means + shift, unsure, gaps, absent[:, voltages:].mean(axis=0), unread, model)

    def scaled(self, factors: Real) -> "Completed":
        """With each column multiplied by its factor, which is 1 for the voltages."""
        model = replace(self.model, slopes=self.model.slopes / factors[len(self.gaps) :])
        unsure = self.unsure * np.outer(factors, factors)
        return replace(self, rows=self.rows * factors, means=self.means * factors, unsure=unsure, model=model)


def _spikes(model: LinearModel, rows: Real, read: Mask, least_v: Real) -> tuple[Index, Index]:
    """Row and column of each row's largest normalised residual, where it stands far out of its column."""
    volts = (
        abs(rows @ (model.constraints.T @ model.constraints[:, : len(model.slopes)])) * read / model.weights.diagonal()
    )
    usual = np.quantile(volts, 0.95, axis=0) / 2  # Loads give heavy tails, which a median would take for spikes.
    scores = volts / np.where(usual > 0, usual, np.inf)
    at, column = np.arange(len(rows)), scores.argmax(axis=1)
    bad = (scores[at, column] > SPIKE_SIGMA) & (volts[at, column] > least_v[column])
    return at[bad], column[bad]

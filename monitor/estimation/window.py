"""The moments that the next model will rest on, and how they outlast a meter that joins or leaves."""

from dataclasses import dataclass

import numpy as np

from monitor.core.algebra import Cholesky, adjoint, sum_squares
from monitor.core.arrays import Array, Index
from monitor.core.clock import DAY_S, YEAR_S
from monitor.estimation.imputation import ImputedSample
from monitor.estimation.moments import Moments, RollingCovariance
from monitor.estimation.regression import min_rows, solve
from monitor.measurement.model import VOLTAGE_BAND_PU, MeasurementModel

WINDOW_SNAPSHOTS = 20_000
"""Enough that the instruments' fixed errors, not their noise, limit the impedances."""


def window_length(period_s: float) -> float:
    """In snapshots: at least a day, for a whole cycle of load, and at most a year."""
    return min(max(WINDOW_SNAPSHOTS, DAY_S / period_s), YEAR_S / period_s)


@dataclass(frozen=True, eq=False)
class CarriedMoments:
    """The moments of the same grid's centred rows, under the measurement model of an earlier set of meters."""

    metering: MeasurementModel
    moments: Moments

    def remapped(self, new: MeasurementModel, recent: Moments) -> Moments | None:
        """As they would be under a new measurement model, or None if the two are too unlike.

        A meter that left is taken out as if it had drawn nothing. One that joined is a gap in every old row, imputed
        by the regression on the `recent` moments, and discounted as any imputation is.
        """
        old, moments = self.metering, self.moments
        alike = all(getattr(old, key) == getattr(new, key) for key in ("kind", "reactive", "root_name", "three_phase"))
        if not alike or min(recent.count, moments.count) < min_rows(new):
            return None
        sources, targets, scales = _shared_columns(old, new)
        copying = np.zeros((old.width, new.width), scales.dtype)
        copying[sources, targets] = scales
        copying = self._without(np.setdiff1d(np.arange(old.width), sources)) @ copying
        imputing, covariance = _imputing(new, recent, np.setdiff1d(np.arange(new.width), targets))
        mapping = new.centred(old.uncentred(np.eye(old.width + 1)) @ copying @ imputing)
        imputed = moments.count * np.pad(covariance, (0, 1))
        if moments.imputation_cov.any():
            imputed = imputed + np.pad(copying.T @ moments.imputation_cov[:-1, :-1] @ copying.conj(), (0, 1))
        gram, step_gram = (adjoint(mapping) @ matrix @ mapping for matrix in (moments.gram, moments.step_gram))
        return Moments(moments.count, gram, step_gram, imputed)

    def _without(self, gone: Index) -> Array:
        """The map that undoes these columns' effect on the others."""
        old, mapping = self.metering, np.eye(self.metering.width, dtype=self.moments.gram.dtype)
        if len(currents := gone[gone >= old.meters]):
            found = solve(old, old.uncentred(self.moments.rows()), self.moments.count)
            mapping[currents, : old.meters] = found.slopes[:, currents].T
            same_sum = -old.unmetered(np.eye(old.width))[currents]
            mapping[np.ix_(currents, old.head_columns)] = same_sum[:, old.head_columns - old.meters]
        return mapping


@dataclass
class Window:
    metering: MeasurementModel
    covariance: RollingCovariance
    """Of the centred rows since the last change of the grid, or of its meters."""
    carried: CarriedMoments | None = None
    remapped: Moments | None = None
    """The rows from before the meters changed: as they were, and as the last job remapped them."""
    count_before_change: int = 0
    """How many rows the model had learned from when the grid last changed."""

    @property
    def count(self) -> int:
        return self.covariance.count + (self.remapped.count if self.remapped else 0)

    @property
    def length(self) -> float:
        return self.covariance.window

    def add(self, imputed: ImputedSample) -> None:
        self.covariance.add(self.metering.centred(imputed.row), imputed.imputation)
        if self.carried and self.covariance.count >= self.length:
            self.carried = self.remapped = None

    def moments(self) -> Moments:
        """Of its own rows, without those that were carried over."""
        return self.covariance.moments()

    def restart(self) -> None:
        """Drop all rows, since the grid has changed."""
        self.count_before_change = max(self.count_before_change, self.count)
        self.covariance, self.carried, self.remapped = RollingCovariance(self.length), None, None

    def refitted(self, remapped: Moments | None) -> None:
        """A new model rests on these rows alone."""
        self.count_before_change, self.remapped = 0, remapped

    def export_moments(self) -> CarriedMoments:
        return CarriedMoments(self.metering, self.moments() + self.remapped if self.remapped else self.moments())


def _shared_columns(old: MeasurementModel, new: MeasurementModel) -> tuple[Index, Index, Array]:
    """The columns of the meters that both have, in each, and the factor from the one's scale to the other's."""
    before, after = (
        {(x.buses[bus], label): meter for meter, (bus, label) in enumerate(zip(x.meter_bus, x.labels, strict=True))}
        for x in (old, new)
    )
    was, now = np.array([(meter, after[key]) for key, meter in before.items() if key in after]).reshape(-1, 2).T
    ratio, blocks = new.rescaling(old, old.ratios[was] / new.ratios[now]), np.arange(1 + new.current_parts)[:, None]
    scale = np.concatenate([ratio, *[1 / ratio.conj()] * new.current_parts])
    return (was + blocks * old.meters).ravel(), (now + blocks * new.meters).ravel(), scale


def _imputing(metering: MeasurementModel, recent: Moments, gaps: Index) -> tuple[Array, Array]:
    """The map that imputes these columns of a row from the others, and the covariance of what it imputes."""
    rows = metering.uncentred(recent.rows())
    mapping, whole = np.eye(metering.width, dtype=rows.dtype), np.zeros((metering.width,) * 2, rows.dtype)
    if len(gaps):
        constraints, is_voltage = solve(metering, rows, recent.count).residual_test.constraints, gaps < metering.meters
        seen = np.setdiff1d(np.arange(metering.meters), gaps)
        mapping[np.ix_(seen, gaps[is_voltage])] = 1 / len(seen)
        drawn = sum_squares(rows[:, gaps], 0) / recent.count  # it may have drawn nothing then, or as much as now
        prior = np.where(is_voltage, (VOLTAGE_BAND_PU * metering.volts) ** 2, drawn)
        signatures = constraints[:, gaps]
        covariance = Cholesky(adjoint(signatures) @ signatures + np.diag(1 / (prior + 1e-12))).inverse()
        mapping[:, gaps] -= mapping @ (covariance @ adjoint(signatures) @ constraints).T
        whole[np.ix_(gaps, gaps)] = covariance
    return mapping, whole

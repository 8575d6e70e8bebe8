"""A history of smart meters' readings as a tree is learned from it: on its time base, with the phases and signs."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot
from typing import NamedTuple

import numpy as np
from scipy import sparse

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Mask, Real
from monitor.core.clock import DAY_S
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Channel
from monitor.core.thresholds import MIN_DOF, OVERWHELMING_CHI2, POOR_FIT_RATIO, chance_limit
from monitor.estimation.meters.clocks import ALIASED_PERIODS, Aligned, aligned
from monitor.estimation.meters.slopes import UNIT_RATIO, Slopes, imbalances, load_factors, voltage_driven
from monitor.estimation.meters.spectrum import Spectrum
from monitor.estimation.moments import Moments
from monitor.estimation.regression import min_rows
from monitor.measurement.channels import UnusableError
from monitor.measurement.model import MeasurementModel
from monitor.measurement.timing.history import History
from monitor.measurement.timing.rows import metering_of
from monitor.measurement.timing.timebase import TimeBase
from monitor.topology.phases import with_phases
from monitor.topology.radial.estimate import Approximation, RadialEstimate
from monitor.topology.records import letters
from monitor.topology.unmetered import REACTIVE_BIAS_FRACTION

MAX_FACTORS = 3
LOADS_PER_FACTOR = 5
"""Loads share a daily rhythm, the sun and little else; and each factor costs as much as one load tells."""
MIN_UNMETERED_FRACTION = 0.05
"""Of the head meter's variation. Losses and the meters' errors leave less unaccounted for."""
GAP_ERROR_RATIO = 2
"""The variance of a current less its value at another time, over its own, is no more than this."""
ALIASING_BIAS_FRACTION = 0.05
"""Of an impedance, from households' loads that are read half a period before the voltage. It halves with the band."""
CLEAR_SIGNAL_RATIO = 3
"""Of the drops' variance to the noise's. With less, the meters' own noise would hide whatever else there is."""


class Choice(NamedTuple):
    """How often the band of frequencies is halved, and how many of the loads' common factors are left out."""

    halvings: int
    factors: int


class Previous(NamedTuple):
    """What a reconstruction starts from."""

    estimate: RadialEstimate
    time_base: TimeBase
    choice: Choice
    set_aside: tuple[str, ...] = ()
    """The buses that stay in the model, though their latest readings are left out."""


@dataclass(frozen=True, eq=False)
class MeterData:
    """A history on its time base, with each meter's phase and sign."""

    channels: tuple[Channel, ...]
    metering: MeasurementModel
    aligned: Aligned
    spectrum: Spectrum
    unsure_phases: Mask
    corrections: Real
    """What each meter's current has been multiplied by, to mend its sign and its unit."""

    @classmethod
    def of(cls, history: History, options: Options, model: Model, previous: Previous | None = None) -> "MeterData":
        """The phases keep the letters of the records, or of the `model`. Raises UnusableError."""
        time_base = TimeBase.as_stamped(history)
        time_base = time_base.following(previous.time_base) if previous else time_base
        intervals = time_base.intervals(history)
        metering = metering_of(
            history, intervals, 4 * len(history.channels) + MIN_DOF, options, previous.set_aside if previous else ()
        )
        if len(intervals.ends_s) < MIN_DOF:
            raise UnusableError(f"Too little data: a first model needs {min_rows(metering)} intervals.")
        timed, ones = aligned(_comparable(metering), history, time_base, intervals), np.ones(metering.meters)
        data = cls(history.channels, metering, timed, Spectrum.of(timed.completed), ones == 0, ones)
        if ((factors := data._likely_corrections()) != 1).any():
            data = data._corrected(factors)
        if not metering.three_phase:
            return data
        before = letters(model, options.meters)
        metering, unsure = with_phases(data.metering, data._moments(data.first_choice.halvings), before)
        return replace(data, metering=_comparable(metering), unsure_phases=unsure)

    @property
    def first_choice(self) -> Choice:
        """A cautious one, on which the first tree is found."""
        loads = int(np.count_nonzero(self.metering.meter_bus != self.metering.root))
        halvings = 0 if self.aligned.time_base.synchronous else min(2, self.most_halvings)
        return Choice(halvings, min(MAX_FACTORS, loads // LOADS_PER_FACTOR, (len(self.metering.buses) - 1) // 3))

    @cached_property
    def most_halvings(self) -> int:
        """That leave enough rows for the residuals' full covariance."""
        needed = min_rows(self.metering) + 3 * self.metering.meters
        return sum(self.spectrum.count(halvings) >= needed for halvings in range(1, len(self.spectrum.counts)))

    @cached_property
    def imbalance(self) -> float:
        """Of the head meter's variation in active current, the part that no other meter has; 0 without one.

        It comes of unmetered load, of lost readings, and of readings that are not of the same intervals.
        """
        metering, moments = self.metering, self.spectrum.moments.sum(axis=0)
        if not len(heads := metering.head_columns[metering.head_columns < 2 * metering.meters]):
            return 0
        left = imbalances(metering)[:, : len(heads)]
        return float(np.sqrt(np.trace(left.T @ moments @ left) / (moments.diagonal()[heads].sum() or np.inf)))

    @cached_property
    def unmetered_share(self) -> float:
        """Of the head meter's active current, the part that no meter reports; negative if the meters report more.

        What was not read of a current, or read for other intervals, may account for as much of the imbalance's variance
        as it has itself. It adds nothing to the imbalance's mean.
        """
        if self.imbalance <= MIN_UNMETERED_FRACTION:
            return 0
        metering, completed, time_base = self.metering, self.aligned.completed, self.aligned.time_base
        active, count = slice(metering.meters, 2 * metering.meters), len(completed.rows)
        heads = metering.head_columns[metering.head_columns < active.stop]
        left, moments = imbalances(metering)[:, : len(heads)], self.spectrum.moments.sum(axis=0) / count
        doubtful = np.maximum(completed.unread[: metering.meters], abs(metering.current_map) @ time_base.interpolated)
        by_gaps = GAP_ERROR_RATIO * doubtful @ moments.diagonal()[active]
        variance, means = np.trace(left.T @ moments @ left), completed.means @ left
        if variance < by_gaps and sum_squares(means) < OVERWHELMING_CHI2 * variance / count:
            return 0
        supplied = moments.diagonal()[heads].sum() + sum_squares(completed.means[heads])
        share = np.sqrt((max(variance - by_gaps, 0) + sum_squares(means)) / supplied)
        return float(np.copysign(share, means.sum())) if share > MIN_UNMETERED_FRACTION else 0

    @property
    def least_halvings(self) -> int:
        """The highest octave of a power that is interpolated is mostly aliased, which biases all impedances alike."""
        return min(int(self.aligned.time_base.misalignment > ALIASED_PERIODS), self.most_halvings)

    def approximation(self, choice: Choice) -> Approximation:
        completed, metering = self.aligned.completed, self.metering
        aliasing = ALIASING_BIAS_FRACTION * self.aligned.time_base.misalignment / 2**choice.halvings
        linearisation = metering.linearisation_error(completed.rows + completed.means, lossy=True)
        return Approximation(linearisation, hypot(aliasing, REACTIVE_BIAS_FRACTION * metering.lacks_reactive))

    @property
    def noise_memory(self) -> float:
        """The residuals' correlation from one interval to the next."""
        residuals = self.aligned.completed.rows @ self.aligned.completed.model.constraints.T
        return max(float(np.vdot(residuals[1:], residuals[:-1]) / (np.vdot(residuals, residuals) or 1)), 0)

    @property
    def shows_lines(self) -> bool:
        """Whether the currents explain more of the voltage differences than chance would."""
        if not self._loads_vary:
            return False
        slopes = self.slopes(Choice(0, 0), balance=False)
        fitted = sum_squares(slopes.whitening(self.metering.contrasts) @ slopes.values @ slopes.currents.T)
        return bool(fitted > chance_limit(len(self.metering.contrasts) * len(slopes.currents)) and len(slopes.currents))

    @property
    def as_in_a_laboratory(self) -> bool:
        """Whether all readings are of one instant, all load is metered, and nothing but each meter's noise is left.

        That takes half a day to show, since the loads of a night hardly move between two readings.
        """
        if np.ptp(self.aligned.ends_s) < DAY_S / 2:
            return False
        if not self.aligned.time_base.synchronous or self.imbalance > MIN_UNMETERED_FRACTION:
            return False
        slopes = self.slopes(Choice(0, 0))
        independent = 1 + slopes.shared_excess.mean() < POOR_FIT_RATIO
        return bool(independent and slopes.explained() > CLEAR_SIGNAL_RATIO and (self.corrections == 1).all())

    def slopes(self, choice: Choice, *, balance: bool = True) -> Slopes:
        """With `balance`, the current that the head meter has and no other may act on the voltages in any way."""
        metering, completed, moments = self.metering, self.aligned.completed, self.spectrum.weighted(choice.halvings)
        nuisance = load_factors(metering, moments, choice.factors)
        if self._loads_vary:
            nuisance = np.c_[nuisance, voltage_driven(metering, moments, completed.means)]
        if balance and self.imbalance > MIN_UNMETERED_FRACTION:
            nuisance = np.c_[nuisance, imbalances(metering)]
        return Slopes.of(
            metering, moments, self.spectrum.count(choice.halvings), nuisance, completed.gaps, completed.absent
        )

    @cached_property
    def _loads_vary(self) -> bool:
        """Whether any current varies by more than that of a constant power does with its voltage."""
        variance, means = self.spectrum.moments.sum(axis=0).diagonal(), self.aligned.completed.means
        by_voltage = (variance / means.clip(1) ** 2)[: self.metering.meters].max() * means**2
        return bool((variance > POOR_FIT_RATIO * by_voltage)[self.metering.load_columns].any())

    def _moments(self, halvings: int) -> Moments:
        """With the mean voltages put back, as the moments of rows that were read."""
        metering, count = self.metering, self.spectrum.count(halvings)
        means = self.aligned.completed.means * (np.arange(metering.width) < metering.meters)
        centring = metering.centred(np.eye(metering.width))
        gram = centring.T @ (self.spectrum.weighted(halvings) + count * np.outer(means, means)) @ centring
        return Moments(count, gram, gram, np.zeros(()))

    def _likely_corrections(self) -> Real:
        """No voltage difference shows the head meter's unit, but it cannot carry a small part of what it supplies."""
        factors = self.slopes(Choice(self.first_choice.halvings, 0), balance=False).corrections()
        at_root, meters = self.metering.meter_bus == self.metering.root, self.metering.meters
        variance = self.spectrum.moments.sum(axis=0).diagonal()[meters : 2 * meters] * factors**2
        if 0 < UNIT_RATIO * variance[at_root].sum() < np.median(variance[~at_root]) and self.metering.head_metered:
            factors[at_root] = UNIT_RATIO
        return factors

    def _corrected(self, factors: Real) -> "MeterData":
        metering, completed = self.metering, self.aligned.completed
        metering = replace(metering, current_map=sparse.csr_array(sparse.diags_array(factors) @ metering.current_map))
        completed = completed.scaled(np.r_[np.ones(metering.meters), np.tile(factors, metering.current_parts)])
        timed, spectrum = replace(self.aligned, completed=completed), Spectrum.of(completed)
        return replace(self, metering=metering, aligned=timed, spectrum=spectrum, corrections=factors)


def _comparable(metering: MeasurementModel) -> MeasurementModel:
    if len(metering.phase_members) == metering.meters:
        raise UnusableError("Lines show only between meters on the same phase, and no two were found to share one.")
    return metering

"""From a history of smart meters' readings to a model: the time base, the phases, the rows to use, and the tree."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Mask
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import PHASES, Channel
from monitor.core.thresholds import MIN_DOF, NOISE_TOLERANCE_FRACTION, POOR_FIT_RATIO, chance_limit
from monitor.estimation.meters.clocks import Aligned, aligned
from monitor.estimation.meters.slopes import Slopes, imbalances, load_factors
from monitor.estimation.meters.spectrum import Spectrum
from monitor.estimation.moments import Moments
from monitor.estimation.regression import min_rows
from monitor.measurement.model import MeasurementModel
from monitor.measurement.timing.history import History
from monitor.measurement.timing.rows import metering_of
from monitor.measurement.timing.timebase import TimeBase
from monitor.topology.phases import with_phases
from monitor.topology.radial.estimate import RadialEstimate
from monitor.topology.radial.fit import TreeFit
from monitor.topology.radial.problem import Problem
from monitor.topology.radial.search import Found, best_tree, settled
from monitor.topology.radial.start import first_trees
from monitor.topology.radial.tree import Tree

MAX_FACTORS = 3
LOADS_PER_FACTOR = 5
"""Loads share a daily rhythm, the sun and little else; and each factor costs as much as one load tells."""
MIN_UNMETERED_FRACTION = 0.05
"""Of the head meter's variation. Losses and the meters' errors leave less unaccounted for."""
CLEAR_SIGNAL_RATIO = 10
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
    reversed_meters: Mask

    @classmethod
    def of(cls, history: History, options: Options, model: Model, previous: Previous | None = None) -> "MeterData":
        """The phases keep the letters that the `model` has. Raises UnusableError."""
        time_base = TimeBase.as_stamped(history)
        time_base = time_base.following(previous.time_base) if previous else time_base
        intervals = time_base.intervals(history)
        metering = metering_of(
            history, intervals, 4 * len(history.channels) + MIN_DOF, options, previous.set_aside if previous else ()
        )
        timed, none = aligned(metering, history, time_base, intervals), np.zeros(metering.meters, bool)
        data = cls(history.channels, metering, timed, Spectrum.of(timed.completed), none, none)
        if (backwards := data.slopes(Choice(data.first_choice.halvings, 0), balance=False).reversed_meters()).any():
            data = data._reversing(backwards)
        if not metering.three_phase:
            return data
        before = {bus.id: PHASES.index(bus.phase) for bus in model.buses if bus.phase}
        metering, unsure = with_phases(data.metering, data._moments(data.first_choice.halvings), before)
        return replace(data, metering=metering, unsure_phases=unsure)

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
    def unmetered_share(self) -> float:
        """Of the head meter's variation in active current, the part that no other meter has; 0 without one."""
        metering, moments = self.metering, self.spectrum.moments.sum(axis=0)
        if not len(heads := metering.head_columns[metering.head_columns < 2 * metering.meters]):
            return 0
        left = imbalances(metering)[:, : len(heads)]
        return float(np.sqrt(np.trace(left.T @ moments @ left) / (moments.diagonal()[heads].sum() or np.inf)))

    @property
    def noise_memory(self) -> float:
        """The residuals' correlation from one interval to the next."""
        residuals = self.aligned.completed.rows @ self.aligned.completed.model.constraints.T
        return max(float(np.vdot(residuals[1:], residuals[:-1]) / (np.vdot(residuals, residuals) or 1)), 0)

    @property
    def shows_lines(self) -> bool:
        """Whether the currents explain more of the voltage differences than chance would."""
        slopes = self.slopes(Choice(0, 0), balance=False)
        fitted = sum_squares(slopes.whitening(self.metering.contrasts) @ slopes.values @ slopes.currents.T)
        return bool(fitted > chance_limit(len(self.metering.contrasts) * len(slopes.currents)) and len(slopes.currents))

    @property
    def as_in_a_laboratory(self) -> bool:
        """Whether all readings are of one instant, all load is metered, and nothing but each meter's noise is left."""
        if not self.aligned.time_base.synchronous or self.unmetered_share > MIN_UNMETERED_FRACTION:
            return False
        slopes = self.slopes(Choice(0, 0))
        independent = slopes.shared_excess.mean() < POOR_FIT_RATIO - 1 - NOISE_TOLERANCE_FRACTION
        return bool(independent and slopes.explained() > CLEAR_SIGNAL_RATIO and not self.reversed_meters.any())

    def slopes(self, choice: Choice, *, balance: bool = True) -> Slopes:
        """With `balance`, the current that the head meter has and no other may act on the voltages in any way."""
        metering, completed, moments = self.metering, self.aligned.completed, self.spectrum.weighted(choice.halvings)
        nuisance = load_factors(metering, moments, choice.factors)
        if balance and self.unmetered_share > MIN_UNMETERED_FRACTION:
            nuisance = np.c_[nuisance, imbalances(metering)]
        return Slopes.of(
            metering, moments, self.spectrum.count(choice.halvings), nuisance, completed.gaps, completed.absent
        )

    def _moments(self, halvings: int) -> Moments:
        """With the mean voltages put back, as the moments of rows that were read."""
        metering, count = self.metering, self.spectrum.count(halvings)
        means = self.aligned.completed.means * (np.arange(metering.width) < metering.meters)
        centring = metering.centred(np.eye(metering.width))
        gram = centring.T @ (self.spectrum.weighted(halvings) + count * np.outer(means, means)) @ centring
        return Moments(count, gram, gram, np.zeros(()))

    def _reversing(self, backwards: Mask) -> "MeterData":
        metering, completed, signs = self.metering, self.aligned.completed, np.where(backwards, -1.0, 1)
        metering = replace(metering, current_map=sparse.csr_array(sparse.diags_array(signs) @ metering.current_map))
        completed = completed.scaled(np.r_[np.ones(metering.meters), np.tile(signs, metering.current_parts)])
        timed, spectrum = replace(self.aligned, completed=completed), Spectrum.of(completed)
        return replace(self, metering=metering, aligned=timed, spectrum=spectrum, reversed_meters=backwards)


def learn_tree(data: MeterData, model: Model, previous: Previous | None) -> tuple[Found, Choice]:
    """Find a tree, choose with it the rows that say most, and search on those."""
    choice = data.first_choice
    if previous:
        choice = Choice(min(previous.choice.halvings, data.most_halvings), min(previous.choice.factors, choice.factors))
    slopes = data.slopes(choice)
    starts = first_trees(slopes)
    if previous:
        starts = chain([(model.proposer, carried(previous.estimate, data.metering))], starts)
    found = best_tree(Problem.of(slopes), starts)
    fit, choice = _chosen(data, found.fit, choice)
    return replace(found, fit=settled(fit)), choice


def carried(estimate: RadialEstimate, metering: MeasurementModel) -> Tree:
    """Its tree on another set of buses. Those that it lacks hang on the root."""
    place = {bus: k for k, bus in enumerate(estimate.metering.buses)}
    rows = [place.get(bus, -1) if bus != metering.root_name else -1 for bus in metering.buses]
    return Tree.of_branches(np.pad(estimate.tree.behind, ((0, 1), (0, 0)))[rows], metering.root)


def _chosen(data: MeterData, fit: TreeFit, choice: Choice) -> tuple[TreeFit, Choice]:
    """The neighbouring choice, again and again, while it gives smaller error bars."""
    limits, tried = Choice(data.most_halvings, data.first_choice.factors), {choice}
    for place, step in ((1, -1), (1, 1), (0, -1), (0, 1)):
        while 0 <= choice[place] + step <= limits[place]:
            if (other := Choice(*(value + step * (k == place) for k, value in enumerate(choice)))) in tried:
                break
            tried.add(other)
            trial = fit.on(Problem.of(data.slopes(other)))
            if _log_error(trial, fit) > _log_error(fit, trial):
                break
            fit, choice = trial, other
    return fit, choice


def _log_error(fit: TreeFit, other: TreeFit) -> float:
    """Of the lines that both fits have. A lack of fit counts thrice, since more rows would not average it away."""
    shared = set(other.tree.keys)
    errors = fit.r_std[[key in shared for key in fit.tree.keys]]
    return float(2 * np.log(errors).mean() + 2 * np.log(max(fit.ratio, 1 + NOISE_TOLERANCE_FRACTION / 5)))

"""An area divided: each meter's transformer and phase, with the evidence for both."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import DECISIVE_CHI2, MAX_ALTERNATIONS
from monitor.estimation.area.links import Local
from monitor.estimation.area.secondary import Secondary
from monitor.estimation.area.steps import Steps
from monitor.estimation.area.supply import SUPPLY_SIGNALS, Shared
from monitor.topology.area.phases import Phases, first_guess, phases_of
from monitor.topology.area.prior import Prior
from monitor.topology.area.transformers import NO_COUPLINGS, Groups, couplings, transformers_of

NEGLIGIBLE_WEIGHT = 0.03
"""Of one transformer's meters in the mean voltage. Its current then seems to share less with others than a trunk."""
MAX_FEW_METERS = 150
"""With no more, a phase's mean voltage may be one transformer's, which taking it out would split. Where records keep
the transformers apart, the first pass leaves the phases in."""
MIN_STEPS = 48
"""A meter with fewer is left where the records have it, or out. Chance gives it correlations as a transformer does."""


@dataclass(frozen=True, eq=False)
class Division:
    """Each array has an entry for each channel. Evidence is a chi-square."""

    transformer: Index
    """Its place in `names`, or −1 for a channel that is left out."""
    names: tuple[str, ...]
    transformer_evidence: Real
    phase: Index
    phase_evidence: Real
    group: Index
    """Equal for the meters that are linked, and so on one phase of one transformer."""
    neighbour: Index
    correlation: Real
    """The meter of its group that it is most like, or −1, and the correlation of their voltages."""

    @cached_property
    def members(self) -> list[Index]:
        """Each transformer's channels."""
        order = np.argsort(self.transformer, kind="stable")
        return np.split(order, np.searchsorted(self.transformer[order], np.arange(len(self.names))))[1:]

    @property
    def transformer_certain(self) -> Mask:
        return self.transformer_evidence > DECISIVE_CHI2

    @property
    def phase_certain(self) -> Mask:
        return self.phase_evidence > DECISIVE_CHI2


@dataclass(frozen=True, eq=False)
class Divided:
    """A division, with what it was found from."""

    division: Division
    steps: Steps
    local: Local
    weights: Real
    """Shape (signals, channels): of the supply's voltage, of its phases', and of the trunk's patterns."""
    secondaries: list[Secondary]
    primary: Array
    """Each voltage's steps without the supply's, and without its own transformer's drops."""
    unlike_the_records: bool

    @classmethod
    def of(cls, steps: Steps, prior: Prior, *, three_phase: bool) -> "Divided":
        """With few transformers their own drops are much of the mean voltage, so it is found again without those."""
        guess = first_guess(steps, prior)
        few = len(guess) <= MAX_FEW_METERS and np.mean(steps.has_power & prior.on_record) > 1 / 2
        found = cls._given(steps, steps, guess * (not few), prior, three_phase=three_phase)
        for _ in range(MAX_ALTERNATIONS - 1):
            division, volts = found.division, steps.volts.copy()
            weight = np.bincount(division.transformer + 1, found.weights[0] * steps.has_power).max()
            if weight < NEGLIGIBLE_WEIGHT:
                break
            _add_drops(volts, steps, division, found.secondaries)
            found = cls._given(steps, replace(steps, volts=volts), guess, prior, three_phase=three_phase)
        return found

    @classmethod
    def _given(cls, steps: Steps, source: Steps, guess: Index, prior: Prior, *, three_phase: bool) -> "Divided":
        """The supply and the trunk are taken from the voltages of the `source`."""
        shared = Shared.of(steps, source, guess, prior.transformer)
        local = Local.of(steps.weighted(shared.step_weights), shared.signals * shared.step_weights)
        groups, wholes, outer = Groups.of(local.links(), prior).merged(local)
        coupled = couplings(wholes, groups.group, shared.weights[0], shared.phases) if three_phase else NO_COUPLINGS
        found, heard = transformers_of(groups, outer, coupled, steps.has_power, prior), steps.counts >= MIN_STEPS
        placed = np.isin(prior.bus, prior.bus[heard]) | (prior.transformer >= 0)
        used, transformer = np.unique(np.where(placed, found.transformer, -1), return_inverse=True)
        transformer -= used[0] < 0
        names, size = tuple(found.names[k] for k in used.tolist() if k >= 0), len(transformer)
        group, phases = groups.group, Phases(np.zeros(size, np.intp), np.zeros(size))
        division = Division(
            transformer, names, found.evidence * heard, *phases[:2], group, groups.neighbour, groups.correlation
        )
        secondaries, primary = [Secondary.of(local, meters) for meters in division.members], steps.volts.copy()
        _add_drops(primary, steps, division, secondaries)
        primary = replace(steps, volts=primary).less(shared.signals[:SUPPLY_SIGNALS]) * shared.step_weights
        if three_phase:
            phases = phases_of(local, primary, group, found, prior)
        division = replace(division, phase=phases.phase, phase_evidence=phases.evidence * heard)
        return cls(division, steps, local, shared.weights, secondaries, primary, phases.unlike_the_records)


def _add_drops(volts: Array, steps: Steps, division: Division, secondaries: list[Secondary]) -> None:
    for meters, secondary in zip(division.members, secondaries, strict=True):
        volts[meters] += secondary.drops(steps.currents[meters]) * steps.read[meters]

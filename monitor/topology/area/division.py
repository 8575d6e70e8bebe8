"""An area divided: each meter's transformer and phase, with the evidence for both."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import DECISIVE_CHI2
from monitor.estimation.area.links import Local
from monitor.estimation.area.secondary import Secondary
from monitor.estimation.area.steps import Steps, supply_weights, trunk_factors, with_neighbouring_rows
from monitor.topology.area.phases import Phases, phases_of
from monitor.topology.area.prior import Prior
from monitor.topology.area.transformers import Groups, couplings, transformers_of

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
    """Shape (signals, channels): of the supply's voltage, and then of the trunk's patterns."""
    secondaries: list[Secondary]
    primary: Array
    """Each voltage's steps without the supply's, and without its own transformer's drops."""
    unlike_the_records: bool

    @classmethod
    def of(cls, steps: Steps, prior: Prior, *, three_phase: bool) -> "Divided":
        supply = supply_weights(steps)
        signals = with_neighbouring_rows(steps.mean(supply))
        volts = steps.less(signals)
        factors = trunk_factors(steps, volts, prior.transformer)
        local = Local.of(steps, np.r_[signals, steps.mean(factors, volts)])
        groups = Groups.of(local.links(), prior)
        none = np.zeros(0, np.intp)
        coupled = couplings(local, groups.group, supply) if three_phase else (none, none, none > 0)
        found, heard = transformers_of(groups, coupled, prior), steps.counts >= MIN_STEPS
        placed = np.isin(prior.bus, prior.bus[heard]) | (prior.transformer >= 0)
        used, transformer = np.unique(np.where(placed, found.transformer, -1), return_inverse=True)
        transformer -= used[0] < 0
        names, size = tuple(found.names[k] for k in used.tolist() if k >= 0), len(transformer)
        phases = Phases(np.zeros(size, np.intp), np.zeros(size))
        division = Division(
            transformer, names, found.evidence * heard, *phases[:2], groups.group, groups.neighbour, groups.correlation
        )
        secondaries = [Secondary.of(local, meters) for meters in division.members]
        for meters, secondary in zip(division.members, secondaries, strict=True):
            volts[meters] += secondary.drops(steps.currents[meters]) * steps.read[meters]
        if three_phase:
            phases = phases_of(local, volts, groups.group, found, prior)
        division = replace(division, phase=phases.phase, phase_evidence=phases.evidence * heard)
        return cls(division, steps, local, np.r_[supply[None], factors], secondaries, volts, phases.unlike_the_records)

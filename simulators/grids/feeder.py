"""A feeder as it truly is, what switching does to it, and what meters at some of its buses can know of it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from textwrap import shorten
from typing import NamedTuple, Self

import numpy as np

from monitor.core.arrays import Complex
from monitor.core.errors import InputError
from monitor.core.event import Ends
from monitor.core.reading import PHASES, Phase

NOMINAL_HZ = 50.0


def ends(one: str, other: str) -> Ends:
    """A line's key, the same from either side.

    >>> ends("10", "9")
    ('9', '10')
    """
    return (one, other) if (len(one), one) <= (len(other), other) else (other, one)


@dataclass(frozen=True, init=False)
class Switching:
    """Lines that open and ties that close at one instant."""

    opened: tuple[Ends, ...]
    closed: tuple[Ends, ...]

    def __init__(self, opened: Iterable[Ends] = (), closed: Iterable[Ends] = ()) -> None:
        for name, lines in (("opened", opened), ("closed", closed)):
            object.__setattr__(self, name, tuple(sorted({ends(*line) for line in lines})))

    def undone(self) -> "Switching":
        """The switching back."""
        return Switching(opened=self.closed, closed=self.opened)


@dataclass(frozen=True)
class Rephasing:
    """A single-phase customer is moved to another phase."""

    bus: str
    phase: Phase


Change = Switching | Rephasing


@dataclass(frozen=True, kw_only=True)
class Feeder:
    """A feeder in SI units, with all values for one phase. The first bus is the root, and lines are keyed by `ends`."""

    buses: tuple[str, ...]
    nominal_v: float
    """Phase to neutral."""
    lines: Mapping[Ends, complex]
    """The ohms of each closed line: of a phase with its return, on the lower of its ends' voltage levels.

    A line of no ohms puts two meters on one bus.
    """
    ties: Mapping[Ends, complex] = field(default_factory=dict)
    """The ohms of each open line."""
    peak_va: Mapping[str, complex]
    """The most that each customer draws on a phase. A bus that is left out is a junction."""
    charging_s: Mapping[Ends, float] = field(default_factory=dict)
    """A cable's shunt susceptance in siemens, half of it at either end."""
    ratios: Mapping[str, complex] = field(default_factory=dict)
    """For each bus behind a transformer, its voltage at no load over the root's."""
    capacitors_s: Mapping[str, float] = field(default_factory=dict)
    """The susceptance of a bus's capacitor, whose current is no part of what the bus draws."""
    added_va: Mapping[str, complex] = field(default_factory=dict)
    """What a bus draws on a phase beside its customers' load."""
    supply_ratio: float = 1.0
    """The supply's voltage over its usual one."""
    frequency_hz: float = NOMINAL_HZ
    """The frequency that the ohms and siemens are stated at."""
    three_phase: bool = False
    """Whether each phase is simulated. If not, one stands for all and the fields below are unused."""
    phases: Mapping[str, Phase] = field(default_factory=dict)
    """The phase of each single-phase customer. Other buses have all three."""
    mutual: Mapping[Ends, complex] = field(default_factory=dict)
    """The drop on another phase for an ampere on one, as the mean over the three pairs."""
    skew: Mapping[Ends, float] = field(default_factory=dict)
    """For an untransposed line, the share by which the outer pair's mutual reactance lies below the mean."""

    @property
    def root(self) -> str:
        return self.buses[0]

    @property
    def customers(self) -> tuple[str, ...]:
        return tuple(bus for bus in self.buses if bus in self.peak_va)

    @property
    def conductors(self) -> int:
        """How many columns a bus has in an array of volts, amperes or loads."""
        return len(PHASES) if self.three_phase else 1

    @cached_property
    def places(self) -> dict[str, int]:
        return {bus: place for place, bus in enumerate(self.buses)}

    def column(self, bus: str, phase: Phase | None = None) -> int:
        """Where that phase of the bus is in an array. A single-phase customer is found on its present phase."""
        phase = self.phases.get(bus, phase) if self.three_phase else None
        return self.places[bus] * self.conductors + (PHASES.index(phase) if phase else 0)

    def phases_at(self, bus: str) -> tuple[Phase | None, ...]:
        if not self.three_phase:
            return (None,)
        return (self.phases[bus],) if bus in self.phases else PHASES

    def peaks(self) -> Complex:
        """The most that each column draws."""
        return self.spread(self.peak_va)

    def spread(self, values: Mapping[str, complex]) -> Complex:
        """Each bus's value in the columns of its phases, and zero elsewhere."""
        columns = np.zeros(len(self.buses) * self.conductors, complex)
        for bus, value in values.items():
            for phase in self.phases_at(bus):
                columns[self.column(bus, phase)] = value
        return columns

    def impedance(self, line: Ends) -> Complex:
        """A closed line's matrix of self and mutual ohms, as seen from the root's voltage level."""
        matrix = np.full((self.conductors, self.conductors), self.mutual.get(line, 0), complex)
        if self.three_phase:
            matrix.imag *= 1 + self.skew.get(line, 0) * np.array([[0, 0.5, -1], [0.5, 0, 0.5], [-1, 0.5, 0]])
        np.fill_diagonal(matrix, self.lines[line])
        return np.asarray(matrix / min(abs(self.ratios.get(bus, 1)) for bus in line) ** 2)

    def after(self, change: Change) -> Self:
        if isinstance(change, Switching):
            return self.switched(change)
        if change.bus not in self.phases:
            raise InputError(f"cannot move {change.bus} to phase {change.phase}: it is no single-phase customer")
        return replace(self, phases={**self.phases, change.bus: change.phase})

    def switched(self, switching: Switching) -> Self:
        """The feeder after the switching."""
        problems = [
            f"cannot {verb} line {'-'.join(line)}: {self._state(line)}"
            for verb, wanted, operable in (
                ("open", switching.opened, self.lines),
                ("close", switching.closed, self.ties),
            )
            for line in wanted
            if line not in operable
        ]
        if problems:
            raise InputError(*problems)
        lines, ties = dict(self.lines), dict(self.ties)
        ties.update({line: lines.pop(line) for line in switching.opened})
        lines.update({line: ties.pop(line) for line in switching.closed})
        return replace(self, lines=lines, ties=ties)

    def _state(self, line: Ends) -> str:
        if line in self.lines or line in self.ties:
            return f"it is {'closed' if line in self.lines else 'open'} already"
        return f"there is no such line; the open ties are {shorten(', '.join(map('-'.join, self.ties)), 200) or 'none'}"

    def parents(self) -> dict[str, str]:
        """Each supplied bus's neighbour toward the root, nearest first. The root and cut-off buses have none."""
        neighbours = defaultdict(list)
        for one, other in self.lines:
            neighbours[one].append(other)
            neighbours[other].append(one)
        parents: dict[str, str] = {}
        reached = [self.root]
        for bus in reached:
            for neighbour in neighbours[bus]:
                if neighbour != self.root and neighbour not in parents:
                    parents[neighbour] = bus
                    reached.append(neighbour)
        return parents

    def transfers(self) -> list[Switching]:
        """Every way to close one tie and open one line of the loop that it makes, so that no bus loses supply."""
        parents = self.parents()

        def way_to_root(bus: str) -> set[Ends]:
            way = set()
            while bus in parents:
                way.add(ends(bus, parents[bus]))
                bus = parents[bus]
            return way

        return [
            Switching(opened=[line], closed=[tie])
            for tie in self.ties
            if all(bus in parents or bus == self.root for bus in tie)
            for line in sorted(way_to_root(tie[0]) ^ way_to_root(tie[1]))
        ]


class Branch(NamedTuple):
    """Lines in series that have the same meters behind them, and so look like one."""

    ohms: complex
    mutual: complex


def behind(feeder: Feeder, meters: Collection[str]) -> dict[str, frozenset[str]]:
    """For each bus, the meters at it or fed through it."""
    found = {bus: frozenset([bus] if bus in meters else []) for bus in feeder.buses}
    for bus, parent in reversed(feeder.parents().items()):
        found[parent] |= found[bus]
    return found


def branches(feeder: Feeder, meters: Collection[str] | None = None) -> dict[frozenset[str], Branch]:
    """The reduced tree: each branch, by the meters behind it. By default the root and all customers have one.

    Lines of no ohms are left out, and so is the trunk before the first fork if the root has no meter.
    """
    metered = {feeder.root, *feeder.customers} if meters is None else set(meters)
    fed = behind(feeder, metered)
    found: dict[frozenset[str], Branch] = {}
    for bus, parent in feeder.parents().items():
        line = ends(bus, parent)
        if feeder.lines[line] and fed[bus] and fed[bus] != metered:
            ohms, mutual = found.get(fed[bus], (0, 0))
            found[fed[bus]] = Branch(ohms + feeder.lines[line], mutual + feeder.mutual.get(line, 0))
    return found


def moved(feeder: Feeder, switching: Switching) -> frozenset[str]:
    """The customers whose way to the root the switching cuts."""
    supplied = feeder.switched(Switching(opened=switching.opened)).parents()
    return frozenset(feeder.customers).difference(supplied)

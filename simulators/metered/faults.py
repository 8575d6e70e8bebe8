"""What goes wrong in a street, and what the operator should be told of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from monitor.core.arrays import Complex, Real
from monitor.core.errors import InputError
from monitor.core.event import Kind
from monitor.core.reading import Phase
from simulators.grids.feeder import Feeder, Rephasing, Switching, behind, ends


@dataclass(frozen=True)
class StreetFault(ABC):
    bus: str
    day: float = field(kw_only=True)
    """When it begins, in days from the start of the recording. It never ends."""
    name: ClassVar[str]
    kind: ClassVar[Kind]
    """Of the event that tells it."""

    @abstractmethod
    def applied(self, feeder: Feeder) -> Feeder:
        """The feeder with the fault. Raises `InputError` if it cannot happen there."""

    def homes(self, feeder: Feeder) -> frozenset[str]:
        """Those that the event names if they have a meter."""
        return frozenset([self.bus])

    def _parent(self, feeder: Feeder) -> str:
        if (parent := feeder.parents().get(self.bus)) is None:
            raise InputError(f"no line feeds a bus {self.bus}")
        return parent

    def _check_home(self, feeder: Feeder) -> None:
        if self.bus not in feeder.customers:
            raise InputError(f"there is no home {self.bus}")


@dataclass(frozen=True)
class PhaseMove(StreetFault):
    """A home is connected to another phase."""

    phase: Phase
    name = "phase-move"
    kind = "topology_change"

    def applied(self, feeder: Feeder) -> Feeder:
        if feeder.phases.get(self.bus) == self.phase:
            raise InputError(f"{self.bus} is on phase {self.phase} already")
        return feeder.after(Rephasing(self.bus, self.phase))


@dataclass(frozen=True)
class BadJoint(StreetFault):
    """A resistance in series with one home. If others are fed through its bus, they now pass by at a junction."""

    ohms: float = 0.15
    name = "bad-joint"
    kind = "impedance_change"

    def applied(self, feeder: Feeder) -> Feeder:
        self._check_home(feeder)
        if self.bus not in feeder.parents().values():
            service = ends(self._parent(feeder), self.bus)
            return replace(feeder, lines={**feeder.lines, service: feeder.lines[service] + self.ohms})
        junction = f"{self.bus}-joint"
        lines, ties, mutual = (
            {ends(*(junction if bus == self.bus else bus for bus in line)): ohms for line, ohms in group.items()}
            for group in (feeder.lines, feeder.ties, feeder.mutual)
        )
        lines[ends(junction, self.bus)] = complex(self.ohms)
        return replace(feeder, buses=(*feeder.buses, junction), lines=lines, ties=ties, mutual=mutual)


@dataclass(frozen=True)
class FailingNeutral(StreetFault):
    """A resistance in the neutral of the main that feeds the bus, which adds to every own and mutual entry."""

    ohms: float = 0.15
    name = "failing-neutral"
    kind = "neutral_fault"

    def applied(self, feeder: Feeder) -> Feeder:
        if not feeder.three_phase:
            raise InputError("a failing neutral needs three phases")
        main = ends(self._parent(feeder), self.bus)
        lines, mutual = ({**group, main: group.get(main, 0) + self.ohms} for group in (feeder.lines, feeder.mutual))
        return replace(feeder, lines=lines, mutual=mutual)

    def homes(self, feeder: Feeder) -> frozenset[str]:
        return behind(feeder, feeder.peak_va)[self.bus]


@dataclass(frozen=True)
class NewFeed(StreetFault):
    """The line that feeds the bus is opened, and a new cable feeds it from `source`."""

    source: str
    conductor_ohm: complex = 0.025 + 0.009j
    """Of each phase and of the neutral. The default is that of about 120 m."""
    name = "new-feed"
    kind = "topology_change"

    def applied(self, feeder: Feeder) -> Feeder:
        old, new = ends(self._parent(feeder), self.bus), ends(self.source, self.bus)
        if self.source not in feeder.places or new == old or self.source in behind(feeder, feeder.buses)[self.bus]:
            raise InputError(f"{self.bus} cannot get a new feed from {self.source}")
        mutual = {**feeder.mutual, new: self.conductor_ohm} if feeder.three_phase else feeder.mutual
        laid = replace(feeder, ties={**feeder.ties, new: 2 * self.conductor_ohm}, mutual=mutual)
        return laid.switched(Switching(opened=[old], closed=[new]))

    def homes(self, feeder: Feeder) -> frozenset[str]:
        return behind(feeder, feeder.peak_va)[self.bus]


@dataclass(frozen=True)
class Bypass(StreetFault):
    """A home draws so many volt-amperes ahead of its meter, on its first phase."""

    va: complex = 3000 + 0j
    hours: tuple[float, float] = (0, 24)
    """From and until which hour of each day, in UTC. They may enclose midnight, as (18, 6) does."""
    name = "bypass"
    kind = "unmetered_load"

    def applied(self, feeder: Feeder) -> Feeder:
        self._check_home(feeder)
        return feeder

    def drawn_va(self, hours: Real) -> Complex:
        """At these hours of the day."""
        first, last = self.hours
        return np.asarray(self.va * ((hours - first) % 24 < ((last - first) % 24 or 24)), complex)

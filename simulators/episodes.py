"""What lasts from one snapshot to another: gaps in the data, and all that happens to a grid besides switching."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import ceil

from monitor.core.errors import InputError
from monitor.core.event import Ends
from simulators.grids.feeder import Feeder, behind, ends

MAX_RAMP_STEPS = 200
"""The most steps in a ramp, since each costs a new power flow. A drift by a fifth then moves by 0.1 % at a time."""


@dataclass(frozen=True, kw_only=True)
class Episode:
    start: int = 0
    """The number of the first snapshot that shows it."""
    stop: int | None = None
    """That of the first one after it. By default it never ends."""

    def covers(self, number: int) -> bool:
        return self.start <= number and (self.stop is None or number < self.stop)

    def turns(self) -> set[int]:
        """The snapshots in which its effect differs from that in the one before."""
        return {self.start} if self.stop is None else {self.start, self.stop}

    def check(self, feeder: Feeder) -> None:
        """Raises `InputError` if it cannot happen on this feeder."""
        if self.stop is not None and self.stop <= self.start:
            raise InputError(f"it must stop after it starts, not at {self.stop}")


@dataclass(frozen=True)
class AtBus(Episode):
    bus: str

    def check(self, feeder: Feeder) -> None:
        super().check(feeder)
        if self.bus not in feeder.places:
            raise InputError(f"there is no bus {self.bus}")


@dataclass(frozen=True)
class Gap(Episode):
    """No snapshot arrives, while the grid goes on. The later ones keep their numbers and times."""


@dataclass(frozen=True)
class Disturbance(Episode, ABC):
    ramp: int = field(default=1, kw_only=True)
    """How many snapshots it takes to come in full from `start` on, and to go from `stop` on."""

    def strength(self, number: int) -> float:
        """From 0 to 1."""
        return self._risen(number - self.start) - (0 if self.stop is None else self._risen(number - self.stop))

    def turns(self) -> set[int]:
        return {turn + offset for turn in super().turns() for offset in self._steps}

    def check(self, feeder: Feeder) -> None:
        super().check(feeder)
        if self.ramp < 1:
            raise InputError(f"a ramp takes at least 1 snapshot, not {self.ramp}")

    @abstractmethod
    def applied(self, feeder: Feeder, strength: float) -> Feeder: ...

    @property
    def _steps(self) -> range:
        return range(0, self.ramp, ceil(self.ramp / MAX_RAMP_STEPS))

    def _risen(self, elapsed: int) -> float:
        return min(1, max(0, elapsed // self._steps.step + 1) / len(self._steps))


@dataclass(frozen=True)
class ImpedanceChange(Disturbance):
    """One line's resistance and reactance are multiplied by these: at once, or with a `ramp` as a slow drift."""

    line: Ends
    r: float = 1.0
    x: float = 1.0

    def check(self, feeder: Feeder) -> None:
        super().check(feeder)
        if ends(*self.line) not in {*feeder.lines, *feeder.ties}:
            raise InputError(f"there is no line {'-'.join(self.line)}")

    def applied(self, feeder: Feeder, strength: float) -> Feeder:
        line, r, x = ends(*self.line), _partly(self.r, strength), _partly(self.x, strength)
        lines, ties = (
            {**kind, **_scaled({line: kind[line]}, r, x)} if line in kind else kind
            for kind in (feeder.lines, feeder.ties)
        )
        return replace(feeder, lines=lines, ties=ties)


@dataclass(frozen=True)
class LoadStep(AtBus, Disturbance):
    """The bus draws so many more volt-amperes on each of its phases."""

    va: complex

    def applied(self, feeder: Feeder, strength: float) -> Feeder:
        added_va = feeder.added_va.get(self.bus, 0) + strength * self.va
        return replace(feeder, added_va={**feeder.added_va, self.bus: added_va})


@dataclass(frozen=True)
class SupplyStep(Disturbance):
    """The supply's voltage is multiplied by this: about 1.0125 for a tap change, or 0.85 for a short sag."""

    ratio: float

    def applied(self, feeder: Feeder, strength: float) -> Feeder:
        return replace(feeder, supply_ratio=feeder.supply_ratio * _partly(self.ratio, strength))


@dataclass(frozen=True)
class Capacitor(AtBus, Disturbance):
    """A capacitor that the bus's device does not measure is in. It gives `var` a phase at the nominal voltage."""

    var: float

    def applied(self, feeder: Feeder, strength: float) -> Feeder:
        level_v = feeder.nominal_v * abs(feeder.ratios.get(self.bus, 1))
        siemens = feeder.capacitors_s.get(self.bus, 0) + strength * self.var / level_v**2
        return replace(feeder, capacitors_s={**feeder.capacitors_s, self.bus: siemens})


@dataclass(frozen=True)
class RegulatorTap(AtBus, Disturbance):
    """An ideal regulator at the end of the line that feeds the bus multiplies the voltage there and behind it.

    One tap is usually a ratio of 1.00625. The feeder must be radial at that line.
    """

    ratio: float

    def applied(self, feeder: Feeder, strength: float) -> Feeder:
        if (parent := feeder.parents().get(self.bus)) is None:
            return feeder
        zone, ratio = behind(feeder, feeder.buses)[self.bus], _partly(self.ratio, strength)
        ratios = {**feeder.ratios, **{bus: ratio * feeder.ratios.get(bus, 1) for bus in zone}}
        # A feeder states ohms on the lower of a line's levels, but this line stays before the regulator.
        line = ends(parent, self.bus)
        old, new = (min(abs(levels.get(bus, 1)) for bus in line) for levels in (feeder.ratios, ratios))
        lines, mutual = ({**kind, line: kind.get(line, 0) * (new / old) ** 2} for kind in (feeder.lines, feeder.mutual))
        return replace(feeder, ratios=ratios, lines=lines, mutual=mutual)


@dataclass(frozen=True)
class FrequencyExcursion(Disturbance):
    """The frequency is off by so many hertz: reactances and susceptances scale with it, and PMUs' angles turn."""

    hz: float

    def applied(self, feeder: Feeder, strength: float) -> Feeder:
        frequency_hz = feeder.frequency_hz + strength * self.hz
        scale = frequency_hz / feeder.frequency_hz
        return replace(
            feeder,
            frequency_hz=frequency_hz,
            lines=_scaled(feeder.lines, 1, scale),
            ties=_scaled(feeder.ties, 1, scale),
            mutual=_scaled(feeder.mutual, 1, scale),
            charging_s={line: scale * siemens for line, siemens in feeder.charging_s.items()},
            capacitors_s={bus: scale * siemens for bus, siemens in feeder.capacitors_s.items()},
        )


def _partly(factor: float, strength: float) -> float:
    return 1 + strength * (factor - 1)


def _scaled(lines: Mapping[Ends, complex], r: float, x: float) -> dict[Ends, complex]:
    return {line: complex(r * ohms.real, x * ohms.imag) for line, ohms in lines.items()}

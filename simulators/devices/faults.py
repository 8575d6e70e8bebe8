"""The ways in which one bus's device fails, be it a PMU or a smart meter."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from monitor.core.arrays import Real
from monitor.core.reading import FIELDS, IA, IM, VA, VM, Channel, P, Q
from simulators.devices.interface import Measure, Stretch, wrapped
from simulators.episodes import AtBus
from simulators.grids.feeder import NOMINAL_HZ


@dataclass(frozen=True)
class Fault(AtBus, ABC):
    @abstractmethod
    def distort(self, values: Real, last: Real) -> None:
        """Distort the device's values (snapshot × channel × field) in place. It last reported `last`."""


@dataclass(frozen=True)
class ReversedCurrent(Fault):
    """The current transformer is connected the wrong way round."""

    def distort(self, values: Real, last: Real) -> None:
        values[..., IA] = wrapped(values[..., IA] + np.pi)
        values[..., [P, Q]] *= -1


@dataclass(frozen=True)
class ClockOffset(Fault):
    """The device samples so many seconds late, which turns its voltage and its current alike."""

    seconds: float = 100e-6

    def distort(self, values: Real, last: Real) -> None:
        values[..., [VA, IA]] = wrapped(values[..., [VA, IA]] + 2 * np.pi * NOMINAL_HZ * self.seconds)


@dataclass(frozen=True)
class Frozen(Fault):
    """The device repeats its last reading under new times."""

    def distort(self, values: Real, last: Real) -> None:
        np.copyto(values, last, where=~np.isnan(values))


@dataclass(frozen=True)
class GainStep(Fault):
    """The voltage or the current, and with it the power, reads too high by this factor."""

    gain: float = 1.003
    of: Literal["voltage", "current"] = "voltage"

    def distort(self, values: Real, last: Real) -> None:
        values[..., [VM if self.of == "voltage" else IM, P, Q]] *= self.gain


@dataclass(frozen=True)
class UnitStep(GainStep):
    """The device reports kilovolts as volts, or kiloamperes as amperes."""

    gain: float = 1e-3


@dataclass(frozen=True)
class Silence(Fault):
    """Nothing comes from the device."""

    def distort(self, values: Real, last: Real) -> None:
        values[:] = np.nan


def with_faults(measure: Measure, channels: Sequence[Channel], faults: Sequence[Fault]) -> Measure:
    """The same metering with these faults, none of which may start or stop inside a stretch."""
    own = {fault.bus: [k for k, channel in enumerate(channels) if channel.bus == fault.bus] for fault in faults}
    last = np.full((len(channels), len(FIELDS)), np.nan)

    def faulty(stretch: Stretch) -> Real:
        values = measure(stretch)
        for fault in faults:
            if fault.covers(stretch.numbers.start):
                distorted = values[:, own[fault.bus]]
                fault.distort(distorted, last[own[fault.bus]])
                values[:, own[fault.bus]] = distorted
        for k in (k for places in own.values() for k in places):
            if len(heard := np.flatnonzero(~np.isnan(values[:, k]).all(axis=1))):
                last[k] = values[heard[-1], k]
        return values

    return faulty

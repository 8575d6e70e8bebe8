"""What devices make of the true voltages and currents."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from monitor.grid.arrays import Complex, Real
from monitor.grid.reading import FIELDS, IA, IM, VA, VM, Channel
from simulators.feeder import Feeder
from simulators.wander import Wander

Measure = Callable[[Complex, Complex], Real]
"""From successive snapshots' volts and amperes (snapshot × bus) to their values (snapshot × channel × field)."""


class Devices(Protocol):
    """A kind of metering: where it measures, and how well."""

    def channels(self, feeder: Feeder) -> tuple[Channel, ...]: ...

    def install(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Measure: ...


@dataclass(frozen=True, kw_only=True)
class Pmus:
    """A phasor measurement unit at every bus."""

    noise: float = 1e-5
    """The standard deviation of each magnitude, relative to it, and of each angle in radians."""
    current_noise: float | None = None
    """The same for the currents, where it differs from the voltages'."""
    correlation_s: float = 0.0
    """How long the noise takes to forget itself. At 0 it is white."""

    def channels(self, feeder: Feeder) -> tuple[Channel, ...]:
        return tuple(Channel(bus) for bus in feeder.buses)

    def install(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Measure:
        size = len(feeder.buses)
        current_noise = self.noise if self.current_noise is None else self.current_noise
        errors = Wander(4 * size, self.correlation_s, period_s, rng)

        def measure(volts: Complex, amps: Complex) -> Real:
            error = errors.take(len(volts)).reshape(-1, 4, size)
            values = np.full((*volts.shape, len(FIELDS)), np.nan)
            values[..., VM] = np.abs(volts * (1 + self.noise * error[:, 0]))
            values[..., VA] = np.angle(volts) + self.noise * error[:, 1]
            values[..., IM] = np.abs(amps * (1 + current_noise * error[:, 2]))
            values[..., IA] = np.angle(amps) + current_noise * error[:, 3]
            return values

        return measure

"""Smart meters: voltage magnitudes and power, at the customers and perhaps at the feeder's head."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Real
from monitor.core.reading import FIELDS, VM, Channel, P, Q
from simulators.devices.interface import Measure, Stretch
from simulators.grids.feeder import Feeder
from simulators.wander import Wander

USUAL_PERIOD_S = 900.0
AVERAGED_SAMPLES = 5
"""Instants behind an averaged power. In a quarter of an hour they lie as far apart as a kettle runs."""
NOISE_SPREAD = 0.4
"""Of the logarithm of the meters' noise levels: one in ten is over 1.7 times the median."""
POWER_NOISE = 0.002
"""The standard deviation of each power reading, relative to it."""


@dataclass(frozen=True, kw_only=True)
class SmartMeters:
    """A meter at each customer. Three-phase meters always name their phases."""

    step_v: float = 0.1
    """Voltages are rounded to this. At 0 they are not."""
    noise_v: float = 0.02
    """The median meter's standard deviation before rounding. Each has a level of its own."""
    error: float = 0.002
    """The standard deviation of each meter's fixed relative errors, one in voltage and one in power."""
    head: bool = True
    """Whether the root has a meter too."""
    reactive: bool = True
    named_phases: bool = False
    """Whether single-phase meters name their phase. Like a utility's records, the name stays when the phase changes."""
    averaged: bool = False
    """Whether power is the mean of the interval that ends at the voltage's instant."""
    unmetered: Collection[str] = ()
    joins: Mapping[str, int] = field(default_factory=dict)
    """For a meter that comes late, the number of its first snapshot."""
    leaves: Mapping[str, int] = field(default_factory=dict)
    """For a meter that falls silent, the number of the first snapshot without it. Its customer stays."""
    seed: int | None = None
    """Decides the fixed errors and the noise levels, so that several scenarios can have the same meters."""

    @property
    def samples(self) -> int:
        return AVERAGED_SAMPLES if self.averaged else 1

    def channels(self, feeder: Feeder) -> tuple[Channel, ...]:
        buses = [bus for bus in (feeder.root,) * self.head + feeder.customers if bus not in self.unmetered]
        return tuple(
            Channel(bus, phase if self.named_phases or bus not in feeder.phases else None)
            for bus in sorted(buses, key=lambda bus: self.joins.get(bus, 0))
            for phase in feeder.phases_at(bus)
        )

    def install(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Measure:
        channels = self.channels(feeder)
        meter_rng = rng if self.seed is None else np.random.default_rng(self.seed)
        voltage_gain, power_gain = 1 + self.error * meter_rng.standard_normal((2, len(channels)))
        noise_v = self.noise_v * meter_rng.lognormal(0, NOISE_SPREAD, len(channels))
        errors = Wander(3 * len(channels), 0, period_s, rng)
        first = np.array([self.joins.get(channel.bus, 0) for channel in channels])
        stop = np.array([self.leaves.get(channel.bus, np.inf) for channel in channels])

        def measure(stretch: Stretch) -> Real:
            columns = [stretch.feeder.column(bus, phase) for bus, phase, _ in channels]
            volts, amps = stretch.volts[..., columns], stretch.amps[..., columns]
            power = power_gain * (volts * amps.conj()).mean(axis=1)
            error = errors.take(len(volts)).reshape(-1, 3, len(channels))
            magnitude = np.abs(voltage_gain * np.abs(volts[:, -1]) + noise_v * error[:, 0])
            values = np.full((*power.shape, len(FIELDS)), np.nan)
            values[..., VM] = np.round(magnitude / self.step_v) / (1 / self.step_v) if self.step_v else magnitude
            values[..., P] = np.round(power.real * (1 + POWER_NOISE * error[:, 1]))
            if self.reactive:
                values[..., Q] = np.round(power.imag * (1 + POWER_NOISE * error[:, 2]))
            numbers = np.array(stretch.numbers)[:, None]
            values[(numbers < first) | (numbers >= stop)] = np.nan
            return values

        return measure

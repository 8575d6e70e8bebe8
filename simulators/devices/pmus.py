"""Phasor measurement units, and what installed ones get wrong even while they are in order."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.core.arrays import Real
from monitor.core.reading import FIELDS, IA, IM, VA, VM, Channel
from simulators.devices.interface import Measure, Stretch, wrapped
from simulators.grids.feeder import NOMINAL_HZ, Feeder
from simulators.grids.powerflow import line_current
from simulators.wander import Wander

FREQUENCY_S = 300.0
"""The correlation time of the frequency's deviation."""
NOISE_LEVEL_S = 7200.0
"""That of a device's noise level, which follows its temperature and the distortion at its bus."""


@dataclass(frozen=True, kw_only=True)
class FieldErrors:
    """Each is switched off by a zero."""

    voltage_error: float = 1e-3
    current_error: float = 2e-3
    """The standard deviation of each transformer's fixed errors: relative in magnitude, and in radians."""
    frequency_hz: float = 0.02
    """That of the frequency about nominal, with which all angles turn. The reactances do not follow it."""
    lost: float = 1 / 30
    """The chance that a device's reading does not arrive."""
    spikes: float = 1 / 2000
    spike_size: float = 0.02
    """The chance that a voltage's magnitude is off, up or down, and by what share."""
    correlation_snapshots: float = 4.5
    """The noise's correlation time, at the least. At 4.5 successive values correlate by 0.8."""
    noise_spread: float = 0.3
    """The standard deviation of the logarithm of each channel's noise level, which wanders."""

    def install(self, channels: Sequence[Channel], period_s: float, rng: np.random.Generator) -> Callable[[Real], None]:
        """A function that adds these errors to successive values (snapshot × channel × field) in place."""
        ratio_rng, loss_rng, spike_rng = rng.spawn(3)
        frequency = Wander(1, FREQUENCY_S, period_s, rng)
        buses, device = np.unique([bus for bus, _, _ in channels], return_inverse=True)
        # The channels of one bus and phase share a voltage transformer.
        transformer = np.unique([repr(channel[:2]) for channel in channels], return_inverse=True)[1]
        voltage = self.voltage_error * ratio_rng.standard_normal((2, len(channels)))[:, transformer]
        current = self.current_error * ratio_rng.standard_normal((2, len(channels)))
        turned_rad = 0.0

        def add_errors(values: Real) -> None:
            nonlocal turned_rad
            count = len(values)
            angles = turned_rad + np.cumsum(2 * np.pi * period_s * self.frequency_hz * frequency.take(count), axis=0)
            turned_rad = angles[-1, 0] % (2 * np.pi)
            uniform = spike_rng.random((count, len(channels)))
            spike = self.spike_size * (uniform < self.spikes) * np.where(uniform < self.spikes / 2, 1, -1)
            values[..., VM] *= (1 + voltage[0]) * (1 + spike)
            values[..., VA] += voltage[1] + angles
            values[..., IM] *= 1 + current[0]
            values[..., IA] += current[1] + angles
            values[(loss_rng.random((count, len(buses))) < self.lost)[:, device]] = np.nan

        return add_errors


@dataclass(frozen=True, kw_only=True)
class Pmus:
    """Phasor measurement units, with a channel for each phase that the feeder simulates."""

    noise: float = 1e-5
    """The standard deviation of each magnitude, relative to it, and of each angle in radians."""
    current_noise: float | None = None
    """The same for the currents, where it differs from the voltages'."""
    correlation_s: float = 0.0
    """The noise's correlation time. At 0 it is white."""
    at: Collection[str] | None = None
    """The buses that have one. By default all do."""
    flows: bool = False
    """Whether each measures the current on every line and tie at its bus, instead of what the bus draws."""
    field_errors: FieldErrors | None = None
    """What they get wrong beside their noise."""
    battery: bool = True
    """Whether one at a bus without supply goes on and reads zero. If not, it falls silent."""

    @property
    def samples(self) -> int:
        return 1

    def channels(self, feeder: Feeder) -> tuple[Channel, ...]:
        buses = feeder.buses if self.at is None else sorted(self.at, key=feeder.places.__getitem__)
        toward: dict[str, list[str | None]] = {bus: [] if self.flows else [None] for bus in feeder.buses}
        for one, other in (*feeder.lines, *feeder.ties) if self.flows else ():
            toward[one].append(other)
            toward[other].append(one)
        return tuple(Channel(bus, phase, to) for bus in buses for to in toward[bus] for phase in feeder.phases_at(bus))

    def install(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Measure:
        channels = self.channels(feeder)
        current_noise = self.noise if self.current_noise is None else self.current_noise
        field = self.field_errors
        correlation_s = max(self.correlation_s, field.correlation_snapshots * period_s if field else 0)
        errors = Wander(4 * len(channels), correlation_s, period_s, rng)
        levels = Wander(len(channels), NOISE_LEVEL_S, period_s, rng) if field else None
        add_errors = field.install(channels, period_s, rng) if field else None
        turned_rad = 0.0

        def measure(stretch: Stretch) -> Real:
            nonlocal turned_rad
            columns = [stretch.feeder.column(bus, phase) for bus, phase, _ in channels]
            volts, amps = stretch.volts[:, -1, columns], stretch.amps[:, -1, columns]
            for k, (bus, _, to) in enumerate(channels):
                if to is not None:
                    flow = line_current(stretch.feeder, stretch.volts[:, -1], bus, to)
                    amps[:, k] = flow[:, columns[k] % feeder.conductors]
            error = errors.take(len(volts)).reshape(-1, 4, len(channels))
            if field and levels:
                error *= np.exp(field.noise_spread * levels.take(len(volts)))[:, None]
            values = np.full((*volts.shape, len(FIELDS)), np.nan)
            values[..., VM] = np.abs(volts * (1 + self.noise * error[:, 0]))
            values[..., VA] = np.angle(volts) + self.noise * error[:, 1]
            values[..., IM] = np.abs(amps * (1 + current_noise * error[:, 2]))
            values[..., IA] = np.angle(amps) + current_noise * error[:, 3]
            if add_errors:
                add_errors(values)
            slip_rad = 2 * np.pi * (stretch.feeder.frequency_hz - NOMINAL_HZ) * period_s
            turns = turned_rad + slip_rad * np.arange(1, len(volts) + 1)
            values[..., [VA, IA]] = wrapped(values[..., [VA, IA]] + turns[:, None, None])
            turned_rad = wrapped(turns)[-1]
            if not self.battery:
                values[volts == 0] = np.nan
            return values

        return measure

"""What installed PMUs get wrong, even while they are in order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.core.arrays import Real
from monitor.core.reading import IA, IM, VA, VM, Channel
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
    """How long the noise takes to forget itself, at the least. At 4.5 successive values correlate by 0.8."""
    noise_spread: float = 0.3
    """The standard deviation of the logarithm of each channel's noise level, which wanders."""

    def noise_levels(self, width: int, period_s: float, rng: np.random.Generator) -> Callable[[int], Real]:
        """A function that gives the factor on each channel's noise in the next so many snapshots."""
        levels = Wander(width, NOISE_LEVEL_S, period_s, rng)
        return lambda count: np.exp(self.noise_spread * levels.take(count))

    def install(self, channels: Sequence[Channel], period_s: float, rng: np.random.Generator) -> Callable[[Real], None]:
        """A function that spoils successive values (snapshot × channel × field) in place."""
        maker, link, interference = rng.spawn(3)
        frequency = Wander(1, FREQUENCY_S, period_s, rng)
        buses, device = np.unique([bus for bus, _, _ in channels], return_inverse=True)
        # The channels of one bus and phase share a voltage transformer.
        transformer = np.unique([repr(channel[:2]) for channel in channels], return_inverse=True)[1]
        voltage = self.voltage_error * maker.standard_normal((2, len(channels)))[:, transformer]
        current = self.current_error * maker.standard_normal((2, len(channels)))
        turned_rad = 0.0

        def spoil(values: Real) -> None:
            nonlocal turned_rad
            count = len(values)
            angles = turned_rad + np.cumsum(2 * np.pi * period_s * self.frequency_hz * frequency.take(count), axis=0)
            turned_rad = angles[-1, 0] % (2 * np.pi)
            luck = interference.random((count, len(channels)))
            spike = self.spike_size * (luck < self.spikes) * np.where(luck < self.spikes / 2, 1, -1)
            values[..., VM] *= (1 + voltage[0]) * (1 + spike)
            values[..., VA] += voltage[1] + angles
            values[..., IM] *= 1 + current[0]
            values[..., IA] += current[1] + angles
            values[(link.random((count, len(buses))) < self.lost)[:, device]] = np.nan

        return spoil

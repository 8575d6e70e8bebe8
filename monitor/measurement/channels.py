"""From channels to meters: whose voltage is whose, which currents sum to a bus's, and how phases combine."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from monitor.core.arrays import Array, Complex, Mask
from monitor.core.options import Options
from monitor.core.reading import IA, IM, PHASES, VA, VM, Channel, P, Phase

THIRDS = np.exp(2j * np.pi / 3 * np.arange(3))


class UnusableError(Exception):
    """Nothing can be learned from these devices; the message says what is lacking."""


class Inventory(NamedTuple):
    """What each channel has sent so far."""

    channels: Sequence[Channel]
    has: Mask
    """Shape (channels, fields)."""
    absent: Mask
    """The channels that were silent, or too new to count."""
    options: Options

    @property
    def has_phasors(self) -> Mask:
        return np.asarray(self.has[:, [VM, VA, IM, IA]].all(axis=1))

    @property
    def has_power(self) -> Mask:
        return self.has[:, P] | self.has_phasors


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """Each meter's bus and phase, and the weights, shape (meters, channels), that give its voltage and current."""

    meters: list[tuple[str, Phase | None]]
    voltage: Array
    current: Array

    @classmethod
    def of(cls, channels: Sequence[Channel], has_voltage: Mask, has_current: Mask) -> "ChannelMap":
        """A meter for each bus and phase that has a voltage.

        One that does not measure what it draws takes that from the flows on its lines, measured at either end.
        """
        place = {channel: k for k, channel in enumerate(channels) if has_current[k]}
        sources: dict[tuple[str, Phase | None], int] = {}
        for k in sorted(np.flatnonzero(has_voltage).tolist(), key=lambda k: channels[k].to is not None):
            sources.setdefault(channels[k][:2], k)
        meters = {meter: row for row, meter in enumerate(sorted(sources, key=sources.__getitem__))}
        voltage, current = np.zeros((2, len(meters), len(channels)))
        for (bus, phase, to), k in place.items():
            if (bus, phase) in meters and (to is None or Channel(bus, phase) not in place):
                current[meters[bus, phase], k] = 1 if to is None else -1
            if to and (to, phase) in meters and not {Channel(to, phase), Channel(to, phase, bus)} & place.keys():
                current[meters[to, phase], k] = 1
        voltage[list(meters.values()), [sources[meter] for meter in meters]] = 1
        return cls(list(meters), voltage, current)

    @property
    def by_bus(self) -> dict[str, dict[Phase | None, int]]:
        rows: dict[str, dict[Phase | None, int]] = defaultdict(dict)
        for row, (bus, phase) in enumerate(self.meters):
            rows[bus][phase] = row
        return rows

    @property
    def names_phases(self) -> bool:
        """Whether the meters are not all of one phase, by their own account."""
        return len({phase for _, phase in self.meters}) > 1

    @property
    def all_three_phase(self) -> bool:
        return all(rows.keys() >= set(PHASES) for rows in self.by_bus.values())

    def positive_sequence(self, volts: Complex) -> "ChannelMap":
        """Three-phase PMUs as one meter each. `volts` has a column for each of the present meters."""
        weights = np.zeros((len(self.by_bus), len(self.meters)), complex)
        for bus, rows in enumerate(self.by_bus.values()):
            three = [rows[phase] for phase in PHASES]
            # A device wired a, c, b has its supply in the other sequence.
            weights[bus, three] = max(THIRDS, THIRDS.conj(), key=lambda t: np.nansum(abs(volts[:, three] @ t))) / 3
        return ChannelMap([(bus, None) for bus in self.by_bus], weights @ self.voltage, weights @ self.current)

    def one_for_each_bus(self) -> "ChannelMap":
        kept = [next(iter(rows.values())) for rows in self.by_bus.values()]
        return ChannelMap([self.meters[row] for row in kept], self.voltage[kept], self.current[kept])

    def scaled(self, ratio: Array) -> "ChannelMap":
        """As seen through ideal transformers of these ratios, one for each meter."""
        return ChannelMap(self.meters, self.voltage / ratio[:, None], self.current * ratio.conj()[:, None])


def mapped(weights: Array, by_channel: Array) -> Array:
    """From shape (snapshots, channels) to meters, by a sparse product: a gap spoils only the meters that use it."""
    return np.asarray(sparse.csr_array(weights) @ by_channel.T).T


def ever_read(by_snapshot: Array) -> Mask:
    return np.asarray(np.isfinite(by_snapshot).any(axis=0))

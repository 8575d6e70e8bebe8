"""The voltages and powers of a grid's latest snapshots, as they were read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.arrays import Array, Index, Real
from monitor.core.clock import SECOND_NS
from monitor.core.reading import FIELDS, VM, Channel, P, Q, Snapshot
from monitor.measurement.inference import stack
from monitor.measurement.model import VOLTAGE_BAND_PU
from monitor.measurement.quantities import powers
from monitor.measurement.timing.series import Series

KEPT_FIELDS = [VM, P, Q]


@dataclass(frozen=True, eq=False)
class History:
    """Single precision holds a meter's digits, and halves what a checkpoint has to write."""

    channels: tuple[Channel, ...]
    times_ns: Index
    values: Array
    """Shape (snapshots, channels, 3): volts, watts and vars, with NaN where nothing came."""
    offsets_s: Array | None = None
    """Shape (snapshots, channels, 2), as in a snapshot."""

    @classmethod
    def of(cls, snapshots: Sequence[Snapshot]) -> "History":
        fields = stack(snapshots)
        stamped = [(k, snapshot.offsets_s) for k, snapshot in enumerate(snapshots) if snapshot.offsets_s is not None]
        offsets = np.zeros((*fields.shape[:2], 2), np.float32) if stamped else None
        for k, offsets_s in stamped if offsets is not None else ():
            offsets[k, : len(offsets_s)] = offsets_s  # type: ignore[index]
        times_ns = np.array([snapshot.time_ns for snapshot in snapshots], np.int64)
        return cls(
            snapshots[-1].channels, times_ns, np.stack([fields[..., VM], *powers(fields)], 2, dtype="f"), offsets
        )

    @classmethod
    def joined(cls, parts: Sequence["History"]) -> "History":
        """Of successive parts, whose channels only grow at their end."""
        if len(parts) == 1:
            return parts[0]
        channels = max((part.channels for part in parts), key=len)

        def widened(array: Array, filler: float) -> Array:
            more = len(channels) - array.shape[1]
            return np.pad(array, ((0, 0), (0, more), (0, 0)), constant_values=filler) if more else array

        values, offsets = np.concatenate([widened(part.values, np.nan) for part in parts]), None
        if any(part.offsets_s is not None for part in parts):
            each = (np.zeros((len(x), len(channels), 2), "f") if x.offsets_s is None else x.offsets_s for x in parts)
            offsets = np.concatenate([widened(one, 0) for one in each])
        return cls(channels, np.concatenate([part.times_ns for part in parts]), values, offsets)

    def __len__(self) -> int:
        return len(self.times_ns)

    def __getitem__(self, snapshots: slice) -> "History":
        offsets = None if self.offsets_s is None else self.offsets_s[snapshots]
        return History(self.channels, self.times_ns[snapshots], self.values[snapshots], offsets)

    def of_channels(self, places: Index) -> "History":
        offsets = None if self.offsets_s is None else self.offsets_s[:, places]
        return History(tuple(self.channels[k] for k in places.tolist()), self.times_ns, self.values[:, places], offsets)

    @property
    def span_s(self) -> float:
        return float(self.times_ns[-1] - self.times_ns[0]) / SECOND_NS

    def since(self, time_ns: int) -> "History":
        return self[int(np.searchsorted(self.times_ns, time_ns)) :]

    def before(self, time_ns: int) -> "History":
        return self[: int(np.searchsorted(self.times_ns, time_ns))]

    def without(self, bus: str, from_ns: int, until_ns: int) -> "History":
        """With no readings of that bus between these times."""
        values, snapshots = self.values.copy(), slice(*np.searchsorted(self.times_ns, [from_ns, until_ns]))
        values[snapshots, [channel.bus == bus for channel in self.channels]] = np.nan
        return replace(self, values=values)

    def snapshots(self) -> Iterator[Snapshot]:
        for k, time_ns in enumerate(self.times_ns.tolist()):
            values = np.full((len(self.channels), len(FIELDS)), np.nan)
            values[:, KEPT_FIELDS] = self.values[k]
            offsets_s = None if self.offsets_s is None else self.offsets_s[k].astype(float)
            yield Snapshot(time_ns, self.channels, values, offsets_s=offsets_s)

    @cached_property
    def voltage(self) -> Series:
        """A bus that is without supply, or in a sag, says nothing of the lines, so such a reading is none."""
        volts = self.values[..., :1]
        sample = np.sort(np.where(volts > 0, volts, np.inf)[:: 1 + len(volts) // 997], axis=0)
        usual = np.take_along_axis(sample, (sample < np.inf).sum(axis=0, keepdims=True) // 2 % len(sample), axis=0)
        sound = (volts > 0) & ~(abs(volts / usual - 1) > 2 * VOLTAGE_BAND_PU) | ((volts > 0) & (usual == np.inf))
        return Series.of(self._stamps_s(0), np.where(sound, volts, np.nan))

    @cached_property
    def power(self) -> Series:
        return Series.of(self._stamps_s(1), self.values[..., 1:])

    def _stamps_s(self, quantity: int) -> Real:
        seconds = np.broadcast_to((self.times_ns / SECOND_NS)[:, None], self.values.shape[:2])
        return seconds if self.offsets_s is None else seconds + self.offsets_s[..., quantity]

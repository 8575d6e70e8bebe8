"""The voltages and powers of a grid's latest snapshots, as they were read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.core.arrays import Array, Index, Real
from monitor.core.clock import SECOND_NS
from monitor.core.reading import VM, Channel, P, Q, Snapshot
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
        channels = snapshots[-1].channels if snapshots else ()
        values = np.full((len(snapshots), len(channels), snapshots[0].values.shape[1] if snapshots else 6), np.nan, "f")
        stamped = any(snapshot.offsets_s is not None for snapshot in snapshots)
        offsets = np.zeros((len(snapshots), len(channels), 2), "f") if stamped else None
        for k, snapshot in enumerate(snapshots):
            values[k, : len(snapshot.values)] = snapshot.values
            if offsets is not None and snapshot.offsets_s is not None:
                offsets[k, : len(snapshot.values)] = snapshot.offsets_s
        times_ns = np.array([snapshot.time_ns for snapshot in snapshots], np.int64)
        return cls(channels, times_ns, np.ascontiguousarray(values[..., KEPT_FIELDS]), offsets)

    @classmethod
    def joined(cls, parts: Sequence["History"]) -> "History":
        """Of successive parts, whose channels only grow at their end."""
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

    def since(self, time_ns: int) -> "History":
        return self[int(np.searchsorted(self.times_ns, time_ns)) :]

    @cached_property
    def voltage(self) -> Series:
        """A bus without supply says nothing of the lines, so a reading of zero is none."""
        volts = self.values[..., :1]
        return Series.of(self._stamps_s(0), np.where(volts > 0, volts, np.nan))

    @cached_property
    def power(self) -> Series:
        return Series.of(self._stamps_s(1), self.values[..., 1:])

    def _stamps_s(self, quantity: int) -> Real:
        seconds = np.broadcast_to((self.times_ns / SECOND_NS)[:, None], self.values.shape[:2])
        return seconds if self.offsets_s is None else seconds + self.offsets_s[..., quantity]

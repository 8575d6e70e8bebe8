"""Closed ticks to snapshots: energies become powers, and the channels get their lasting order."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Index, Mask, Real
from monitor.core.clock import SECOND_NS
from monitor.core.reading import FIELDS, IM, VA, VM, Channel, P, Q, Reading, Snapshot
from monitor.ingest.align.timeline import Closed
from monitor.ingest.energy.conversion import Converter, Fields
from monitor.ingest.rejection import Reason


@dataclass
class Assembler:
    converter: Converter
    channels: tuple[Channel, ...] = ()
    last_snapshot_ns: int = -1
    _given: list[Channel] = field(default_factory=list, compare=False)
    _places: Index = field(default_factory=lambda: np.zeros(0, np.intp), compare=False)
    """Where in a snapshot each of the `_given` channels is, or -1."""
    _same_order: bool = field(default=False, compare=False)
    _unplaced: bool = field(default=False, compare=False)

    def snapshots(self, closed: Closed, dropped: Callable[[Reason, Reading], None]) -> list[Snapshot]:
        """`dropped` is told of each energy that gave no power. A tick that is left with no value gives no snapshot."""
        times_ns, channels, values, stamps = closed[:4]
        if values.shape[2] > len(FIELDS):
            stamps = np.broadcast_to(stamps, values.shape).copy()
            for reason, reading in self.converter.convert(channels, Fields(values, stamps, closed.reporting)):
                dropped(reason, reading)
            self.converter.skip(closed.repeating)
            values, stamps = values[..., : len(FIELDS)], stamps[..., : len(FIELDS)]
        if channels != self._given:
            self._find_places(channels)
        if len(times_ns) == 1 and not self._unplaced and not math.isnan(values[0, 0, VA]):
            # A frame of phasors, of which there may be thousands a second, needs nothing more.
            self.last_snapshot_ns = max(times_ns[0], self.last_snapshot_ns + 1)
            return [Snapshot(self.last_snapshot_ns, self.channels, self._ordered(values[0], np.nan))]
        present = values == values
        rising_ns, kept = [], present.any(axis=(1, 2)).tolist()
        for time_ns, keep in zip(times_ns, kept, strict=True):
            self.last_snapshot_ns = max(time_ns, self.last_snapshot_ns + 1) if keep else self.last_snapshot_ns
            rising_ns.append(self.last_snapshot_ns)
        offsets_s = _offsets(rising_ns, stamps, present)
        joining = self._unplaced and present[:, self._places < 0].any()
        snapshots = []
        for at, time_ns in enumerate(rising_ns):
            if joining:
                self._join(present[at].any(axis=1))
            if kept[at]:
                own_s = None if (offsets := offsets_s[at]) is None else self._ordered(offsets, 0)
                snapshots.append(Snapshot(time_ns, self.channels, self._ordered(values[at], np.nan), (), own_s))
        return snapshots

    def _join(self, heard: Mask) -> None:
        if new := [self._given[at] for at in np.flatnonzero(heard & (self._places < 0)).tolist()]:
            self.channels += tuple(sorted(new, key=channel_order))
            self._find_places(self._given)

    def _find_places(self, given: list[Channel]) -> None:
        places = {channel: place for place, channel in enumerate(self.channels)}
        self._given, self._places = given, np.array([places.get(channel, -1) for channel in given], np.intp)
        self._same_order = tuple(given) == self.channels
        self._unplaced = not places.keys() >= set(given)

    def _ordered(self, rows: Real, absent: float) -> Real:
        """A copy, since a view would keep all the ticks alive."""
        if self._same_order:
            return rows.copy()
        ordered = np.full((len(self.channels) + 1, rows.shape[1]), absent, np.float64)
        ordered[self._places] = rows
        return ordered[:-1]


def channel_order(channel: Channel) -> tuple[str, str, str]:
    """Channels that join together are sorted, so that the order of arrival leaves no trace."""
    return channel.bus, channel.phase or "", channel.to or ""


def _offsets(times_ns: list[int], stamps: Index, present: Mask) -> list[Real | None]:
    """Each tick's `Snapshot.offsets_s`. The power's stamp is that of the active power, or else of what stands in."""
    phasors = np.logical_or.reduce(present[..., VA], axis=1).tolist()
    if all(phasors):
        return [None] * len(times_ns)
    since_ns = stamps - np.array(times_ns)[:, None, None]
    if not since_ns.any():
        return [None] * len(times_ns)
    since_ns = np.where(present, since_ns, 0)
    power_ns = np.where(present[..., Q], since_ns[..., Q], since_ns[..., IM])
    offsets_s = np.stack([since_ns[..., VM], np.where(present[..., P], since_ns[..., P], power_ns)], axis=2) / SECOND_NS
    wanted = zip(offsets_s, offsets_s.any(axis=(1, 2)).tolist(), phasors, strict=True)
    return [offsets if apart and not phasor else None for offsets, apart, phasor in wanted]

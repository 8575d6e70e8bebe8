"""An unbroken stretch of a grid's time, cut into ticks: which are still open, and when each closes.

Readings are placed one by one, or as arrays in the regular runs where every channel reports once a tick.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Array, Index, Real
from monitor.core.reading import FIELDS, Channel, Reading
from monitor.ingest.rejection import Reason

SILENT_PERIODS = 10
"""A channel absent for this long is no longer waited for. Chance losses do not run so long."""
HORIZON_WAITS = 4
"""How many waits ahead of the clock a stamp is believed: room for skew on top of a clock that has stalled.
Past that it is a gap or a fault."""

ROW = np.dtype([("time_ns", np.int64), ("channel", np.int32), ("values", np.float64, len(FIELDS))])
"""One reading in 60 bytes. `channel` is a position in a list that goes with the rows."""


@dataclass(slots=True)
class Slot:
    """What has come for one tick."""

    rows: dict[Channel, tuple[float, ...]] = field(default_factory=dict)
    stamps: dict[str, int] = field(default_factory=dict)
    """One for each bus, so that a three-phase device has one vote."""
    time_ns: int = 0
    """The median stamp, once closed. Unlike the first, it does not depend on the order of arrival."""
    missing: int = 0
    """Expected channels that never came, once closed."""

    def merge(self, channel: Channel, values: tuple[float, ...]) -> Reason | None:
        """A second reading of a channel may bring fields that the first lacked. It changes none."""
        pairs = list(zip(self.rows[channel], values, strict=True))
        if not any(math.isnan(old) and not math.isnan(new) for old, new in pairs):
            return "repeated"
        self.rows[channel] = tuple(new if math.isnan(old) else old for old, new in pairs)
        return None


class Run(NamedTuple):
    """Consecutive complete ticks."""

    times_ns: list[int]
    values: Real
    """Shape (ticks, channels, fields)."""
    last_seen: dict[str, int]


@dataclass(slots=True)
class Timeline:
    """Times are counted in ticks, from 0 at the start of the stretch."""

    period_ns: float
    wait: int
    """An incomplete tick closes when the clock is this many ticks past it."""
    anchor_ns: int
    """The time of tick `closed`. It follows the stamps, so that an error in the period does not add up."""
    expected: set[Channel]
    closed: int = -1
    clock: int = -1
    """The newest tick that most buses have reached."""
    stalled: int = 0
    """Ticks opened since the clock last moved."""
    quorum: int = 1
    newest: dict[Channel, int] = field(default_factory=dict)
    slots: dict[int, Slot] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._expect(self.expected)

    def tick(self, time_ns: int) -> int:
        """The tick nearest to a stamp."""
        return self.closed + round((time_ns - self.anchor_ns) / self.period_ns)

    def place(self, reading: Reading) -> Reason | None:
        """Put a reading in its slot, or say why not."""
        time_ns, channel, values = reading
        tick = self.tick(time_ns)
        slot = self.slots.get(tick)
        if slot is None:
            if tick <= self.closed:
                return self._too_late(channel, tick)
            if tick > self.clock + HORIZON_WAITS * self.wait:
                return "ahead"
            slot = self.slots[tick] = Slot()
            self.stalled += 1
        if channel in slot.rows:
            return slot.merge(channel, values)
        slot.rows[channel] = values
        slot.stamps[channel.bus] = time_ns
        if tick > self.newest.get(channel, -1):
            self.newest[channel] = tick
        if channel not in self.expected:
            self._expect(self.expected | {channel})
        if tick > self.clock and len(slot.stamps) >= self.quorum:
            self.clock, self.stalled = tick, 0
        elif self.stalled > self.wait:
            self._follow_remaining()
        return None

    def close_due(self) -> list[Slot]:
        """Close, oldest first, the ticks that are complete or have waited long enough."""
        done = []
        while self.closed < self.clock:
            slot = self.slots.get(self.closed + 1)
            overdue = self.clock - self.closed > self.wait
            if not overdue and (
                slot is None or len(slot.rows) < len(self.expected) or self.expected - slot.rows.keys()
            ):
                break
            if slot is None:
                self.closed += 1
                self.anchor_ns += round(self.period_ns)
            else:
                done.append(self._close(self.closed + 1))
        return done

    def close_all(self) -> list[Slot]:
        """Close every open tick, oldest first."""
        done = [self._close(tick) for tick in sorted(self.slots)]
        self.clock = self.closed
        return done

    @property
    def idle(self) -> bool:
        """Whether no tick is open or overdue."""
        return not self.slots and self.closed == self.clock and not self.stalled

    def take_run(self, rows: Array, channels: Sequence[Channel], order: Sequence[Channel]) -> Run | None:
        """From idle, close the complete ticks with which `rows`, in time order, continue the timeline.

        The values follow `order`, with NaN for a channel that is not expected.
        """
        size = len(self.expected)
        ticks = rows[: len(rows) // size * size].reshape(-1, size)
        expected = np.array([at for at, channel in enumerate(channels) if channel in self.expected])
        if len(expected) < size or not _leading(np.sort(ticks["channel"][:1]) == expected):
            return None
        by_channel = np.argsort(ticks["channel"], axis=1)
        count = _leading(np.take_along_axis(ticks["channel"], by_channel, axis=1) == expected)
        stamps = np.take_along_axis(ticks["time_ns"][:count], by_channel[:count], axis=1)
        buses, by_bus = _newest_of_each_bus(stamps, [channels[at].bus for at in expected])
        times = np.sort(by_bus, axis=1)[:, (len(buses) - 1) // 2]
        anchors = np.r_[self.anchor_ns, times[:-1]]
        count = _leading(np.rint((stamps - anchors[:, None]) / self.period_ns) == 1)
        if not count:
            return None
        places = {channel: place for place, channel in enumerate(order)}
        place = np.array([places.get(channel, -1) for channel in channels])
        values = np.full((count, len(order), len(FIELDS)), np.nan)
        values[np.arange(count)[:, None], place[ticks["channel"][:count]]] = ticks["values"][:count]
        self.closed = self.clock = self.closed + count
        self.anchor_ns = int(times[count - 1])
        self.newest.update(dict.fromkeys(self.expected, self.closed))
        return Run(times[:count].tolist(), values, dict(zip(buses, by_bus[count - 1].tolist(), strict=True)))

    def buses_past(self, tick: int) -> dict[str, int]:
        """The newest tick of each bus that has reported after `tick`."""
        ordered = sorted(self.newest.items(), key=lambda item: item[1])
        return {channel.bus: newest for channel, newest in ordered if newest > tick}

    def _close(self, tick: int) -> Slot:
        slot = self.slots.pop(tick)
        slot.time_ns = median_low(slot.stamps.values())
        # A few devices with skewed clocks must not shift the ticks of the rest.
        nominal_ns = self.anchor_ns + round((tick - self.closed) * self.period_ns)
        self.closed, self.anchor_ns = tick, slot.time_ns if len(slot.stamps) >= self.quorum else nominal_ns
        absent = self.expected - slot.rows.keys()
        slot.missing = len(absent)
        if silent := {channel for channel in absent if tick - self.newest.get(channel, -1) >= SILENT_PERIODS}:
            self._expect(self.expected - silent)
        return slot

    def _too_late(self, channel: Channel, tick: int) -> Reason:
        if tick == self.newest.get(channel):
            return "repeated"
        if self.clock - tick < self.wait and channel not in self.expected:
            # Only late because nobody waited for it. Otherwise the last device in each round could never join.
            self.newest[channel] = tick
            self._expect(self.expected | {channel})
        return "late"

    def _follow_remaining(self) -> None:
        """No tick finds a majority, as in an outage: let those that still report move the clock."""
        self.clock, self.stalled = median_low(self.buses_past(self.clock).values() or [self.clock]), 0

    def _expect(self, channels: set[Channel]) -> None:
        self.expected = channels
        self.quorum = len({channel.bus for channel in channels}) // 2 + 1


def _leading(good: Array) -> int:
    """How many ticks at the start are good throughout."""
    return int(np.logical_and.accumulate(good.all(axis=1)).sum())


def _newest_of_each_bus(stamps: Index, buses: list[str]) -> tuple[list[str], Index]:
    grouped = sorted(range(len(buses)), key=buses.__getitem__)
    starts: dict[str, int] = {}
    for place, at in enumerate(grouped):
        starts.setdefault(buses[at], place)
    return list(starts), np.maximum.reduceat(stamps[:, grouped], list(starts.values()), axis=1)

"""An unbroken stretch of a grid's time, cut into ticks: which are still open, and when each closes."""

import math
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index, Mask, Real
from monitor.core.reading import Channel, Reading
from monitor.ingest.align.cadence import Cadence
from monitor.ingest.align.slot import Slot
from monitor.ingest.rejection import Reason

HORIZON_WAITS = 4
"""How many waits ahead of the clock a stamp is believed: room for skew on top of a clock that has stalled.
Past that it is a gap or a fault."""
MAX_SHIFT = 0.25
"""In periods, how far a tick's window moves toward a channel's usual offset. A channel midway between two ticks then
keeps to one of them, and a stamp this near to a tick still lands there."""
_ANY_OFFSET = 0.5 - MAX_SHIFT
REACH = 0.5 + MAX_SHIFT
"""In periods, the furthest that a stamp lies from its tick."""
OFFSET_TICKS = 127
"""The offsets are revised at every so many ticks: a prime, so that a slower channel's turn comes too."""
OFFSET_TOLERANCE, MAX_OFFSET = 0.1, 0.6
"""In periods. An offset that is wrong by more than the first is corrected by half, as it may be jitter. A channel that
has drifted past the second changes to the nearer tick."""


class Closed(NamedTuple):
    """Ticks that had readings. The arrays have the shape (ticks, channels, fields)."""

    times_ns: list[int]
    """The median stamps. Unlike the first, they do not depend on the order of arrival."""
    channels: list[Channel]
    values: Real
    stamps: Index
    """With one column if a channel's fields all have the same."""
    reporting: Mask
    """The fields that came or are still awaited."""
    missing: int
    """How often a channel was due and sent nothing."""
    repeating: list[Reading]
    """The readings of channels that sent several for the last tick, some of which may not be in `values`."""


class _Due(NamedTuple):
    tick: int
    columns: dict[Channel, list[int]]
    any_awaited: bool
    lacking: list[Channel]
    """Those that had not sent all their columns at the last look."""


@dataclass(slots=True)
class Timeline:
    """Times are counted in ticks, from 0 at the start of the stretch."""

    period_ns: float
    wait: int
    """An incomplete tick closes when the clock is this many ticks past it."""
    anchor_ns: int
    """The time of tick `closed`. It follows the stamps, so that an error in the period does not add up."""
    offsets_ns: dict[Channel, int]
    """How far from its tick each channel's stamps usually lie. The order is that of the cadence's rows."""
    expected: set[Channel]
    """The channels that are not silent."""
    apart: set[Channel]
    """The channels that send a tick's fields in several readings. Of any other, one reading is all that will come."""
    closed: int = -1
    clock: int = -1
    """The newest tick that most buses have reached."""
    stalled: int = 0
    """Ticks opened since the clock last moved."""
    newest: dict[Channel, int] = field(default_factory=dict)
    slots: dict[int, Slot] = field(default_factory=dict)
    cadence: Cadence = field(default_factory=Cadence)
    quorum: int = field(init=False)
    may_close: bool = field(default=True, init=False, compare=False)
    """False if the reading just placed cannot have made a tick ready to close."""
    _due: _Due | None = field(default=None, init=False, compare=False)
    _buses: set[str] = field(init=False, compare=False)
    """Those of the expected channels."""

    def __post_init__(self) -> None:
        self.expect(self.expected)
        self.cadence.grow(len(self.offsets_ns), 0)

    def tick(self, time_ns: int, channel: Channel) -> int:
        """The tick for a channel's stamp."""
        periods = (time_ns - self.anchor_ns) / self.period_ns
        nearest = round(periods)
        if -_ANY_OFFSET < periods - nearest < _ANY_OFFSET:
            return self.closed + nearest
        shift = min(max(self.offsets_ns.get(channel, 0) / self.period_ns, -MAX_SHIFT), MAX_SHIFT)
        return self.closed + round(periods - shift)

    def time_ns(self, tick: int) -> int:
        return self.anchor_ns + round((tick - self.closed) * self.period_ns)

    def place(self, reading: Reading) -> Reason | None:
        """Put a reading in its slot, or say why not."""
        time_ns, channel, _ = reading
        tick = self.tick(time_ns, channel)
        slot = self.slots.get(tick)
        if slot is None:
            if tick <= self.closed:
                return self._too_late(reading, tick)
            if tick > self.clock + HORIZON_WAITS * self.wait:
                return "ahead"
            slot = self.slots[tick] = Slot()
            self.stalled += 1
        if not slot.add(reading):
            return "repeated"
        if slot.further and channel in slot.further:
            self.apart.add(channel)
        if tick > self.newest.get(channel, -1):
            self.newest[channel] = tick
        if channel not in self.expected:
            self._join(reading, tick)
        if tick > self.clock and len(slot.stamps) >= self.quorum:
            self.clock, self.stalled = tick, 0
        elif self.stalled > self.wait:
            self._follow_remaining()
        due = self._due
        self.may_close = not due or self.clock - self.closed > self.wait or len(slot.first) >= len(due.columns)
        return None

    def close_due(self, *, overdue_only: bool = False) -> list[Closed]:
        """Close, oldest first, the ticks that are complete or have waited long enough."""
        done: list[Closed] = []
        while self.slots or self.closed < self.clock:
            if self.clock - self.closed <= self.wait and (overdue_only or not self._complete(self.closed + 1)):
                break
            done += self._close_next()
        return done

    def close_before(self, time_ns: int) -> list[Closed]:
        """Close the ticks that no stamp from this one on can belong to, unless it is too far ahead to be believed."""
        done: list[Closed] = []
        while (ahead := (time_ns - self.anchor_ns) / self.period_ns) >= 1 + REACH:
            if self.closed + round(ahead) > max([self.clock, *self.slots]) + HORIZON_WAITS * self.wait:
                break
            done += self._close_next()
        return done

    def close_all(self) -> list[Closed]:
        """Close every open tick, oldest first."""
        done = [self._close(tick) for tick in sorted(self.slots)]
        self.clock = self.closed
        return done

    def conclude(self, ticks: list[int], values: Real, stamps: Index, anchor_ns: int) -> tuple[int, Mask]:
        """Move on past ticks that have these values, and learn from them. Returns what `Cadence.observe` does."""
        cadence, tick, steady = self.cadence, ticks[-1], self.cadence.steady
        present = values == values
        missing, reporting = cadence.observe(ticks, present)
        self._advance(tick, anchor_ns)
        if steady is not None and cadence.steady is steady and self._due:
            self._due = _Due(tick + 1, self._due.columns, any_awaited=True, lacking=[])
        else:
            self._due, channels = None, list(self.offsets_ns)
            quiet = [channels[at] for at in np.flatnonzero(~cadence.due(tick + 1)[1].any(axis=1)).tolist()]
            if silent := {one for one in self.expected.intersection(quiet) if self.newest.get(one, -1) <= tick}:
                self.expect(self.expected - silent)
        if tick % OFFSET_TICKS == 0:
            self._revise_offsets(present[-1], stamps[-1])
        return missing, reporting

    def buses_past(self, tick: int) -> dict[str, int]:
        """The newest tick of each bus that has reported after `tick`."""
        ordered = sorted(self.newest.items(), key=lambda item: item[1])
        return {channel.bus: newest for channel, newest in ordered if newest > tick}

    def expect(self, channels: set[Channel]) -> None:
        self.expected, self._buses = set(channels), {channel.bus for channel in channels}
        self.quorum = len(self._buses) // 2 + 1

    @property
    def anchoring_buses(self) -> int:
        """How many a tick needs to move the anchor. One device's stray stamp must not shift the ticks of the rest."""
        return min(2, self.quorum)

    def _complete(self, tick: int) -> bool:
        if self._due is None or self._due.tick != tick:
            fields, awaited = self.cadence.due(tick)
            rows = zip(self.offsets_ns, fields.tolist(), strict=False)
            columns = {channel: [at for at, due in enumerate(row) if due] for channel, row in rows if any(row)}
            self._due = _Due(tick, columns, bool(awaited.any()), [])
        _, columns, any_awaited, lacking = self._due
        slot = self.slots.get(tick)
        if not columns:
            return tick < self.clock or (slot is None and any_awaited)
        if slot is None or len(slot.first) < len(columns):
            return False
        while lacking and not self._lacks(slot, lacking[-1], columns.get(lacking[-1], [])):
            lacking.pop()
        if not lacking and (self.apart or not columns.keys() <= slot.first.keys()):
            lacking += [channel for channel, due in columns.items() if self._lacks(slot, channel, due)]
        return not lacking

    def _lacks(self, slot: Slot, channel: Channel, columns: list[int]) -> bool:
        if channel not in slot.first:
            return bool(columns)
        if channel not in self.apart:
            return False
        values = slot.values(channel)
        return any(at >= len(values) or values[at] != values[at] for at in columns)

    def _close_next(self) -> list[Closed]:
        if (tick := self.closed + 1) in self.slots:
            return [self._close(tick)]
        self._advance(tick, self.time_ns(tick))
        return []

    def _close(self, tick: int) -> Closed:
        slot, channels, offsets_ns = self.slots.pop(tick), list(self.offsets_ns), self.offsets_ns
        values, stamps = slot.arrays(channels, self.cadence.last.shape[1])
        if values.shape[1:] != self.cadence.last.shape:
            self.cadence.grow(*values.shape[1:])
        anchor_ns = self.time_ns(tick)
        if len(slot.stamps) >= self.anchoring_buses:
            anchor_ns = median_low([time_ns - offsets_ns[channel] for time_ns, channel, _ in slot.first.values()])
        missing, reporting = self.conclude([tick], values, stamps, anchor_ns)
        times_ns = [median_low(slot.stamps.values())]
        return Closed(
            times_ns, channels, values, stamps, reporting, missing, slot.of_repeating_channels() if slot.further else []
        )

    def _advance(self, tick: int, anchor_ns: int) -> None:
        self.closed, self.anchor_ns = tick, anchor_ns
        if tick > self.clock:
            self.clock, self.stalled = tick, 0

    def _revise_offsets(self, present: Mask, stamps: Index) -> None:
        """By the middle of each channel's stamps in the tick that has just closed."""
        since_ns = np.where(present, stamps - self.anchor_ns, np.nan)
        middles_ns = (np.fmin.reduce(since_ns, axis=1) + np.fmax.reduce(since_ns, axis=1)) / 2
        for (channel, offset_ns), middle_ns in zip(list(self.offsets_ns.items()), middles_ns.tolist(), strict=True):
            if abs(middle_ns - offset_ns) > OFFSET_TOLERANCE * self.period_ns:
                revised_ns = (offset_ns + middle_ns) / 2
                if abs(revised_ns) > MAX_OFFSET * self.period_ns:
                    revised_ns -= math.copysign(self.period_ns, revised_ns)
                self.offsets_ns[channel] = round(revised_ns)

    def _join(self, reading: Reading, tick: int) -> None:
        """A channel is new, or back from a silence in which its offset may have changed."""
        self.offsets_ns[reading.channel] = reading.time_ns - self.time_ns(tick)
        self.expected.add(reading.channel)
        self._buses.add(reading.channel.bus)
        self.quorum = len(self._buses) // 2 + 1

    def _too_late(self, reading: Reading, tick: int) -> Reason:
        _, channel, values = reading
        again = tick == self.newest.get(channel)
        if self.clock - tick >= self.wait:
            return "repeated" if again else "late"
        # It may be late only because nobody waited for it. Otherwise the last device in each round could never join.
        if channel not in self.expected:
            self._join(reading, tick)
        self.newest[channel] = max(tick, self.newest.get(channel, tick))
        self.cadence.grow(len(self.offsets_ns), len(values))
        place = list(self.offsets_ns).index(channel)
        news = self.cadence.observe_late(tick, place, ~np.isnan(values))
        if self._due and (due := self.cadence.due(self._due.tick, place)[0]).any():
            self._due.columns[channel] = np.flatnonzero(due).tolist()
        elif self._due and (not self._due.columns or channel in self._due.columns):
            self._due = None
        if again and news:
            self.apart.add(channel)
        return "repeated" if again and not news else "late"

    def _follow_remaining(self) -> None:
        """No tick finds a majority, as in an outage: let those that still report move the clock."""
        self.clock, self.stalled = median_low(self.buses_past(self.clock).values() or [self.clock]), 0

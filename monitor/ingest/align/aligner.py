"""Readings to snapshots, on the readings' own clock.

A reading near the grid's clock goes straight onto the `Timeline`. Any other is held: at the start, when there is no
clock yet, and when its stamp lies far ahead. Held readings start a new timeline if most devices agree with them.
"""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import msgspec
import numpy as np

from monitor.core.arrays import Array
from monitor.core.clock import SECOND_NS, iso
from monitor.core.reading import FIELDS, Channel, Reading, Snapshot
from monitor.ingest.align.period import MIN_PERIOD_NS, buses_of, first_tick, learn_period, split_at_gaps
from monitor.ingest.align.timeline import HORIZON_WAITS, Slot, Timeline
from monitor.ingest.fields import MAX_CHANNELS
from monitor.ingest.rejection import Reason, Rejection, quoted
from monitor.stored import schema
from monitor.stored.codec import PLAIN

LATENESS_PERIODS = 3
LATENESS_S = 1.0
"""The default lateness is the longer of these two: slow meters skew by periods, fast PMUs by network delay."""
MAX_WAIT_PERIODS = 1_000
"""Caps the lateness, and with it the number of open snapshots."""
MAX_HELD = 250_000
"""Readings held in all, about 100 MB. At this many the decision on them is taken at once."""
PERIOD_STAMPS = 5
"""Stamps of one channel before the period is judged: four intervals outvote a lost reading or a wild stamp."""
LONE_SNAPSHOT_NS = 3_600 * SECOND_NS
"""Stands in for the period of a stream that ends before any channel has reported twice."""
STRIDE_ROWS = 512
"""Rows taken one by one between two looks for a regular run, so that looking in vain costs little."""

_NOTHING = (math.nan,) * len(FIELDS)
_EXPLANATIONS: dict[Reason, str] = {
    "late": "came after that snapshot had closed",
    "repeated": "has already reported for that snapshot",
    "ahead": "is far ahead of the other devices",
    "too_many_channels": f"is past the limit of {MAX_CHANNELS:,} channels a grid",
}


def rejection_of(reason: Reason, reading: Reading) -> Rejection:
    return Rejection(reason, f"bus {quoted(reading.channel.bus)} at {iso(reading.time_ns)} {_EXPLANATIONS[reason]}")


@dataclass(slots=True)
class Held:
    """One channel's readings that wait for a timeline."""

    clock: int
    """The grid's clock when the first came."""
    readings: list[Reading] = field(default_factory=list)
    stamps: set[int] = field(default_factory=set)


class Aligner:
    """Gathers one grid's readings into snapshots, which come out in time order.

    Each reading is in the end either counted in `accepted` or passed to `reject`; until then it is counted in `held`.
    `missing` counts readings that were expected and never came. `refused` stands in for `reject`, and gets the reading.
    """

    def __init__(
        self,
        period_s: float | None = None,
        lateness_s: float | None = None,
        reject: Callable[[Rejection], None] = lambda _: None,
        refused: Callable[[Reason, Reading], None] | None = None,
    ) -> None:
        self.accepted = 0
        self.missing = 0
        self.last_seen: dict[str, int] = {}
        self._refused = refused or (lambda reason, reading: reject(rejection_of(reason, reading)))
        self.restart(period_s, lateness_s)

    def restart(self, period_s: float | None, lateness_s: float | None) -> None:
        """Drop the timeline, the channels and all that waits. The counts go on."""
        self.period_s, self._lateness_s, self.held = period_s, lateness_s, 0
        self._known: set[Channel] = set()
        self._channels: tuple[Channel, ...] = ()
        self._timeline: Timeline | None = None
        self._held: dict[Channel, Held] = {}
        self._stamps_to_hold = PERIOD_STAMPS
        self._last_snapshot_ns = -1

    def stored(self) -> schema.Alignment:
        held = [(held.clock, held.readings) for held in self._held.values()]
        timeline = msgspec.convert(self._timeline, schema.Timeline | None, from_attributes=True)
        waiting = {"last_snapshot_ns": self._last_snapshot_ns, "stamps_to_hold": self._stamps_to_hold, "held": held}
        return PLAIN.store(
            schema.Alignment, self, channels=self._channels, known=self._known, timeline=timeline, **waiting
        )

    def restore(self, stored: schema.Alignment) -> None:
        self.period_s, self.accepted, self.missing = stored.period_s, stored.accepted, stored.missing
        self.last_seen, self._known, self._channels = stored.last_seen, stored.known, stored.channels
        self._last_snapshot_ns, self._stamps_to_hold = stored.last_snapshot_ns, stored.stamps_to_hold
        self._timeline = msgspec.convert(stored.timeline, Timeline | None, from_attributes=True)
        self._held = {one[0].channel: Held(clock, one, {x.time_ns for x in one}) for clock, one in stored.held}
        self.held = sum(len(readings) for _, readings in stored.held)

    def add(self, reading: Reading) -> list[Snapshot]:
        """Take one reading, and return the snapshots that it closes: usually none."""
        timeline, channel = self._timeline, reading.channel
        if timeline is None:
            return self._hold(reading)
        if len(self._known) >= MAX_CHANNELS and channel not in self._known:
            self._refuse("too_many_channels", [reading])
            return []
        if reason := timeline.place(reading):
            if reason == "ahead":
                return self._hold(reading)
            if channel in timeline.expected:
                self._known.add(channel)
            self._refuse(reason, [reading])
            return []
        self._known.add(channel)
        self.accepted += 1
        if reading.time_ns > self.last_seen.get(channel.bus, -1):
            self.last_seen[channel.bus] = reading.time_ns
        if self._held and channel in self._held:  # The device is back on the grid's time.
            self._refuse("ahead", self._release([channel]))
        return self._snapshots(slots) if (slots := timeline.close_due()) else []

    def add_rows(self, rows: Array, channels: Sequence[Channel]) -> Iterator[Snapshot]:
        """The same as `add` for each of an array of `ROW` in time order, but regular runs are taken at once."""
        at, next_look = 0, 0
        while at < len(rows):
            part = rows[at : at + STRIDE_ROWS]
            named = map(channels.__getitem__, part["channel"].tolist())
            values = zip(*part["values"].T.tolist(), strict=True)
            for reading in map(Reading._make, zip(part["time_ns"].tolist(), named, values, strict=True)):
                at += 1
                if snapshots := self.add(reading):
                    yield from snapshots
                    if at >= next_look and (timeline := self._steady()):
                        start = at
                        at += yield from self._add_run(rows[at:], channels, timeline)
                        next_look = start + STRIDE_ROWS
                        break

    def flush(self) -> list[Snapshot]:
        """The stream has ended: return all that is still open."""
        snapshots = []
        while self._held:
            snapshots += self._decide(next(iter(self._held)))
        return snapshots + self._close_all()

    def _steady(self) -> Timeline | None:
        """The timeline, if nothing waits and the last snapshot had a place for every expected channel."""
        timeline = self._timeline
        if timeline and timeline.idle and not self._held and timeline.anchor_ns >= self._last_snapshot_ns:
            return timeline if timeline.expected and timeline.expected.issubset(self._channels) else None
        return None

    def _add_run(self, rows: Array, channels: Sequence[Channel], timeline: Timeline) -> Generator[Snapshot, None, int]:
        """Take the regular run with which the rows start, if any. Returns its number of rows."""
        if (run := timeline.take_run(rows, channels, self._channels)) is None:
            return 0
        count = len(run.times_ns) * len(timeline.expected)
        self.accepted += count
        self._last_snapshot_ns = run.times_ns[-1]
        self.last_seen.update({bus: max(seen, self.last_seen.get(bus, -1)) for bus, seen in run.last_seen.items()})
        for time_ns, values in zip(run.times_ns, run.values, strict=True):
            yield Snapshot(time_ns, self._channels, values.copy())  # A view would keep the whole run alive.
        return count

    def _hold(self, reading: Reading) -> list[Snapshot]:
        channel = reading.channel
        if reading.time_ns <= self._last_snapshot_ns:
            self._refuse("late", [reading])
            return []
        if channel not in self._held:
            if len(self._held) >= MAX_CHANNELS:
                self._refuse("too_many_channels", [reading])
                return []
            self._held[channel] = Held(self._timeline.clock if self._timeline else -1)
        held = self._held[channel]
        held.readings.append(reading)
        held.stamps.add(reading.time_ns)
        self.held += 1
        if self.held >= MAX_HELD:
            return self._decide(channel)
        if len(held.stamps) < self._stamps_to_hold:
            return []
        # Once one channel has run for longer than the lateness, every device that is on time has been heard.
        self._stamps_to_hold = max(self._stamps_to_hold, self._wait(self._period_ns() or MIN_PERIOD_NS) + 1)
        return self._decide(channel) if len(held.stamps) >= self._stamps_to_hold else []

    def _decide(self, channel: Channel) -> list[Snapshot]:
        """Start a timeline from the held readings if they are credible, or else refuse `channel` and its like."""
        learned_ns = self._period_ns()
        period_ns = learned_ns or LONE_SNAPSHOT_NS
        wait = self._wait(period_ns)
        readings = [reading for held in self._held.values() for reading in held.readings]
        voters, least = buses_of(readings), 1
        if self._timeline:
            voters |= self._timeline.buses_past(self._held[channel].clock).keys()
            least = min(2, self._timeline.quorum)
        runs = split_at_gaps(readings, HORIZON_WAITS * wait * period_ns)
        votes = [len(buses_of(run)) for run in runs]
        start = next((at for at, count in enumerate(votes) if count >= max(least, len(voters) // 2 + 1)), None)
        if start is None:
            if self._timeline:
                # Those that have only just begun to wait may be the first across a true gap.
                enough = len(self._held[channel].readings) / 2
                outvoted = [other for other, held in self._held.items() if len(held.readings) > enough]
                self._refuse("ahead", self._release(outvoted))
                return []
            start = votes.index(max(votes))
        if learned_ns:
            self.period_s = self.period_s or learned_ns / SECOND_NS
        self._release(list(self._held))
        self._refuse("late", chain.from_iterable(runs[:start]))
        snapshots = self._close_all()
        self._begin(runs[start], period_ns, wait)
        for reading in chain.from_iterable(runs[start:]):
            snapshots += self.add(reading)
        if not learned_ns:  # The stand-in must not outlast these readings.
            snapshots += self._close_all()
            self._timeline = None
        return snapshots

    def _begin(self, run: list[Reading], period_ns: float, wait: int) -> None:
        joining = dict.fromkeys(reading.channel for reading in run if reading.channel not in self._known)
        self._known.update(list(joining)[: MAX_CHANNELS - len(self._known)])
        anchor_ns = first_tick([reading.time_ns for reading in run], period_ns) - round(period_ns)
        self._timeline = Timeline(period_ns, wait, anchor_ns, {reading.channel for reading in run} & self._known)

    def _period_ns(self) -> float | None:
        if self.period_s:
            return self.period_s * SECOND_NS
        return learn_period(held.stamps for held in self._held.values())

    def _wait(self, period_ns: float) -> int:
        """Ticks after which an incomplete snapshot closes: the first that is more than the lateness away."""
        lateness_s = self._lateness_s
        if lateness_s is None:
            lateness_s = max(LATENESS_S, LATENESS_PERIODS * period_ns / SECOND_NS)
        return round(min(lateness_s * SECOND_NS / period_ns, MAX_WAIT_PERIODS)) + 1

    def _release(self, channels: list[Channel]) -> list[Reading]:
        readings = [reading for channel in channels for reading in self._held.pop(channel).readings]
        self.held -= len(readings)
        return readings

    def _refuse(self, reason: Reason, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self._refused(reason, reading)

    def _close_all(self) -> list[Snapshot]:
        return self._snapshots(self._timeline.close_all()) if self._timeline else []

    def _snapshots(self, slots: list[Slot]) -> list[Snapshot]:
        snapshots = []
        for slot in slots:
            if len(self._channels) < len(self._known) and (joining := slot.rows.keys() - self._channels):
                # Sorted, so that the order of arrival leaves no trace.
                self._channels += tuple(sorted(joining, key=lambda new: (new.bus, new.phase or "", new.to or "")))
            rows = chain.from_iterable([slot.rows.get(channel, _NOTHING) for channel in self._channels])
            values = np.fromiter(rows, np.float64, len(self._channels) * len(FIELDS)).reshape(-1, len(FIELDS))
            self.missing += slot.missing
            self._last_snapshot_ns = max(slot.time_ns, self._last_snapshot_ns + 1)
            snapshots.append(Snapshot(self._last_snapshot_ns, self._channels, values))
        return snapshots

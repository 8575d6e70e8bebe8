"""Readings to snapshots, on the readings' own clock.

A reading near the grid's clock goes straight onto the `Timeline`. Any other is held: at the start, when there is no
clock yet, and when its stamp lies far ahead. Held readings start a new timeline if most devices agree with them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import msgspec

from monitor.core.arrays import Array
from monitor.core.clock import SECOND_NS, iso
from monitor.core.reading import FIELDS, Channel, Reading, Snapshot
from monitor.ingest.align.assembly import Assembler, channel_order
from monitor.ingest.align.period import (
    MAX_TICKS,
    MIN_PERIOD_NS,
    buses_of,
    first_tick,
    learn_period,
    split_at_gaps,
    usual_offset,
)
from monitor.ingest.align.runs import take_run
from monitor.ingest.align.storing import restored_timeline, stored_timeline
from monitor.ingest.align.timeline import HORIZON_WAITS, Closed, Timeline
from monitor.ingest.energy.conversion import Converter
from monitor.ingest.energy.series import Series
from monitor.ingest.fields import MAX_CHANNELS
from monitor.ingest.rejection import Reason, Rejection, quoted
from monitor.ingest.row_arrays import as_readings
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
"""Stamps of one field before the period is judged: four intervals outvote a lost reading or a wild stamp."""
MAX_ENERGY_STAMPS = MAX_TICKS * PERIOD_STAMPS
"""Stamps of the most frequent field up to which the start waits for the period of a rarer energy."""
LONE_SNAPSHOT_NS = 3_600 * SECOND_NS
"""Stands in for the period of a stream that ends before any channel has reported twice."""
STRIDE_ROWS = 512
"""Rows taken one by one between two looks for a run, so that looking in vain costs little. At least one a channel."""
BATCH_ROWS, BATCH_SNAPSHOTS = 16_384, 32
"""Rows worth searching for runs at once, and as a multiple of the channels. The last two ticks go one by one."""

EXPLANATIONS: dict[Reason, str] = {
    "late": "came after that snapshot had closed",
    "repeated": "has already reported for that snapshot",
    "ahead": "is far ahead of the other devices",
    "too_many_channels": f"is past the limit of {MAX_CHANNELS:,} channels a grid",
    "no_interval": "gives no power: a reading before or beside it is lost, or its period is not known yet",
    "register_jump": "gives no power: its register has jumped, as after a reset or on a new meter",
}


def batch_rows(channels: int) -> int:
    """How many rows to give `Aligner.add_rows` at a time."""
    return max(BATCH_ROWS, BATCH_SNAPSHOTS * channels)


def rejection_of(reason: Reason, reading: Reading) -> Rejection:
    return Rejection(reason, f"bus {quoted(reading.channel.bus)} at {iso(reading.time_ns)} {EXPLANATIONS[reason]}")


@dataclass(slots=True)
class Held:
    """One channel's readings that wait for a timeline."""

    clock: int
    """The grid's clock when the first came."""
    readings: list[Reading] = field(default_factory=list)
    series: dict[int, dict[int, float]] = field(default_factory=dict)
    """Each field's values, by their stamps."""

    def add(self, reading: Reading) -> None:
        self.readings.append(reading)
        for column, value in enumerate(reading.values):
            if value == value:
                self.series.setdefault(column, {}).setdefault(reading.time_ns, value)

    @property
    def stamps(self) -> int:
        """How many the most frequent field has."""
        return max(map(len, self.series.values()), default=0)


class Aligner:
    """Gathers one grid's readings into snapshots, which come out in time order.

    Each reading is in the end either counted in `accepted` or passed to `reject`; until then it is counted in `held`.
    `missing` counts readings that were expected and never came. `refused` stands in for `reject`, and gets the reading.
    An accepted reading whose energy gives no power is passed to `reject` too.

    If the readings are known to be `in_order`, a snapshot closes when their stamps have passed it and no sooner. Even
    one that nobody expected then has its place.
    """

    def __init__(
        self,
        period_s: float | None = None,
        lateness_s: float | None = None,
        reject: Callable[[Rejection], None] = lambda _: None,
        refused: Callable[[Reason, Reading], None] | None = None,
        *,
        in_order: bool = False,
    ) -> None:
        self.converter = Converter()
        self.apart: set[Channel] = set()
        """The channels that send the fields of one snapshot in several readings."""
        self._in_order, self._placing_held = in_order, False
        self.accepted = 0
        self.missing = 0
        self.last_seen: dict[str, int] = {}
        self._refused = refused or (lambda reason, reading: reject(rejection_of(reason, reading)))
        self.restart(period_s, lateness_s)

    def restart(self, period_s: float | None, lateness_s: float | None) -> None:
        """Drop the timeline, the channels and all that waits. The counts and the energies' series go on."""
        self.period_s, self._lateness_s, self.held = period_s, lateness_s, 0
        self._known: set[Channel] = set()
        self._assembler = Assembler(self.converter)
        self._timeline: Timeline | None = None
        self._held: dict[Channel, Held] = {}
        self._stamps_to_hold = PERIOD_STAMPS

    def stored(self) -> schema.Alignment:
        return PLAIN.store(
            schema.Alignment,
            self,
            self._assembler,
            known=self._known,
            stamps_to_hold=self._stamps_to_hold,
            held=[(held.clock, held.readings) for held in self._held.values()],
            timeline=self._timeline and stored_timeline(self._timeline),
            energies=msgspec.convert(
                self.converter.series, dict[tuple[Channel, str], schema.EnergySeries], from_attributes=True
            ),
        )

    def restore(self, stored: schema.Alignment) -> None:
        self.period_s, self.accepted, self.missing = stored.period_s, stored.accepted, stored.missing
        self.last_seen, self._known, self._stamps_to_hold = stored.last_seen, stored.known, stored.stamps_to_hold
        self.apart = set(stored.apart)
        self.converter.series = msgspec.convert(
            stored.energies, dict[tuple[Channel, str], Series], from_attributes=True
        )
        self._assembler = Assembler(self.converter, stored.channels, stored.last_snapshot_ns)
        self._timeline = restored_timeline(stored.timeline, self.apart) if stored.timeline else None
        self._held = {readings[0].channel: _held(clock, readings) for clock, readings in stored.held}
        self.held = sum(len(readings) for _, readings in stored.held)

    def forget(self, bus: str) -> None:
        """Drop what a `restart` would keep of a bus."""
        self.last_seen.pop(bus, None)
        self.converter.forget(bus)
        self.apart -= {channel for channel in self.apart if bus in (channel.bus, channel.to)}

    def add(self, reading: Reading) -> list[Snapshot]:
        """Take one reading, and return the snapshots that it closes: usually none."""
        timeline, channel = self._timeline, reading.channel
        if timeline is None:
            return self._hold(reading)
        if self._in_order and (passed := timeline.close_before(reading.time_ns)):
            return self._snapshots(passed) + self.add(reading)
        known = channel in self._known
        if not known and len(self._known) >= MAX_CHANNELS:
            self._refuse("too_many_channels", [reading])
            return []
        if reason := timeline.place(reading):
            return self._unplaced(reason, reading, timeline)
        if not known:
            self._known.add(channel)
        self.accepted += 1
        if reading.time_ns > self.last_seen.get(channel.bus, -1):
            self.last_seen[channel.bus] = reading.time_ns
        if self._held and channel in self._held:  # The device is back on the grid's time.
            self._refuse("ahead", self._release([channel]))
        if self._in_order or not timeline.may_close:
            return []
        return self._snapshots(timeline.close_due(overdue_only=self._placing_held))

    def add_rows(self, rows: Array, channels: Sequence[Channel]) -> Iterator[Snapshot]:
        """The same as `add` for each of an array of rows in time order, but runs of ticks are taken at once."""
        stride = max(STRIDE_ROWS, len(channels))
        while len(rows):
            timeline = self._timeline if len(rows) > stride and not self._held else None
            if run := timeline and take_run(timeline, rows, channels):
                self.accepted += run.end - len(run.skipped)
                self.last_seen |= {bus: ns for bus, ns in run.last_seen.items() if ns > self.last_seen.get(bus, -1)}
                yield from self._snapshots([run.closed])
                singles, rows = rows[run.skipped], rows[run.end :]
            else:
                singles, rows = rows[:stride], rows[stride:]
            for reading in as_readings(singles, channels):
                yield from self.add(reading)

    def flush(self) -> list[Snapshot]:
        """The stream has ended: return all that is still open."""
        snapshots = []
        while self._held:
            snapshots += self._decide(next(iter(self._held)))
        return snapshots + self._close_all()

    def _unplaced(self, reason: Reason, reading: Reading, timeline: Timeline) -> list[Snapshot]:
        if reason == "ahead":
            return self._hold(reading)
        if reading.channel in timeline.expected:
            self._known.add(reading.channel)
        self._refuse(reason, [reading])
        return []

    def _hold(self, reading: Reading) -> list[Snapshot]:
        channel = reading.channel
        if reading.time_ns <= self._assembler.last_snapshot_ns:
            self._refuse("late", [reading])
            return []
        if channel not in self._held:
            if len(self._held) >= MAX_CHANNELS:
                self._refuse("too_many_channels", [reading])
                return []
            self._held[channel] = Held(self._timeline.clock if self._timeline else -1)
        held = self._held[channel]
        held.add(reading)
        self.held += 1
        if self.held >= MAX_HELD:
            return self._decide(channel)
        if held.stamps < self._stamps_to_hold:
            return []
        # Once one channel has run for longer than the lateness, every device that is on time has been heard.
        self._stamps_to_hold = max(self._stamps_to_hold, self._wait(self._period_ns() or MIN_PERIOD_NS) + 1)
        if held.stamps == self._stamps_to_hold < MAX_ENERGY_STAMPS and self._awaits_energies():
            self._stamps_to_hold += 1
        return self._decide(channel) if held.stamps >= self._stamps_to_hold else []

    def _awaits_energies(self) -> bool:
        """Whether the stream starts with an energy that has yet to show its period."""
        if self._timeline or self.converter.series:
            return False
        fields = chain.from_iterable(held.series.items() for held in self._held.values())
        return any(column >= len(FIELDS) and len(series) < PERIOD_STAMPS for column, series in fields)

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
        self._stamps_to_hold = min(self._stamps_to_hold, max(PERIOD_STAMPS, wait + 1))
        self._release(list(self._held))
        self._refuse("late", chain.from_iterable(runs[:start]))
        snapshots = self._close_all()
        self._begin(runs[start], period_ns, wait)
        placing, self._placing_held = self._placing_held, True  # What is due is not known until all are placed.
        for reading in chain.from_iterable(runs[start:]):
            snapshots += self.add(reading)
        self._placing_held = placing
        if self._timeline and not self._in_order:
            snapshots += self._snapshots(self._timeline.close_due(overdue_only=placing))
        if not learned_ns:  # The stand-in must not outlast these readings.
            snapshots += self._close_all()
            self._timeline = None
        return snapshots

    def _begin(self, run: list[Reading], period_ns: float, wait: int) -> None:
        joining = dict.fromkeys(reading.channel for reading in run if reading.channel not in self._known)
        self._known.update(list(joining)[: MAX_CHANNELS - len(self._known)])
        tick_ns = first_tick([reading.time_ns for reading in run], period_ns)
        by_channel = {
            channel: Held(-1) for channel in sorted({one.channel for one in run} & self._known, key=channel_order)
        }
        for reading in run:
            if reading.channel in by_channel:
                by_channel[reading.channel].add(reading)
        offsets_ns = {
            channel: usual_offset((reading.time_ns for reading in held.readings), tick_ns, period_ns)
            for channel, held in by_channel.items()
        }
        timeline = self._timeline = Timeline(period_ns, wait, tick_ns, offsets_ns, set(offsets_ns), self.apart)
        first = min((timeline.tick(held.readings[0].time_ns, one) for one, held in by_channel.items()), default=-1)
        timeline.anchor_ns = timeline.time_ns(first - 1)
        timeline.cadence.grow(len(by_channel), max(len(reading.values) for reading in run))
        for place, (channel, held) in enumerate(by_channel.items()):
            for column, series in held.series.items():
                timeline.cadence.announce(place, column, [timeline.tick(stamp, channel) for stamp in series])
                if column >= len(FIELDS):
                    self.converter.learn(channel, column, series)

    def _period_ns(self) -> float | None:
        if self.period_s:
            return self.period_s * SECOND_NS
        return learn_period(held.series.values() for held in self._held.values())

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

    def _snapshots(self, closed: list[Closed]) -> list[Snapshot]:
        self.missing += sum(ticks.missing for ticks in closed)
        return [snapshot for ticks in closed for snapshot in self._assembler.snapshots(ticks, self._refused)]


def _held(clock: int, readings: list[Reading]) -> Held:
    held = Held(clock)
    for reading in readings:
        held.add(reading)
    return held

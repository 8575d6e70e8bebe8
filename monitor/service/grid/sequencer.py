"""One grid's readings, in whatever order they come, into its archive and out as snapshots in time order.

While every device is prompt, readings go straight to the aligner. Otherwise they wait in the archive until the
watermark has passed them. One that comes after its snapshot has closed is `missed`, and is there for the next refit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from monitor.core.clock import SECOND_NS, iso
from monitor.core.reading import FIELDS, VM, Reading, Snapshot
from monitor.ingest.align.aligner import MAX_ENERGY_STAMPS, Aligner, rejection_of
from monitor.ingest.align.cadence import SILENT_PERIODS
from monitor.ingest.align.watermark import Watermark
from monitor.ingest.fields import MAX_CHANNELS
from monitor.ingest.rejection import ENERGY_REASONS, Reason, Rejection, quoted
from monitor.ingest.row_arrays import width_of
from monitor.ingest.timestamps.jumps import ClockJumps, Return
from monitor.service.archive.archive import Archive
from monitor.service.archive.table import Table

_WITHOUT_ENERGY = len(FIELDS)
"""The number of such a reading's values."""
LARGE_CHANNELS, LOOKS_A_ROUND = 2_000, 10
"""In a larger grid, each bus's last reading is looked up at each snapshot, and only so often in between."""


@dataclass
class Missed:
    """The readings that the archive has and the tracker has not had."""

    count: int = 0
    oldest_ns: int = 0
    since_ns: int = 0
    """The oldest stamp among them, and the time of the latest snapshot when the first came."""


@dataclass
class Sequencer:
    archive: Archive
    reject: Callable[[Rejection], None]
    period_s: float | None = None
    lateness_s: float | None = None
    """As configured. The second stands in for what the watermark would learn."""
    watermark: Watermark = field(default_factory=Watermark)
    jumps: ClockJumps = field(default_factory=ClockJumps)
    missed: Missed = field(default_factory=Missed)
    closed_ns: int = -1
    """The time of the latest snapshot."""
    released_ns: int | None = -1
    """The aligner has had the archive up to this stamp; None while it gets each reading as it comes."""
    taken: int = 0
    accepted: int = 0
    """Readings archived and not rejected since; and the same without those that may yet be, which never falls."""

    def __post_init__(self) -> None:
        self.aligner = Aligner(self.period_s, self.lateness_s, refused=self._refused)
        self._arrival_ns = 0
        self._seen: tuple[tuple[int, int, int], dict[str, int]] | None = None

    @property
    def period_ns(self) -> float:
        """0 while it is unknown."""
        return (self.aligner.period_s or 0) * SECOND_NS

    @property
    def allowed_lateness_s(self) -> float:
        """The longest that any device is waited for."""
        learned_ns = max(self.watermark.longest_ns, self.watermark.usual_ns if self.period_ns else 0)
        return learned_ns / SECOND_NS if self.lateness_s is None else self.lateness_s

    @property
    def learned_lateness_s(self) -> float:
        """The same, but 0 where that is only what any grid is allowed."""
        return self.allowed_lateness_s if self.lateness_s is not None or not self.watermark.prompt else 0

    def last_seen_ns(self) -> dict[str, int]:
        channels = len(self.watermark.habits)
        if channels <= LARGE_CHANNELS:
            return self._last_seen_ns()
        stage = self.taken * LOOKS_A_ROUND // channels, self.closed_ns, len(self.aligner.last_seen)
        if not self._seen or self._seen[0] != stage:
            self._seen = stage, self._last_seen_ns()
        return self._seen[1]

    def _last_seen_ns(self) -> dict[str, int]:
        seen = dict(self.aligner.last_seen)
        for channel, habit in self.watermark.habits.items() if self.released_ns is not None else ():
            seen[channel.bus] = max(habit.newest_ns, seen.get(channel.bus, -1))
        return seen

    def add(self, readings: list[Reading], arrival_ns: int) -> list[Snapshot]:
        """Take one message's readings, and return the snapshots that they close."""
        watermark, before_ns, self._arrival_ns = self.watermark, self.watermark.clock_ns, arrival_ns
        if len(readings) == 1 and self.released_ns is None:
            time_ns, channel, values = reading = readings[0]
            usual = len(values) == _WITHOUT_ENERGY or values[VM] == values[VM]
            if usual and time_ns > self.closed_ns and watermark.note_usual(channel, time_ns):
                self.archive.add(reading)
                self.taken += 1
                return self._counted(self.aligner.add(reading))
        elif len(readings) > 1:
            readings = sorted(readings, key=attrgetter("time_ns"))
        known = [reading for reading in readings if self._keep(reading, arrival_ns)]
        if known and watermark.update(known, self.period_ns) and watermark.started and self.period_ns:
            self.jumps.moved(before_ns, watermark)
        if self.jumps.returned and (back := self.jumps.confirmed(watermark)):
            self._turn_back(back)
            known = []
        return self._counted(self._aligned(known))

    def realign(self, after_ns: int, period_s: float | None) -> None:
        """Go on after the snapshot of this time, from the archive. The readings just before set the ticks.

        An energy may be rarer than the ticks, and so needs more of them to show its period.
        """
        self.aligner.restart(self.period_s or period_s, self.lateness_s)
        start_ns = max(-1, after_ns - round(MAX_ENERGY_STAMPS * self.period_ns))
        if not any(width_of(table.rows) > _WITHOUT_ENERGY for table in self.archive.read(start_ns, after_ns)):
            start_ns = max(-1, after_ns - round(SILENT_PERIODS * self.period_ns))
        self.closed_ns, self.released_ns = after_ns, start_ns

    def configure(self, period_s: float | None, lateness_s: float | None) -> None:
        self.period_s, self.lateness_s = period_s, lateness_s
        self.realign(self.closed_ns, self.aligner.period_s)

    def forget(self, bus: str) -> None:
        self.watermark.forget(bus)
        self.aligner.forget(bus)
        self.realign(self.closed_ns, self.aligner.period_s)

    def take_missed(self) -> Missed:
        missed, self.missed = self.missed, Missed()
        return missed

    def flush(self) -> list[Snapshot]:
        """The stream has ended: return all that still waits."""
        self.watermark.habits |= self.watermark.seen_once if self.closed_ns < 0 else {}
        return self._counted([*self._release_all(), *self.aligner.flush()])

    def _keep(self, reading: Reading, arrival_ns: int) -> bool:
        """Archive it, unless it is rejected. True if its channel has a place in the snapshots."""
        (time_ns, channel, values), watermark = reading, self.watermark
        if len(watermark.habits) >= MAX_CHANNELS and channel not in watermark.habits:
            self.reject(rejection_of("too_many_channels", reading))
            return False
        if time_ns <= self.closed_ns or time_ns <= watermark.newest_ns(channel):
            if self.period_ns and time_ns < watermark.clock_ns - watermark.far_ns:
                self.jumps.note(channel, time_ns, arrival_ns, watermark)
            if time_ns <= self.closed_ns and time_ns < self.archive.oldest_accepted_ns(self.closed_ns):
                self.reject(Rejection("late", f"bus {quoted(channel.bus)} at {iso(time_ns)} is older than the archive"))
                return False
            if self.archive.has(reading):
                self.reject(rejection_of("repeated", reading))
                return False
            if time_ns == watermark.newest_ns(channel) and len(self.aligner.apart) < MAX_CHANNELS:
                self.aligner.apart.add(channel)  # From the archive, the aligner would get the parts as one reading.
        self.archive.add(reading)
        self.taken += 1
        placed = watermark.note(channel, time_ns)
        if len(values) > _WITHOUT_ENERGY and math.isnan(values[VM]):
            watermark.note_energy(channel, time_ns)
        return placed

    def _aligned(self, readings: list[Reading]) -> list[Snapshot]:
        watermark, half_ns = self.watermark, round(self.period_ns / 2)
        prompt = watermark.started if self.lateness_s is not None else watermark.prompt
        if self.released_ns is None and not prompt:
            self.released_ns = self.closed_ns + half_ns
        snapshots: list[Snapshot] = []
        for reading in readings:
            if reading.time_ns < self.closed_ns - half_ns:
                self._miss(reading)
            elif self.released_ns is None or reading.time_ns <= self.released_ns:
                snapshots += self.aligner.add(reading)
        if self.released_ns is not None:
            snapshots += self._release_all() if prompt else self._release(watermark.complete_ns() + half_ns)
        return snapshots

    def _counted(self, snapshots: list[Snapshot]) -> list[Snapshot]:
        """Those that are new: an aligner that has been restarted gives the latest again."""
        if (accepted := self.taken - (self.aligner.held if self.closed_ns >= 0 else 0)) > self.accepted:
            self.accepted = accepted
        if snapshots and (snapshots := [snapshot for snapshot in snapshots if snapshot.time_ns > self.closed_ns]):
            self.closed_ns = snapshots[-1].time_ns
        return snapshots

    def _release_all(self) -> list[Snapshot]:
        snapshots = self._release(max((habit.newest_ns for habit in self.watermark.habits.values()), default=-1))
        self.released_ns = None
        return snapshots

    def _release(self, until_ns: int) -> list[Snapshot]:
        snapshots: list[Snapshot] = []
        if self.released_ns is not None and until_ns > self.released_ns:
            for table in self.archive.read(self.released_ns, until_ns):
                placed = table.of_channels(self.watermark.habits.__contains__)
                snapshots += self.aligner.add_rows(table.rows[placed], table.channels)
            self.released_ns = until_ns
        return snapshots

    def _refused(self, reason: Reason, reading: Reading) -> None:
        if reason == "late":
            self._miss(reading)
        elif reason in ENERGY_REASONS:
            if reading.time_ns > self.closed_ns:  # An aligner that has been restarted gets the latest again.
                self.reject(rejection_of(reason, reading))
        elif reason != "repeated" or self.released_ns is None:  # From the archive it may get some a second time.
            self.taken -= 1
            self.reject(rejection_of(reason, reading))
            # The one would keep the right reading out when its time comes. The other has lost its time in a queue.
            if reason == "ahead" or reading.time_ns == self._arrival_ns:
                self.archive.discard(reading)

    def _miss(self, reading: Reading) -> None:
        missed = self.missed if self.missed.count else Missed(0, reading.time_ns, self.closed_ns)
        missed.count, missed.oldest_ns, self.missed = missed.count + 1, min(missed.oldest_ns, reading.time_ns), missed

    def _turn_back(self, back: Return) -> None:
        """Correct the wrong stamps in the archive if their error is known, or else drop them, and follow the clocks."""
        wrong_after_ns = back.last_ns + round(self.period_ns / 2)

        def corrected(table: Table) -> Table:
            times_ns = table.rows["time_ns"]
            wrong = times_ns > wrong_after_ns
            if back.error_ns:
                np.subtract(
                    times_ns, back.error_ns, out=times_ns, where=wrong & (times_ns < back.first_ns + back.error_ns)
                )
            return table.where(times_ns <= wrong_after_ns)

        self.archive.amend(corrected, wrong_after_ns)
        self.watermark.turn_back(back.last_ns)
        if self.missed.oldest_ns >= back.first_ns:
            self.missed = Missed()
        if self.closed_ns > wrong_after_ns:
            self.realign(back.first_ns - round(self.period_ns / 2), self.aligner.period_s)
            self.aligner.last_seen.clear()
        elif self.released_ns is not None:
            self.realign(self.closed_ns, self.aligner.period_s)

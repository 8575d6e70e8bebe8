"""When a grid is refitted from its archive, and from which readings."""

import math
import time
from statistics import median_low

import numpy as np

from monitor.core.clock import DAY_S, LAST_NS, SECOND_NS, WEEK_S
from monitor.engine.schedule import FIRST_ATTEMPT_SNAPSHOTS
from monitor.engine.tracker import GridTracker
from monitor.estimation.window import WINDOW_SNAPSHOTS
from monitor.ingest.align.period import learn_period
from monitor.ingest.fields import MAX_CHANNELS
from monitor.service.archive.segment import Segment
from monitor.service.archive.table import merged
from monitor.service.grid.sequencer import Sequencer
from monitor.stored import schema

MISSED_FRACTION, MISSED_NS = 0.02, WEEK_S * SECOND_NS
"""Missed readings are worth a refit once they are this much of all, which moves an error bar by 1 %, or this old."""
QUIET_S = 2.0
"""After this long with no message, a refit that the next snapshot would start anyway is started ahead of it."""
PREVIEW_FRACTION = 0.1
"""With this much of the readings waiting for the watermark, the model that they would give is published meanwhile."""
FIRST_RETRY_S = 60.0
"""After a refit that has failed. The wait doubles, up to a day."""
MAX_SNAPSHOTS = 110_000
"""Replayed at most, the newest: a year at five minutes. Of frames faster than one a second, `WINDOW_SNAPSHOTS`."""
START_S, READING_S = 10.0, 100e-6
"""The data time that a replay is given, and what each reading adds: several times what it takes."""
PERIOD_READINGS, PERIOD_TOLERANCE = 5 * MAX_CHANNELS, 0.25
"""The archive's period is that of its newest readings. The stream's gives way to it if they differ by this fraction."""


class RefitSchedule:
    """A refit for late readings starts at a place in the stream that follows from the readings alone."""

    def __init__(self, sequencer: Sequencer, stored: schema.Refits) -> None:
        self._sequencer, self._archive = sequencer, sequencer.archive
        self.wanted, self.learn_from_ns, self.live_from_ns = stored.wanted, stored.learn_from_ns, stored.live_from_ns
        self.imported = stored.imported
        self._retry_at_s, self._retry_s = 0.0, FIRST_RETRY_S
        self._anticipated = self._previewed = 0
        """The counts of missed readings and of all, at the last refit that a quiet spell started."""

    @property
    def late(self) -> bool:
        """Whether the readings that were missed are worth a refit."""
        sequencer, missed = self._sequencer, self._sequencer.missed
        if not missed.count:
            return False
        enough = missed.count >= MISSED_FRACTION * min(sequencer.taken + self.imported, self._most_readings)
        return enough or sequencer.closed_ns - missed.since_ns >= MISSED_NS

    @property
    def due(self) -> bool:
        """Whether the one that is `wanted` may start."""
        return self.wanted is not None and time.monotonic() >= self._retry_at_s

    def when_quiet(self, snapshots: int) -> schema.Cause | None:
        """What is worth starting while no message comes, for a tracker that has had this many snapshots."""
        sequencer, taken = self._sequencer, self._sequencer.taken
        if self.late and sequencer.missed.count != self._anticipated:
            return "late"
        if taken >= (1 + PREVIEW_FRACTION) * self._previewed and sequencer.released_ns is not None:
            waiting_ns = self._reached_ns - sequencer.closed_ns
            least = max(FIRST_ATTEMPT_SNAPSHOTS, PREVIEW_FRACTION * snapshots)
            enough = taken >= FIRST_ATTEMPT_SNAPSHOTS * len(sequencer.watermark.habits)
            if enough and waiting_ns > least * sequencer.period_ns:
                return "preview"
        return None

    def want(self, cause: schema.Cause) -> None:
        self.wanted, self._retry_at_s, self._retry_s = "asked" if self.wanted == "asked" else cause, 0, FIRST_RETRY_S

    def retry(self, cause: schema.Cause) -> None:
        self.wanted = self.wanted or cause
        self._retry_at_s, self._retry_s = time.monotonic() + self._retry_s, min(2 * self._retry_s, DAY_S)

    def succeeded(self) -> None:
        self._retry_s, self._previewed = FIRST_RETRY_S, 0

    def imported_until(self, time_ns: int, count: int) -> None:
        self.live_from_ns, self.imported = max(self.live_from_ns, time_ns + 1), self.imported + count
        self.want("asked")

    def learn_from(self, time_ns: int) -> None:
        self.learn_from_ns = time_ns
        self.want("asked")

    def note_snapshot(self, time_ns: int) -> None:
        """A change that shows in the first of all has happened before it."""
        self.live_from_ns = self.live_from_ns or time_ns + round(self._sequencer.period_ns / 2)

    def plan_late(self, tracker: GridTracker, until_ns: int, *, ahead: bool) -> schema.Refit | None:
        """None if it was made `ahead` of its place, or if the tracker has learned from more than the archive has."""
        sequencer, anticipated = self._sequencer, self._anticipated
        missed = sequencer.missed if ahead else sequencer.take_missed()
        self._anticipated = missed.count if ahead else 0
        learned = tracker.learned_snapshots * len(sequencer.watermark.habits)
        if missed.count == anticipated or min(self._archive.count, self._most_readings) < learned / 2:
            return None
        alerts_from_ns = max(missed.oldest_ns, self.live_from_ns) if sequencer.watermark.started else until_ns + 1
        return self._plan("late", until_ns, alerts_from_ns, watching=tracker.watching)

    def plan_preview(self) -> schema.Refit:
        self._previewed = self._sequencer.taken
        return self._plan("preview", self._reached_ns, 0, watching=True)

    def plan_wanted(self, *, watching: bool) -> schema.Refit:
        cause, self.wanted, until_ns = self.wanted or "asked", None, self._sequencer.closed_ns
        self._sequencer.take_missed()
        self._anticipated = 0
        return self._plan(cause, until_ns, until_ns + 1, watching=watching)

    def better_period_s(self, until_ns: int) -> float | None:
        """That of the archive's latest readings, if none is configured and the stream's is unknown or differs."""
        sequencer = self._sequencer
        period_ns = None if sequencer.period_s else learn_period(self._newest_stamps(until_ns))
        if not period_ns or abs(period_ns - sequencer.period_ns) <= PERIOD_TOLERANCE * period_ns:
            return None
        return period_ns / SECOND_NS

    def archive_end_ns(self) -> int:
        """The stamp that most channels among the archive's newest readings reach; 0 if it has none."""
        return median_low([max(map(max, fields)) for fields in self._newest_stamps(LAST_NS)] or [0])

    @property
    def _reached_ns(self) -> int:
        return self._sequencer.watermark.reached_ns(1 - PREVIEW_FRACTION)

    @property
    def _most_readings(self) -> int:
        sequencer = self._sequencer
        snapshots = WINDOW_SNAPSHOTS if 0 < sequencer.period_ns < SECOND_NS else MAX_SNAPSHOTS
        return snapshots * (len(sequencer.watermark.habits) or len(self._newest_stamps(sequencer.closed_ns)))

    def _newest_stamps(self, until_ns: int) -> list[list[list[int]]]:
        """Of each field of each channel among the archive's newest readings."""
        self._archive.seal()
        newest = _newest(self._archive.segments(until_ns=until_ns), PERIOD_READINGS)
        after_ns = min((segment.first_ns - 1 for segment in newest), default=until_ns)
        rows = merged(self._archive.read(after_ns, until_ns)).rows[-PERIOD_READINGS:]
        rows = rows[np.argsort(rows["channel"], kind="stable")]
        channels = np.split(rows, np.unique(rows["channel"], return_index=True)[1])[1:]
        return [
            [own["time_ns"][given].tolist() for given in ~np.isnan(own["values"].T) if given.any()] for own in channels
        ]

    def _plan(self, cause: schema.Cause, until_ns: int, alerts_from_ns: int, *, watching: bool) -> schema.Refit:
        """A grid with no model to keep watch has nothing to lose by waiting, so its refit is due at once."""
        period_ns = self._sequencer.period_ns
        self._archive.seal()
        until_ns += round(period_ns / 2)
        segments = _newest(self._archive.segments(self.learn_from_ns - 1, until_ns), self._most_readings)
        allowed_s = START_S + READING_S * min(self._sequencer.taken + self.imported, self._most_readings)
        return schema.Refit(
            cause=cause,
            position=self._archive.position,
            after_ns=max(self.learn_from_ns, min((one.first_ns for one in segments), default=0)) - 1,
            until_ns=until_ns,
            alerts_from_ns=alerts_from_ns,
            due_snapshots=math.ceil(allowed_s * SECOND_NS / period_ns) if watching and period_ns else 0,
        )


def _newest(segments: list[Segment], readings: int) -> list[Segment]:
    """The newest that hold this many."""
    chosen, count = [], 0
    for segment in sorted(segments, key=lambda segment: -segment.last_ns):
        if count < readings:
            chosen.append(segment)
            count += segment.count
    return chosen

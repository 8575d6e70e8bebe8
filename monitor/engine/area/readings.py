"""The readings that an area is learned from, in bounded memory."""

from dataclasses import dataclass

from monitor.core.clock import SECOND_NS, WEEK_S
from monitor.core.reading import Snapshot
from monitor.engine.meters.readings import MAX_SPAN_S, PART_SNAPSHOTS, Readings, after_long_gap
from monitor.measurement.timing.history import History

MAX_WATCHED_AREA_CELLS = 20_000_000
MAX_RECORDED_AREA_CELLS = 40_000_000
"""Snapshots times channels that are kept, 12 to 20 bytes each: of a stream, and of a whole recording."""
WATCHED_S = 2 * WEEK_S
"""Nor does a stream keep more than this span, or these cells if they are more, since each checkpoint writes them."""
SMALL_CELLS = 600_000
PART_CELLS = 250_000


@dataclass
class AreaReadings(Readings):
    cells: int = MAX_WATCHED_AREA_CELLS

    def add(self, snapshot: Snapshot) -> None:
        self.waiting.append(snapshot)
        if len(self.waiting) >= self._part(len(snapshot.channels)):
            self._gather()

    def whole(self) -> History:
        history = self.latest(0)
        return history[after_long_gap(history.times_ns) :] if len(history) else history

    def trim(self) -> None:
        while len(self.parts) > 1:
            channels, now_ns = len(self.parts[-1].channels), self.parts[-1].times_ns[-1]
            cells, age_s = channels * sum(map(len, self.parts[1:])), (now_ns - self.parts[1].times_ns[0]) / SECOND_NS
            watched = self.cells == MAX_WATCHED_AREA_CELLS and cells >= SMALL_CELLS and age_s >= WATCHED_S
            if not (watched or cells >= self.cells or now_ns - self.parts[0].times_ns[-1] > MAX_SPAN_S * SECOND_NS):
                break
            del self.parts[0]

    def _gather(self) -> None:
        if not self.waiting:
            return
        channels = len(self.waiting[-1].channels)
        short = [self.parts.pop()] if self.parts and len(self.parts[-1]) < self._part(channels) else []
        self.parts.append(History.joined([*short, History.of(self.waiting)]))
        self.waiting = []

    @staticmethod
    def _part(channels: int) -> int:
        return min(PART_SNAPSHOTS, PART_CELLS // channels + 1)

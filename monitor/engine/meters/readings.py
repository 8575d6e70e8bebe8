"""The readings that a grid of smart meters is learned from, in bounded memory."""

from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Index
from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.reading import Snapshot
from monitor.measurement.timing.history import History

MAX_SPAN_S = 90 * DAY_S
"""Older readings are of another season, whose cables are colder or warmer by more than the error bars."""
MAX_WATCHED_CELLS = 600_000
MAX_RECORDED_CELLS = 3_000_000
"""Snapshots times channels that are kept, 12 to 20 bytes each: of a stream, and of a whole recording."""
SNAPSHOTS_PER_CHANNEL = 16
"""But no fewer than these, which a reconstruction needs."""
PART_SNAPSHOTS = 512


def after_long_gap(times_ns: Index) -> int:
    """The first snapshot after the last gap longer than the span kept, whose intervals would fill the memory."""
    return int(np.flatnonzero(np.r_[True, np.diff(times_ns) > MAX_SPAN_S * SECOND_NS])[-1])


@dataclass
class Readings:
    """They are kept in parts, so that neither adding one nor reading the latest copies all."""

    cells: int = MAX_WATCHED_CELLS
    parts: list[History] = field(default_factory=list)
    waiting: list[Snapshot] = field(default_factory=list)

    @property
    def size_bytes(self) -> int:
        held: list[History | Snapshot] = [*self.parts, *self.waiting]
        return sum(array.nbytes for one in held for array in (one.values, one.offsets_s) if array is not None)

    def add(self, snapshot: Snapshot) -> None:
        self.waiting.append(snapshot)
        if len(self.waiting) >= PART_SNAPSHOTS:
            self._gather()
            self.trim()

    def trim(self) -> None:
        """Drop the oldest parts that are past the bounds."""
        while len(self.parts) > 1 and sum(map(len, self.parts[1:])) >= self._most():
            del self.parts[0]

    def latest(self, from_ns: int) -> History:
        """Those from this time on."""
        self._gather()
        first = max(sum(int(part.times_ns[0]) <= from_ns for part in self.parts) - 1, 0)
        return History.joined([part.since(from_ns) for part in self.parts[first:]])

    def whole(self) -> History:
        """All that are within the bounds."""
        history = self.latest(0)[-self._most() :]
        if self.cells != MAX_WATCHED_CELLS:
            return history
        first = max(len(history) - SNAPSHOTS_PER_CHANNEL * len(history.channels), after_long_gap(history.times_ns))
        return max(history.since(history.times_ns[-1] - MAX_SPAN_S * SECOND_NS), history[first:], key=len)

    def keep(self, history: History) -> None:
        """Only these."""
        self.parts, self.waiting = [history] * bool(len(history)), []

    def _most(self) -> int:
        channels = len(self.parts[-1].channels)
        return max(self.cells // channels, SNAPSHOTS_PER_CHANNEL * channels)

    def _gather(self) -> None:
        if self.waiting:
            short = [self.parts.pop()] if self.parts and len(self.parts[-1]) < PART_SNAPSHOTS // 4 else []
            self.parts.append(History.joined([*short, History.of(self.waiting)]))
            self.waiting = []

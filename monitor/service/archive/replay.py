"""A grid learned again from its archive, as a job. It ends where a tracker would be that had had all in time order."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Channel, Snapshot
from monitor.engine.checkpoint import stored
from monitor.engine.tracker import GridTracker
from monitor.ingest.align.aligner import Aligner, batch_rows
from monitor.service.archive.archive import in_time_order
from monitor.service.archive.segment import Segment, decoded
from monitor.service.archive.table import Table, merged
from monitor.stored.codec import encode


class Replayed(NamedTuple):
    tracker: bytes
    """An encoded `schema.Grid`."""
    channels: tuple[Channel, ...]
    events: list[Event]
    models: list[Model]
    """As it was at each of those events that changed it."""


@dataclass(frozen=True, eq=False)
class Replay:
    """It holds its files, so that any process or machine can run it."""

    grid: str
    options: Options
    period_s: float | None
    files: dict[Segment, bytes]
    after_ns: int
    until_ns: int

    def run(self) -> Replayed:
        tracker, events, models = GridTracker.new(self.grid, self.options), [], []
        channels: tuple[Channel, ...] = ()
        for snapshot in self._snapshots():
            channels, before = snapshot.channels, tracker.model
            if news := tracker.feed(snapshot):
                events += news
                models += [tracker.model] * (tracker.model is not before)
        return Replayed(encode(stored(tracker)), channels, events, models)

    def _snapshots(self) -> Iterator[Snapshot]:
        """As in the stream, a name that is seen once gets no place."""
        aligner, counts = Aligner(self.period_s, in_order=True), Counter[Channel]()
        for table in self._tables():
            counts.update(dict(zip(table.channels, np.bincount(table.rows["channel"]).tolist(), strict=True)))
        length = batch_rows(len(counts))
        for table in _at_least(length, self._tables()):
            rows = table.rows[table.of_channels(lambda channel: counts[channel] > 1)]
            for batch in np.array_split(rows, max(1, len(rows) // length)):
                yield from aligner.add_rows(batch, table.channels)
        yield from aligner.flush()

    def _tables(self) -> Iterator[Table]:
        files = self.files
        return in_time_order(list(files), lambda one: decoded(files[one]), merged([]), self.after_ns, self.until_ns)


def _at_least(rows: int, tables: Iterator[Table]) -> Iterator[Table]:
    """Successive tables joined, until they have so many rows."""
    waiting: list[Table] = []
    for table in tables:
        waiting.append(table)
        if sum(len(one.rows) for one in waiting) >= rows:
            yield merged(waiting) if waiting[1:] else table
            waiting = []
    if waiting:
        yield merged(waiting)

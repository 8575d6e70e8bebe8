"""A table's time column, where one cell's meaning may depend on the others: the order of a date, a repeated hour."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from tempfile import SpooledTemporaryFile
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.arrays import Index
from monitor.core.clock import SECOND_NS
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.cells import Batch
from monitor.ingest.tables.notation import Dates
from monitor.ingest.tables.table import Table
from monitor.ingest.timestamps.parsing import local_instants

SPREADSHEET_DAYS = range(36_526, 73_051)
"""The years 2000 to 2099 as spreadsheets count days. As Unix seconds they would pass for hours of 1 January 1970."""
UNSETTLED_BYTES = 1 << 24
"""Of the rows that wait for the order of day and month, this much stays in memory and the rest goes to disk."""
DAY_NS = 86_400 * SECOND_NS


@dataclass
class _Passage:
    """One channel's way through one repeated hour."""

    direction: int
    """1, or −1 in a file that has the newest rows first."""
    furthest_ns: int
    turned: bool = False


@dataclass
class Times:
    """Reads the stamps in one column. `zone` is that of those that name none, and the `labels` name a row's device."""

    table: Table
    column: str
    zone: ZoneInfo | None
    labels: list[str]
    _dates: Dates = field(default_factory=Dates)
    _passages: dict[tuple[tuple[str, ...], int], _Passage] = field(default_factory=dict)
    _previous_ns: int | None = None

    def settled(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same batches, held back for as long as their dates could be either way round."""
        rest, count = iter(batches), 0
        with SpooledTemporaryFile(UNSETTLED_BYTES) as waiting:
            for batch in rest:
                pickle.dump(batch, waiting)
                count += 1
                if self._dates.settle(batch.columns[self.column].distinct()[0]):
                    break
            waiting.seek(0)
            for _ in range(count):
                yield pickle.load(waiting)  # Our own bytes, from a file that has no name.
        yield from rest

    def read(self, batch: Batch) -> Index:
        """Each row's time in nanoseconds."""
        cells = batch.columns[self.column]
        times = cells.instants()
        if times is None:
            times = self._parsed(batch)
        if self._previous_ns is None and int(times[0]) // SECOND_NS in SPREADSHEET_DAYS:
            cause = f"{quoted(cells[0])} looks like a spreadsheet's day count; write ISO 8601"
            self.table.complain(batch.lines[0], self.column, cause)
        self._previous_ns = int(times[-1])
        return times

    def _parsed(self, batch: Batch) -> Index:
        texts, places = batch.columns[self.column].distinct()
        self._dates.settle(texts)
        instants, causes = [], {}
        for place, text in enumerate(texts):
            try:
                instants.append(local_instants(self._dates.standard(text), self.zone))
            except ValueError as error:
                instants.append((0, 0))
                causes[place] = str(error)
        for row in np.flatnonzero(np.isin(places, list(causes))).tolist():
            self.table.complain(batch.lines[row], self.column, causes[places[row]])
        times, later = np.array(instants, np.int64)[places].T
        for row in np.flatnonzero(times != later).tolist():
            previous_ns = int(times[row - 1]) if row else self._previous_ns
            channel = tuple(batch.columns[label][row].strip() for label in self.labels)
            if self._is_later(channel, int(times[row]), int(later[row]), previous_ns):
                times[row] = later[row]
        return np.asarray(times)

    def _is_later(self, channel: tuple[str, ...], early_ns: int, late_ns: int, previous_ns: int | None) -> bool:
        """In the hour that a clock repeats, a device is in its second pass once its stamps fail to move on."""
        night = (late_ns + DAY_NS // 2) // DAY_NS
        passage = next(filter(None, (self._passages.get((channel, night + near)) for near in (0, -1, 1))), None)
        if passage is None:
            if self._passages:
                direction = next(iter(self._passages.values())).direction
            else:
                direction = -1 if previous_ns is not None and 0 < previous_ns - late_ns < DAY_NS else 1
            self._passages[channel, night] = _Passage(direction, early_ns * direction)
            return direction < 0
        progress_ns = early_ns * passage.direction - passage.furthest_ns
        passage.furthest_ns += max(progress_ns, 0)
        passage.turned |= progress_ns < 0
        return (passage.turned or progress_ns == 0) == (passage.direction > 0)

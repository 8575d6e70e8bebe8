"""One grid's readings, bounded by age and by size.

New readings gather in a buffer, which becomes segments with each checkpoint. Until then the journal has them. Each
segment carries its position in the journal and is hidden until a replay has passed that, so that the replay sees the
archive as it was at the time. A reading may lie in two segments, and is read once.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.core.clock import LAST_NS
from monitor.core.reading import Channel, Reading
from monitor.service.archive.buffer import Buffer
from monitor.service.archive.files import SegmentFiles
from monitor.service.archive.segment import MAX_ROWS, Segment, decoded, encoded
from monitor.service.archive.table import DAY_NS, Table, merged

BUFFER_ROWS, BUFFER_ROWS_IN_MEMORY = 2 * MAX_ROWS, 4096
"""Past these a buffer becomes segments with no checkpoint: 30 MB while the disk is full, 250 kB with no disk."""
MERGED_SEGMENTS = 8
SMALL_ROWS = MERGED_SEGMENTS * BUFFER_ROWS_IN_MEMORY
"""A day's segments with fewer rows than this are merged once there are that many, or no more come."""
CACHED_ROWS = 2_000_000
"""Decoded segments that are kept for the next look-up: 120 MB, and only while look-ups go on."""
FULL_FRACTION = 0.9
"""Of the size limit. From there on, a reading older than all others would be the next to go."""


class Limits(NamedTuple):
    days: int
    """The newest days that have readings. Counted so, a wrong stamp far ahead costs one day and not all."""
    size_bytes: Callable[[], int]


class _Decoded(NamedTuple):
    table: Table
    times_ns: np.ndarray
    places: dict[Channel, int]


class Archive:
    """One thread at a time uses it."""

    def __init__(self, files: SegmentFiles, limits: Limits, position: int = LAST_NS) -> None:
        self.limits = limits
        self.position = position
        """In the journal, of the latest message."""
        self._files, self._buffer = files, Buffer()
        self._buffer_rows = BUFFER_ROWS if files.folder else BUFFER_ROWS_IN_MEMORY
        self._growing: set[int] = set()
        self._cache: dict[Segment, _Decoded] = {}
        self._looked_up = False

    @property
    def count(self) -> int:
        return self._files.count + len(self._buffer)

    @property
    def size_bytes(self) -> int:
        return self._files.size_bytes

    def reveal(self) -> None:
        """The journal has been replayed, so no segment is hidden any longer."""
        self.position = max([self.position, *(segment.position for segment in self.segments(position=LAST_NS))])

    def add(self, reading: Reading) -> None:
        self._buffer.add(reading)

    def discard(self, reading: Reading) -> None:
        """Take back a recent reading. One that is in a segment stays."""
        self._buffer.discard(reading.time_ns, reading.channel)

    def has(self, reading: Reading) -> bool:
        """Whether each of its fields is there already, with whatever value, from before the latest message."""
        time_ns, channel, values = reading
        found = self._buffer.values_of(time_ns, channel)
        for segment in tuple(self._files.by_day.get(time_ns // DAY_NS, ())):
            if segment.first_ns <= time_ns <= segment.last_ns and segment.position < max(self.position, 1):
                table, times_ns, places = self._decoded(segment)
                rows = table.rows[slice(*times_ns.searchsorted((time_ns, time_ns + 1)))]
                found.extend(rows["values"][rows["channel"] == places.get(channel, -1)].tolist())
        known = {column for row in found for column, value in enumerate(row) if value == value}
        return bool(found) and all(column in known for column, value in enumerate(values) if value == value)

    def oldest_accepted_ns(self, now_ns: int) -> int:
        """A reading stamped before this is older than the archive."""
        by_day, retained_ns = self._files.by_day, (now_ns // DAY_NS + 1 - self.limits.days) * DAY_NS
        if not by_day:
            return retained_ns
        if self.size_bytes > FULL_FRACTION * self.limits.size_bytes():
            return min(segment.first_ns for segment in by_day[min(by_day)])
        return min(retained_ns, min(by_day) * DAY_NS)

    def segments(self, after_ns: int = -1, until_ns: int = LAST_NS, position: int | None = None) -> list[Segment]:
        """Those that reach into a span of time and were there at a position, by day. The buffer is not among them."""
        position, by_day = self.position if position is None else position, self._files.by_day
        days = sorted(day for day in by_day if after_ns // DAY_NS <= day <= until_ns // DAY_NS)
        listed = (segment for day in days for segment in by_day[day] if segment.position <= position)
        return [segment for segment in listed if segment.last_ns > after_ns and segment.first_ns <= until_ns]

    def contents(self, segments: list[Segment]) -> list[tuple[Segment, bytes]]:
        """The files of those that are sound."""
        return [(segment, data) for segment in segments if (data := self._files.read(segment)) is not None]

    def promised(self, segments: list[Segment]) -> Callable[[], dict[Segment, bytes]]:
        """The same, read when it is called for. On a disk, `tidy` must wait until then."""
        in_memory = None if self._files.folder else dict(self.contents(segments))
        return lambda: dict(self.contents(segments)) if in_memory is None else in_memory

    def read(self, after_ns: int = -1, until_ns: int = LAST_NS) -> Iterator[Table]:
        """The readings in a span of time, as `merged` gives them, a day or less at a time."""
        recent = self._buffer.table(after_ns, until_ns)
        return in_time_order(self.segments(after_ns, until_ns), self._table, recent, after_ns, until_ns)

    def seal(self) -> None:
        """Turn the buffer into segments, which are in memory until `write`."""
        files = list(encoded(merged([self._buffer.table(-1, LAST_NS)]), self.position))
        self._files.add(files)
        self._buffer, self._growing = Buffer(), self._growing | {segment.day for segment, _ in files}

    def write(self) -> None:
        """Put all on the disk. Raises OSError."""
        self._files.write()  # First, so that attempts on a full disk do not each leave a segment.
        self.seal()
        self._files.write()

    def bound_memory(self) -> None:
        """Call it between batches of readings."""
        if not self._looked_up:
            self._cache.clear()
        self._looked_up = False
        if len(self._buffer) >= self._buffer_rows:
            self.seal()
            if not self._files.folder:
                self.tidy()

    def tidy(self) -> None:
        """Merge small segments, and drop the oldest that are past the limits. Raises OSError."""
        files = self._files
        for day, listed in list(files.by_day.items()):
            visible = [one for one in listed if one.position <= self.position]
            small = [one for one in visible if one.count < SMALL_ROWS]
            small += [one for one in visible if one not in small and any(one.may_replace(part) for part in small)]
            if len(small) >= (MERGED_SEGMENTS if day in self._growing else 2):
                table = merged(decoded(data) for _, data in self.contents(small))
                self._replace(small, table)
        self._growing = set()
        days = sorted(files.by_day)
        files.add((), [segment for day in days[: -self.limits.days] for segment in files.by_day[day]])
        while files.by_day and files.size_bytes > self.limits.size_bytes():
            files.add((), [min(files.by_day[min(files.by_day)])])
        files.write()

    def amend(self, edit: Callable[[Table], Table], after_ns: int = -1) -> None:
        """Put each segment that reaches past a time through `edit`, which must change nothing the second time.

        A crash may leave it half done, and it is then done again.
        """
        self.seal()
        for segment in self.segments(after_ns):
            for _, data in self.contents([segment]):
                before = decoded(data)
                after = edit(Table(before.rows.copy(), before.channels))
                if after.channels != before.channels or after.rows.tobytes() != before.rows.tobytes():
                    self._replace([segment], merged([after]))
                    with suppress(OSError):  # The next checkpoint tries again, and reports it.
                        self._files.write()

    def move_in(self, folder: Path) -> None:
        """Take the segments that an import has prepared. Raises OSError."""
        self._files.move_in(folder, self.position)

    def _replace(self, old: list[Segment], table: Table) -> None:
        """The new ones take the place of the old in any replay too."""
        self._files.add(encoded(table, max(segment.position for segment in old)), old)

    def _table(self, segment: Segment) -> Table:
        return self._decoded(segment).table

    def _decoded(self, segment: Segment) -> _Decoded:
        self._looked_up = True
        if segment not in self._cache:
            while self._cache and segment.count + sum(one.count for one in self._cache) > CACHED_ROWS:
                del self._cache[next(iter(self._cache))]
            table = merged([]) if (data := self._files.read(segment)) is None else decoded(data)
            places = {channel: at for at, channel in enumerate(table.channels)}
            self._cache[segment] = _Decoded(table, table.rows["time_ns"].copy(), places)
        return self._cache[segment]


def in_time_order(
    segments: list[Segment], table_of: Callable[[Segment], Table], recent: Table, after_ns: int, until_ns: int
) -> Iterator[Table]:
    """The readings of the segments and then of `recent` in a span of time, with only overlapping ones in memory."""
    cuts = sorted({after_ns, until_ns, *(one.first_ns - 1 for one in segments if one.first_ns - 1 > after_ns)})
    waiting = sorted(enumerate(segments), key=lambda entry: -entry[1].first_ns)
    opened: dict[int, Table] = {}
    for start_ns, end_ns in pairwise(cuts):
        while waiting and waiting[-1][1].first_ns <= end_ns:
            number, segment = waiting.pop()
            opened[number] = table_of(segment)
        tables = [*(opened[number] for number in sorted(opened)), recent]
        if len((table := merged(one.between(start_ns, end_ns) for one in tables)).rows):
            yield table
        opened = {number: one for number, one in opened.items() if segments[number].last_ns > end_ns}

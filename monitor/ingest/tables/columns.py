"""A table's numbers and times, where one cell's meaning may depend on the others.

The decimal mark, the order of day and month, and the pass through a repeated hour all follow from the file.
What it does not settle is never guessed.
"""

import math
import pickle
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from tempfile import SpooledTemporaryFile
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.arrays import Index, Real
from monitor.core.clock import SECOND_NS
from monitor.ingest.fields import parse_number
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.table import Batch, Cells, Table
from monitor.ingest.timestamps.parsing import local_instants

_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_LAST_MARK = re.compile(r"[^.]*(\.)[\deE+-]+|[^,]*(,)[\deE+-]+")
_GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{other} '\u2019\u00a0\u202f]\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_DATE = re.compile(
    r"(\d{4}|\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d?)(?:,?[ T]+(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*([AP]M)?(.*))?",
    re.IGNORECASE,
)
_ROUNDED_STAMP = re.compile(r"\d([.,]\d{0,8})?[eE]\+?\d+")

SPREADSHEET_DAYS = range(36_526, 73_051)
"""The years 2000 to 2099 as spreadsheets count days. As Unix seconds they would pass for hours of 1 January 1970."""
UNSETTLED_BYTES = 1 << 24
"""Of the rows that wait for the order of day and month, this much stays in memory and the rest goes to disk."""
DAY_NS = 86_400 * SECOND_NS


@dataclass
class Numbers:
    """Reads a table's numbers. A column's decimal mark is the first that one of its cells shows beyond doubt.

    A column that shows none takes the mark of the others, if they agree.
    """

    table: Table
    marks: dict[str, str] = field(default_factory=dict)

    def read(self, batch: Batch, names: Sequence[str]) -> dict[str, Real]:
        """These columns as floats, NaN where a value is missing or has been complained of."""
        typed = {name: numbers for name in names if (numbers := batch.columns[name].typed()) is not None}
        names = [name for name in names if name not in typed]
        for name in names:
            if name not in self.marks and (mark := _decimal_mark(batch.columns[name])):
                self.marks[name] = mark
        if len(shown := set(self.marks.values())) == 1:
            self.marks = dict.fromkeys(names, *shown)
        return typed | {name: self._column(batch, name) for name in names}

    def _column(self, batch: Batch, name: str) -> Real:
        cells, mark = batch.columns[name], self.marks.get(name)
        if mark == "." or not self.marks or not cells.holds("."):
            numbers = cells.floats(mark or ".")
            if numbers is not None:
                return numbers
        numbers = np.full(len(batch.lines), math.nan)
        for row, cell in enumerate(cells):
            try:
                numbers[row] = self._number(cell.strip(), mark)
            except ValueError as error:
                self.table.complain(batch.lines[row], name, str(error))
        return numbers

    def _number(self, cell: str, mark: str | None) -> float:
        if mark is None and ("," in cell or self.marks) and _EITHER_WAY.fullmatch(cell):
            raise ValueError(f"{quoted(cell)} may have a mark for decimals or thousands; write decimal points only")
        mark = mark or "."
        if _GROUPED[mark].fullmatch(cell):
            cell = re.sub(rf"[^-+−\d{mark}]", "", cell)
        if ("," if mark == "." else ".") in cell:
            raise ValueError(f"{quoted(cell)} is not a number with this column's decimal mark, {mark!r}")
        try:
            return parse_number(cell.replace(",", "."))
        except ValueError:
            raise ValueError(f"{quoted(cell)} is not a number") from None


def _decimal_mark(cells: Cells) -> str | None:
    if not (cells.holds(".") or cells.holds(",")):
        return None
    for cell in map(str.strip, cells):
        if (match := _ONE_LAST_MARK.fullmatch(cell)) and not _EITHER_WAY.fullmatch(cell):
            return match[1] or match[2]
    return None


@dataclass
class Dates:
    """Reads a table's stamps. Whether the day or the month comes first is settled by a day past the 12th."""

    day_first: bool | None = None

    def settle(self, cells: Iterable[str]) -> bool:
        """Look through stamps for the order of day and month. Returns False if some are still in doubt."""
        settled = True
        if self.day_first is None:
            for match in filter(None, (_DATE.fullmatch(cell.strip()) for cell in cells)):
                first, second = int(match[1]), int(match[3])
                if len(match[4]) == 4:
                    if match[2] == "." or max(first, second) > 12:
                        self.day_first = second <= 12
                        return True
                    settled = False
        return settled

    def standard(self, cell: str) -> str:
        """A stamp as ISO 8601, or as it is if it holds no date. Raises ValueError.

        >>> Dates(day_first=False).standard("3/2/2026 1:15 PM")
        '2026-03-02T13:15'
        """
        cell = cell.strip()
        if _ROUNDED_STAMP.fullmatch(cell):
            raise ValueError(f"{quoted(cell)} has lost its digits, as in a spreadsheet; export the column as text")
        match = _DATE.fullmatch(cell)
        if match is None:
            return cell
        first, _, second, third, hour, minutes, noon, zone = match.groups("")
        if len(first) == 4:
            year, month, day = first, second, third
        elif len(third) == 4 and self.day_first is not None:
            year, month, day = (third, second, first) if self.day_first else (third, first, second)
        else:
            raise ValueError(f"the order of day, month and year in {quoted(cell)} is ambiguous; write 2026-03-02")
        hours = int(hour) % 12 + 12 * (noon.upper() == "PM") if noon else int(hour or 0)
        return f"{year}-{month:0>2}-{day:0>2}T{hours:02}{minutes}{zone.replace('UTC', 'Z')}"


@dataclass
class _RepeatedHour:
    """One channel's way through one repeated hour."""

    direction: int
    """1, or −1 in a file that has the newest rows first."""
    furthest_ns: int
    turned: bool = False

    def is_later(self, early_ns: int) -> bool:
        """Take the channel's next stamp. It is in its second pass once its stamps fail to move on."""
        progress_ns = early_ns * self.direction - self.furthest_ns
        self.furthest_ns += max(progress_ns, 0)
        self.turned |= progress_ns < 0
        return (self.turned or progress_ns == 0) == (self.direction > 0)


@dataclass
class Times:
    """Reads the stamps in one column. `zone` is that of those that name none, and the `labels` name a row's device."""

    table: Table
    column: str
    zone: ZoneInfo | None
    labels: list[str]
    _dates: Dates = field(default_factory=Dates)
    _repeated_hours: dict[tuple[tuple[str, ...], int], _RepeatedHour] = field(default_factory=dict)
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
        """Whether a stamp in the hour that a clock repeats means the later of its two instants."""
        night = (late_ns + DAY_NS // 2) // DAY_NS
        for near in (night, night - 1, night + 1):
            if (channel, near) in self._repeated_hours:
                return self._repeated_hours[channel, near].is_later(early_ns)
        if self._repeated_hours:
            direction = next(iter(self._repeated_hours.values())).direction
        else:
            direction = -1 if previous_ns is not None and 0 < previous_ns - late_ns < DAY_NS else 1
        self._repeated_hours[channel, night] = _RepeatedHour(direction, early_ns * direction)
        return direction < 0

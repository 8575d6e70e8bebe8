"""Numbers and dates as a spreadsheet's locale writes them. What the file does not settle is never guessed."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Real
from monitor.ingest.fields import parse_number
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.cells import Batch, Cells
from monitor.ingest.tables.table import Table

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

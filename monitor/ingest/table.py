"""Any CSV table, in batches of text columns that know their lines. What the cells mean is the caller's affair."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate, chain, islice
from typing import BinaryIO, NamedTuple

from monitor.grid.errors import InputError
from monitor.ingest.rejection import quoted
from monitor.ingest.text import read_lines

BATCH_ROWS = 4_096
"""Enough to spread the cost of a batch thin, and few enough to stay in the processor's cache."""
HEADER_LINES = 100
"""How far down the header may stand, below a title or an export's preamble."""
MAX_PROBLEMS = 20
"""A fault that is on every line is plain by then, and the refusal stays quick."""
DELIMITERS = ",;\t|"

_BAD_QUOTE = "a quotation mark is out of place or unclosed"


class Batch(NamedTuple):
    """Consecutive rows: the line on which each starts, and the cells of each column that was asked for."""

    lines: Sequence[int]
    columns: dict[str, Sequence[str]]


class Table:
    """Iterate for the batches, and `complain` of bad cells. All problems are raised together as an InputError."""

    def __init__(self, stream: BinaryIO, *, name: str, required: Collection[str], optional: Collection[str]) -> None:
        self.name = name
        self.problems: list[tuple[int, str]] = []
        lines = read_lines(stream, name)
        self.header_line, delimiter, first = _find_header(lines, name, required)
        self._reader = csv.reader(chain([first], lines), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            self.header = next(self._reader)
        except csv.Error as error:
            raise InputError(f"{name}, line {self.header_line}: {_BAD_QUOTE} ({error})") from error
        names = [_plain(cell) for cell in self.header]
        self.columns = {column: at for at, column in enumerate(names) if column in required or column in optional}
        """The position of each wanted column that the file has."""
        for column in self.columns:
            if names.count(column) > 1:
                self.complain(self.header_line, column, "the header has this column more than once")

    def complain(self, line: int, column: str | None, cause: str) -> None:
        """Note a problem, to be raised with the others."""
        place = f"line {line}" if column is None else f"line {line}, column {column}"
        self.problems.append((line, f"{self.name}, {place}: {cause}"))

    def raise_problems(self) -> None:
        """Raise the problems so far, if there are any."""
        if self.problems:
            problems = [problem for _, problem in sorted(self.problems, key=lambda entry: entry[0])]
            if len(problems) > MAX_PROBLEMS:
                problems[MAX_PROBLEMS:] = [f"{self.name}: there are more problems after these {MAX_PROBLEMS}"]
            raise InputError(*problems)

    def __iter__(self) -> Iterator[Batch]:
        yield from self.batches()
        self.raise_problems()

    def batches(self) -> Iterator[Batch]:
        """The batches, for a caller that has more to check at the end and raises the problems itself."""
        readable = True
        while readable and len(self.problems) <= MAX_PROBLEMS:
            first = self.header_line + self._reader.line_num
            rows: list[list[str]] = []
            try:
                rows.extend(islice(self._reader, BATCH_ROWS))
                readable = len(rows) == BATCH_ROWS
            except csv.Error as error:
                self.complain(_starts(first, rows)[-1], None, f"{_BAD_QUOTE} ({error})")
                readable = False
            after = self.header_line + self._reader.line_num
            lines = range(first, after) if after - first == len(rows) else _starts(first, rows)[:-1]
            if batch := self._batch(lines, rows):
                yield batch

    def _batch(self, lines: Sequence[int], rows: list[list[str]]) -> Batch | None:
        if set(map(len, rows)) == {len(self.header)}:
            cells = list(zip(*rows, strict=True))
            # An empty row or a repeated header would show in any column, so one is enough to rule them out.
            column, at = next(iter(self.columns.items()))
            if not {"", column} & {cell.strip().lower() for cell in set(cells[at])}:
                return Batch(lines, {column: cells[at] for column, at in self.columns.items()})
        kept = [(line, row) for line, row in zip(lines, rows, strict=True) if self._holds_data(line, row)]
        columns: dict[str, Sequence[str]] = {name: [row[at] for _, row in kept] for name, at in self.columns.items()}
        return Batch([line for line, _ in kept], columns) if kept else None

    def _holds_data(self, line: int, row: list[str]) -> bool:
        if not "".join(row).strip():
            return False
        width = len(self.header)
        if len(row) <= max(self.columns.values()):
            if not row[0].startswith("#"):
                self.complain(line, None, f"the row ends after {len(row)} of the header's {width} cells")
            return False
        if "".join(row[width:]).strip():
            self.complain(line, None, f"{len(row)} cells under a header of {width}; is a comma left unquoted?")
            return False
        return not all(_plain(row[at]) == column for column, at in self.columns.items())


def _plain(heading: str) -> str:
    """
    >>> _plain(" Vm (kV) ")
    'vm_kv'
    """
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def _starts(first: int, rows: list[list[str]]) -> list[int]:
    """The line on which each row starts, and the one after the last. A quoted cell may span lines."""
    return list(accumulate(chain([first], (1 + "".join(row).count("\n") for row in rows))))


def _find_header(lines: Iterator[str], name: str, required: Collection[str]) -> tuple[int, str, str]:
    """The number, delimiter and text of the first line that names all the required columns."""
    nearest: tuple[int, str, list[str]] | None = None
    for number, line in enumerate(islice(lines, HEADER_LINES), 1):
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            names = {_plain(cell) for cell in cells}
            absent = [column for column in required if column not in names]
            if not absent:
                return number, delimiter, line
            if line.strip() and (nearest is None or len(absent) < len(nearest[2])):
                nearest = number, line.strip(), absent
    if nearest is None:
        raise InputError(f"{name}: the file is empty")
    number, line, absent = nearest
    raise InputError(*(f"{name}, line {number}: no column {column} in the header {quoted(line)}" for column in absent))

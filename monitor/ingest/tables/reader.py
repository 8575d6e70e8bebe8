"""Opens a table. In a CSV file, Arrow splits the blocks of plain rows, and Python's strict reader all the rest."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, chain, islice
from tempfile import TemporaryFile
from typing import BinaryIO

from monitor.core.errors import InputError
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.table import MAX_PROBLEMS, Batch, Cells, MissingColumns, Table, plain
from monitor.ingest.tables.text import Lines, read_chunks

_PARQUET = b"PAR1"

BATCH_ROWS = 4_096
BATCH_CELLS = 65_536
"""Enough to spread the cost of a batch thin, and few enough to stay in the processor's cache."""
FIRST_BLOCK, LARGEST_BLOCK = 1 << 16, 1 << 21
"""Characters given to Arrow at once. They double while it succeeds, so that little is lost where it declines."""
HEADER_LINES = 100
"""How far down the header may stand, below a title or an export's preamble."""
DELIMITERS = ",;\t|"

_BAD_QUOTE = "a quotation mark is out of place or unclosed"


@contextmanager
def open_table(stream: BinaryIO, name: str, lacks: MissingColumns) -> Iterator[Table]:
    """The CSV or Parquet table in a stream, which is read once, forward, and left open. Raises InputError."""
    chunks = read_chunks(stream, name)
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    if not head.startswith(_PARQUET):
        yield CsvTable(Lines(chunks, name), name, lacks)
        return
    from monitor.ingest.tables.arrow import ParquetTable

    # Parquet's index is at its end, and a pipe cannot go back.
    with TemporaryFile() as copy:
        copy.writelines(chunks)
        yield ParquetTable(copy, name, lacks)


class CsvTable(Table):
    """The table in a text, below the first line that lacks no column."""

    def __init__(self, lines: Lines, name: str, lacks: MissingColumns) -> None:
        self._lines, rest = lines, iter(lines)
        header_line, self._delimiter, first = _find_header(rest, name, lacks)
        self._reader = csv.reader(chain([first], rest), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        self._lines_past_reader = header_line - 1
        try:
            super().__init__(name, next(self._reader), header_line)
        except csv.Error as error:
            raise InputError(f"{name}, line {header_line}: {_BAD_QUOTE} ({error})") from error

    def batches(self) -> Iterator[Batch]:
        """The rows that hold data, until there are too many problems."""
        readable, size = True, min(BATCH_ROWS, BATCH_CELLS // len(self.header) + 1)
        while readable and len(self.problems) <= MAX_PROBLEMS:
            first = self._next_line
            rows: list[list[str]] = []
            try:
                rows.extend(islice(self._reader, size))
                readable = len(rows) == size
            except csv.Error as error:
                self.complain(_starts(first, rows)[-1], None, f"{_BAD_QUOTE} ({error})")
                readable = False
            after = self._next_line
            lines = range(first, after) if after - first == len(rows) else _starts(first, rows)[:-1]
            if batch := self._batch(lines, rows):
                yield batch
            if readable:
                yield from self._plain_blocks()

    @property
    def _next_line(self) -> int:
        return self._lines_past_reader + self._reader.line_num + 1

    def _plain_blocks(self) -> Iterator[Batch]:
        from monitor.ingest.tables.arrow import split

        size = FIRST_BLOCK
        while len(self.problems) <= MAX_PROBLEMS and (text := self._lines.take(size)):
            columns = split(text, self._delimiter, len(self.header), self.columns)
            if columns is None or not self._all_data(columns):
                self._lines.put_back(text)
                return
            first, count = self._next_line, len(next(iter(columns.values())))
            self._lines_past_reader += count
            size = min(2 * size, LARGEST_BLOCK)
            yield Batch(range(first, first + count), columns)

    def _all_data(self, columns: dict[str, Cells]) -> bool:
        """An empty row or a repeated header would show in any column, so one is enough to rule them out."""
        column, at = next(iter(self.columns.items()))
        marks = {"", self.header[at].strip().lower(), column}
        return marks.isdisjoint(map(str.lower, map(str.strip, columns[column].distinct()[0])))

    def _batch(self, lines: Sequence[int], rows: list[list[str]]) -> Batch | None:
        if set(map(len, rows)) == {len(self.header)}:
            cells = list(zip(*rows, strict=True))
            if self._all_data(columns := {column: Cells(cells[at]) for column, at in self.columns.items()}):
                return Batch(lines, columns)
        kept = [(line, row) for line, row in zip(lines, rows, strict=True) if self._holds_data(line, row)]
        columns = {column: Cells([row[at] for _, row in kept]) for column, at in self.columns.items()}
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
        return not all(plain(row[at]) == plain(column) for column, at in self.columns.items())


def _starts(first: int, rows: list[list[str]]) -> list[int]:
    """The line on which each row starts, and the one after the last. A quoted cell may span lines."""
    return list(accumulate(chain([first], (1 + "".join(row).count("\n") for row in rows))))


def _find_header(lines: Iterator[str], name: str, lacks: MissingColumns) -> tuple[int, str, str]:
    """The number, delimiter and text of the first line that names all the required columns."""
    nearest: tuple[int, str, list[str]] | None = None
    for number, line in enumerate(islice(lines, HEADER_LINES), 1):
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            absent = lacks(cells)
            if not absent:
                return number, delimiter, line
            if line.strip() and (nearest is None or len(absent) < len(nearest[2])):
                nearest = number, line.strip(), absent
    if nearest is None:
        raise InputError(f"{name}: the file is empty")
    number, line, absent = nearest
    raise InputError(*(f"{name}, line {number}: no column {column} in the header {quoted(line)}" for column in absent))

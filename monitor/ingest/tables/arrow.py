"""Tables and columns held by Apache Arrow. Its import takes a while, so only long CSV files and Parquet come here.

Each shortcut gives what the plain way gives, or declines: the plain way alone decides what is an error.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from monitor.core.arrays import Array, Index, Real
from monitor.core.clock import SECOND_NS
from monitor.core.errors import InputError
from monitor.ingest.fields import MISSING_WORDS
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.table import MAX_PROBLEMS, Batch, Cells, MissingColumns, Table
from monitor.ingest.timestamps.parsing import END_NS, MAX_UNIX_COUNT

_MISSING = f"(?i)^({'|'.join(map(re.escape, sorted(MISSING_WORDS)))})$"
_SIMPLY_QUOTED = '^("[^"]*"|[^"]*)$'
_INSTANT = pa.timestamp("ns", "UTC")

BATCH_CELLS = 1 << 18
"""About as many as in the largest block of a CSV file."""
BUFFER_BYTES = 1 << 16
"""Read of a column at once. With no buffer, Arrow would read a whole group of rows."""

_TYPES = ("string", "int", "uint", "float", "double", "decimal", "timestamp", "date", "null")


class ArrowCells(Cells):
    """Cells of text, or of any type that Parquet stores."""

    def __init__(self, array: Any) -> None:
        self._array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array

    @cached_property
    def _strings(self) -> Any:
        array = self._array
        if pa.types.is_floating(array.type):  # With the digits that it holds, so that a rounded stamp shows.
            spelling = repr if pa.types.is_float64(array.type) else "{:.7g}".format
            array = pa.array(["" if value is None else spelling(value).removesuffix(".0") for value in array.tolist()])
        elif pa.types.is_timestamp(array.type) and array.type.tz:
            array = array.cast(pa.timestamp(array.type.unit, "UTC"))
        array = array.cast(pa.string())
        return array.fill_null("") if array.null_count else array

    @cached_property
    def texts(self) -> Sequence[str]:
        return list(self._strings.tolist())

    def __len__(self) -> int:
        return len(self._array)

    def holds(self, character: str) -> bool:
        offsets = np.frombuffer(self._strings.buffers()[1], np.int32)[self._strings.offset :]
        return character.encode() in bytes(self._strings.buffers()[2][offsets[0] : offsets[len(self._strings)]])

    def distinct(self) -> tuple[list[str], Index]:
        encoded = self._strings.dictionary_encode()
        return encoded.dictionary.tolist(), _numpy(encoded.indices, np.int32).astype(np.intp)

    def typed(self) -> Real | None:
        kind = self._array.type
        if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
            return None
        numbers = self._array.cast(pa.float64(), safe=False)
        return _numpy(numbers.fill_null(np.nan) if numbers.null_count else numbers, np.float64)

    def floats(self, mark: str) -> Real | None:
        if self.holds("("):  # Arrow alone reads nan(1).
            return None
        plain = self._strings if mark == "." else pc.replace_substring(self._strings, mark, ".")
        lengths = _numpy(pc.binary_length(plain), np.int32)
        with suppress(pa.ArrowInvalid):
            if lengths.all():
                return _numpy(plain.cast(pa.float64()), np.float64)
            # Fields that come in rows of their own leave many cells empty, and Arrow is slow to fail on each.
            numbers, filled = np.full(len(plain), np.nan), pc.binary_length(plain).cast(pa.bool_())
            if lengths.any():
                numbers[lengths > 0] = _numpy(plain.filter(filled).cast(pa.float64()), np.float64)
            return numbers
        with suppress(pa.ArrowInvalid):
            filled = pc.replace_substring_regex(pc.ascii_trim_whitespace(plain), _MISSING, "nan", max_replacements=1)
            return _numpy(filled.cast(pa.float64()), np.float64)
        return None

    def instants(self) -> Index | None:
        zoned = pa.types.is_timestamp(self._array.type) and self._array.type.tz and not self._array.null_count
        stamps = self._array if zoned else self._strings
        try:
            if not zoned and pc.all(pc.ascii_is_decimal(stamps)).as_py():
                counts = _numpy(stamps.cast(pa.int64()), np.int64)
                unit_ns = SECOND_NS // 1000 ** np.searchsorted(MAX_UNIX_COUNT * 1000 ** np.arange(3), counts, "right")
                return counts * unit_ns if (counts < END_NS // unit_ns).all() else None
            stamps[:1].cast(_INSTANT)  # Arrow is slow to fail on every cell.
            times = _numpy(stamps.cast(_INSTANT), np.int64)
        except pa.ArrowInvalid:
            return None
        return times if times.min() >= 0 and times.max() < END_NS else None


def split(text: str, delimiter: str, width: int, wanted: Mapping[str, int]) -> dict[str, Cells] | None:
    """The wanted columns of whole lines, if each is one row of `width` cells and no quotation hides a delimiter."""
    names, data = [str(at) for at in range(width)], text.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != text.count("\n"):
        return None
    columns = [column.combine_chunks() for column in table.columns]
    if '"' in text:
        for at, column in enumerate(columns):
            if ArrowCells(column).holds('"'):
                if not pc.all(pc.match_substring_regex(column, _SIMPLY_QUOTED)).as_py():
                    return None
                columns[at] = pc.ascii_trim(column, '"')
    return {name: ArrowCells(columns[at]) for name, at in wanted.items()}


def _numpy(array: Any, dtype: type[np.generic]) -> Array:
    """An array with no nulls. Arrow's own conversion would import pandas, if that is installed."""
    return np.frombuffer(array.buffers()[1], dtype)[array.offset : array.offset + len(array)]


class ParquetTable(Table):
    """The table in a stream that can seek."""

    counts_in = "row"

    def __init__(self, stream: IO[bytes], name: str, lacks: MissingColumns) -> None:
        from pyarrow.parquet import ParquetFile  # A further import, which a CSV file need not wait for.

        with _as_input_errors(name):
            self._file = ParquetFile(stream, buffer_size=BUFFER_BYTES, pre_buffer=False)
            super().__init__(name, self._file.schema_arrow.names, 0)
        if absent := lacks(self.header):
            raise InputError(
                *(f"{name}: no column {column} among {quoted(','.join(self.header))}" for column in absent)
            )

    def batches(self) -> Iterator[Batch]:
        """The rows, until there are too many problems."""
        headings = {column: self.header[at] for column, at in self.columns.items()}
        for column, at in self.columns.items():
            if not _readable(kind := self._file.schema_arrow.field(at).type):
                self.complain(0, column, f"{quoted(str(kind))} is neither text, a number nor a time")
        self.raise_problems()
        first, size = 1, BATCH_CELLS // len(headings) + 1
        with _as_input_errors(self.name):
            for part in self._file.iter_batches(size, columns=list(set(headings.values())), use_threads=False):
                if len(self.problems) > MAX_PROBLEMS:
                    return
                columns: dict[str, Cells] = {name: ArrowCells(part[heading]) for name, heading in headings.items()}
                part.validate(full=True)  # Text that is not UTF-8 must fail here, where the file has a name.
                if len(part):
                    yield Batch(range(first, first + len(part)), columns)
                first += len(part)


def _readable(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return str(kind).removeprefix("large_").startswith(_TYPES)


@contextmanager
def _as_input_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: the Parquet data are damaged, cut short or of an unknown kind ({error})") from error

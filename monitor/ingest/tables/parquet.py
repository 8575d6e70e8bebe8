"""A Parquet table, a batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from monitor.core.errors import InputError
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.arrow import ArrowCells
from monitor.ingest.tables.cells import Batch, Cells
from monitor.ingest.tables.table import MAX_PROBLEMS, Lacks, Table

BATCH_CELLS = 1 << 18
"""About as many as in the largest block of a CSV file."""
BUFFER_BYTES = 1 << 16
"""Read of a column at once. With no buffer, Arrow would read a whole group of rows."""

_TYPES = ("string", "int", "uint", "float", "double", "decimal", "timestamp", "date", "null")


class ParquetTable(Table):
    """The table in a stream that can seek."""

    counts_in = "row"

    def __init__(self, stream: IO[bytes], name: str, lacks: Lacks) -> None:
        with _told(name):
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
        with _told(self.name):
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
def _told(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: the Parquet data are damaged, cut short or of an unknown kind ({error})") from error

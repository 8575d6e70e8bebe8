"""The one way into a table, whatever its format."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from tempfile import TemporaryFile
from typing import BinaryIO

from monitor.ingest.tables.delimited import CsvTable
from monitor.ingest.tables.table import Lacks, Table
from monitor.ingest.tables.text import Lines, read_chunks

_PARQUET = b"PAR1"


@contextmanager
def open_table(stream: BinaryIO, name: str, lacks: Lacks) -> Iterator[Table]:
    """The CSV or Parquet table in a stream, which is read once, forward, and left open. Raises InputError."""
    chunks = read_chunks(stream, name)
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    if not head.startswith(_PARQUET):
        yield CsvTable(Lines(chunks, name), name, lacks)
        return
    from monitor.ingest.tables.parquet import ParquetTable

    # Parquet's index is at its end, and a pipe cannot go back.
    with TemporaryFile() as copy:
        copy.writelines(chunks)
        yield ParquetTable(copy, name, lacks)

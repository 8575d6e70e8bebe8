"""What the archive of readings costs in time, disk and memory."""

from collections.abc import Iterator

from benchmarks.archive import long_stream, year
from benchmarks.table import Row


def rows() -> Iterator[Row]:
    yield from year.rows()
    yield from long_stream.rows()

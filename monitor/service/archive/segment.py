"""One file of an archive: readings of one day, as Parquet. It is never changed, and its name describes it."""

import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from monitor.core.clock import iso
from monitor.core.reading import READING_FIELDS, Channel, width_for
from monitor.ingest.row_arrays import row_type
from monitor.service.archive.table import DAY_NS, Table

MAX_ROWS = 250_000
"""A segment is read in one piece, which then takes 15 MB, or up to 40 MB with energies."""
SAMPLE_VALUES, MAX_DISTINCT_FRACTION = 4096, 0.8
"""Values that a meter has rounded recur, and shrink by a dictionary. Others share only their leading bytes."""
NAME = re.compile(r"[\d-]+\.(\d+)\.(\d+)\.(\d+)\.(\d+)\.([0-9a-f]{8})\.parquet")


class Segment(NamedTuple):
    first_ns: int
    last_ns: int
    count: int  # type: ignore[assignment]
    position: int
    """In the journal, of the last message that may have gone into it."""
    checksum: int
    size_bytes: int

    @classmethod
    def named(cls, name: str, size_bytes: int) -> "Segment | None":
        """None if the name is not a segment's."""
        if not (found := NAME.fullmatch(name)):
            return None
        first_ns, last_ns, count, position = map(int, found.groups()[:4])
        return cls(first_ns, last_ns, count, position, int(found[5], 16), size_bytes)

    @property
    def name(self) -> str:
        date = iso(self.first_ns).partition("T")[0]
        return f"{date}.{self.first_ns}.{self.last_ns}.{self.count}.{self.position}.{self.checksum:08x}.parquet"

    @property
    def day(self) -> int:
        return self.first_ns // DAY_NS

    def may_replace(self, other: "Segment") -> bool:
        """Whether it may have been merged from the other, which a kill then kept from being deleted."""
        return self.first_ns <= other.first_ns and other.last_ns <= self.last_ns and other.position <= self.position

    def matches(self, data: bytes) -> bool:
        return zlib.crc32(data) == self.checksum


def encoded(table: Table, position: int) -> Iterator[tuple[Segment, bytes]]:
    """The files that hold a table, which is as `merged` gives it."""
    for _, day in table.by_day():
        for start in range(0, len(day.rows), MAX_ROWS):
            rows = day.rows[start : start + MAX_ROWS]
            data, (first_ns, last_ns) = _parquet(Table(rows, day.channels)), rows["time_ns"][[0, -1]].tolist()
            yield Segment(first_ns, last_ns, len(rows), position, zlib.crc32(data), len(data)), data


def decoded(data: bytes) -> Table:
    columns = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    width = width_for(max((at for at, name in enumerate(READING_FIELDS) if name in columns.column_names), default=0))
    rows, key, words = np.empty(len(columns), row_type(width)), np.zeros(len(columns), np.int64), []
    rows["time_ns"] = columns["time"].cast(pa.int64()).to_numpy()
    for at, name in enumerate(READING_FIELDS[:width]):
        rows["values"][:, at] = columns[name].to_numpy() if name in columns.column_names else np.nan
    for name in Channel._fields:
        texts, indices = [None], np.zeros(len(rows), np.int64)
        if name in columns.column_names:
            column = columns[name].combine_chunks().dictionary_encode()
            texts += column.dictionary.to_pylist()
            indices += column.indices.fill_null(-1).to_numpy() + 1
        key = key * len(texts) + indices
        words.append((texts, indices))
    _, examples, rows["channel"] = np.unique(key, return_index=True, return_inverse=True)
    parts = ([texts[at] for at in indices[examples].tolist()] for texts, indices in words)
    return Table(rows, list(map(Channel._make, zip(*parts, strict=True))))


def _parquet(table: Table) -> bytes:
    """With the columns of a recording, so that `gridmon identify` reads it. One that would be empty is left out."""
    rows, places = table.rows, pa.array(table.rows["channel"])
    columns = {"time": pa.array(rows["time_ns"], pa.timestamp("ns", "UTC"))}
    for name, texts in zip(Channel._fields, zip(*table.channels, strict=True), strict=True):
        if any(texts):
            columns[name] = pa.array(texts, pa.string()).take(places)
    encodings = {"time": "DELTA_BINARY_PACKED"}
    for name, values in zip(READING_FIELDS, rows["values"].T, strict=False):
        if not (missing := np.isnan(values)).all():
            columns[name] = pa.array(values, mask=missing)
            sample = values[~missing][:SAMPLE_VALUES]
            if len(np.unique(sample)) > MAX_DISTINCT_FRACTION * len(sample):
                encodings[name] = "BYTE_STREAM_SPLIT"
    sink = pa.BufferOutputStream()
    plain = {"write_statistics": False, "store_schema": False, "compression": "zstd"}
    repeating = [name for name in columns if name not in encodings]
    pq.write_table(pa.table(columns), sink, use_dictionary=repeating, column_encoding=encodings, **plain)
    return bytes(sink.getvalue())

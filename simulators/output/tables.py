"""Readings with their own stamps as an Arrow table, a CSV file or a Parquet file; and the records of meters."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from monitor.core.clock import SECOND_NS
from monitor.core.options import MeterRecord
from simulators.metered.readings import Readings


def table(readings: Readings) -> pa.Table:
    """It has a column of phases only if a meter names one."""
    columns = {"time": pa.array(readings.time_ns, pa.timestamp("ns", "UTC"))}
    for name in ("bus", "phase"):
        if any(labels := [getattr(channel, name) for channel in readings.channels]):
            columns[name] = pa.array(labels).take(readings.channel)
    for name, values in zip(readings.fields, readings.values.T, strict=True):
        columns[name] = pa.array(values, mask=np.isnan(values))
    return pa.table(columns)


def to_csv(batches: Iterable[Readings], stream: BinaryIO) -> None:
    for number, readings in enumerate(batches):
        stamps, places = np.unique(readings.time_ns, return_inverse=True)
        times = np.datetime_as_string(stamps.astype("M8[ns]"), "us" if (stamps % SECOND_NS).any() else "s", "UTC")
        rows = table(readings).set_column(0, "time", pa.array(times, pa.string()).take(places))
        if not number:
            stream.write(",".join(rows.column_names).encode() + b"\n")
        plain = not any(set(channel.bus) & set(',"\r\n') for channel in readings.channels)
        text = pa.BufferOutputStream()
        csv.write_csv(rows, text, csv.WriteOptions(include_header=False, quoting_style="none" if plain else "needed"))
        stream.write(text.getvalue())


def to_parquet(batches: Iterable[Readings], stream: BinaryIO) -> None:
    tables = map(table, batches)
    first = next(tables)
    with parquet.ParquetWriter(stream, first.schema) as writer:
        for rows in chain([first], tables):
            writer.write_table(rows)


def records_csv(records: Iterable[MeterRecord]) -> bytes:
    """The table that `--meters` reads. Simulated names need no quotes."""
    rows = pa.Table.from_pylist([vars(record) for record in records])
    text = pa.BufferOutputStream()
    csv.write_csv(rows, text, csv.WriteOptions(include_header=False, quoting_style="none"))
    return ",".join(rows.column_names).encode() + b"\n" + bytes(text.getvalue())


def write(batches: Iterable[Readings], path: Path) -> Path:
    """As Parquet if the name ends in `.parquet`, and else as CSV."""
    with path.open("wb") as stream:
        (to_parquet if path.suffix == ".parquet" else to_csv)(batches, stream)
    return path

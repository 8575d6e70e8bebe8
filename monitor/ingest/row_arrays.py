"""Many readings as one array, which is only as wide as their fields need."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from monitor.core.arrays import Array
from monitor.core.reading import FIELDS, Channel, Reading


@cache
def row_type(width: int) -> np.dtype[np.void]:
    """A reading with this many values. `channel` is a position in a list that goes with the rows."""
    return np.dtype([("time_ns", np.int64), ("channel", np.int32), ("values", np.float64, width)])


ROW = row_type(len(FIELDS))
"""A reading with no energy, in 60 bytes."""


def width_of(rows: Array) -> int:
    return int(rows["values"].shape[-1])


def padded(values: Sequence[float], width: int) -> tuple[float, ...]:
    """A reading's values, with NaN for the further fields up to `width`."""
    return (*values, *(math.nan,) * (width - len(values)))


def widened(rows: Array, width: int) -> Array:
    """The same rows with at least this many values each."""
    if width_of(rows) >= width:
        return rows
    wide = np.empty(len(rows), row_type(width))
    wide["time_ns"], wide["channel"], wide["values"] = rows["time_ns"], rows["channel"], np.nan
    wide["values"][:, : width_of(rows)] = rows["values"]
    return wide


def concatenated(parts: Sequence[Array]) -> Array:
    """A new array, as wide as the widest part that has rows."""
    parts = [part for part in parts if len(part)] or [np.empty(0, ROW)]
    width = max(map(width_of, parts))
    return np.concatenate([widened(part, width) for part in parts])


def as_rows(readings: Sequence[Reading], places: dict[Channel, int]) -> Array:
    width = max((len(reading.values) for reading in readings), default=len(FIELDS))
    plain = [(time_ns, places[channel], padded(values, width)) for time_ns, channel, values in readings]
    return np.array(plain, row_type(width))


def as_readings(rows: Array, channels: Sequence[Channel]) -> Iterator[Reading]:
    named = map(channels.__getitem__, rows["channel"].tolist())
    values = zip(*rows["values"].T.tolist(), strict=True)
    return map(Reading._make, zip(rows["time_ns"].tolist(), named, values, strict=True))

"""Rows as arrays, and the runs among them in which every channel reports once a tick: these need no waiting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Array, Index, Real
from monitor.core.reading import FIELDS, Channel
from monitor.ingest.align.timeline import Timeline

ROW = np.dtype([("time_ns", np.int64), ("channel", np.int32), ("values", np.float64, len(FIELDS))])
"""One reading in 60 bytes. `channel` is a position in a list that goes with the rows."""


class Run(NamedTuple):
    """Consecutive complete ticks."""

    times_ns: list[int]
    values: Real
    """Shape (ticks, channels, fields)."""
    last_seen: dict[str, int]


def regular_run(rows: Array, channels: Sequence[Channel], order: Sequence[Channel], timeline: Timeline) -> Run | None:
    """The complete ticks with which `rows`, in time order, continue a timeline that has none open.

    The values follow `order`, with NaN for a channel that is not expected.
    """
    size = len(timeline.expected)
    ticks = rows[: len(rows) // size * size].reshape(-1, size)
    expected = np.array([at for at, channel in enumerate(channels) if channel in timeline.expected])
    if len(expected) < size or not _leading(np.sort(ticks["channel"][:1]) == expected):
        return None
    by_channel = np.argsort(ticks["channel"], axis=1)
    count = _leading(np.take_along_axis(ticks["channel"], by_channel, axis=1) == expected)
    stamps = np.take_along_axis(ticks["time_ns"][:count], by_channel[:count], axis=1)
    buses, by_bus = _newest_of_each_bus(stamps, [channels[at].bus for at in expected])
    times = np.sort(by_bus, axis=1)[:, (len(buses) - 1) // 2]
    anchors = np.r_[timeline.anchor_ns, times[:-1]]
    count = _leading(np.rint((stamps - anchors[:, None]) / timeline.period_ns) == 1)
    if not count:
        return None
    places = {channel: place for place, channel in enumerate(order)}
    place = np.array([places.get(channel, -1) for channel in channels])
    values = np.full((count, len(order), len(FIELDS)), np.nan)
    values[np.arange(count)[:, None], place[ticks["channel"][:count]]] = ticks["values"][:count]
    return Run(times[:count].tolist(), values, dict(zip(buses, by_bus[count - 1].tolist(), strict=True)))


def _leading(good: Array) -> int:
    """How many ticks at the start are good throughout."""
    return int(np.logical_and.accumulate(good.all(axis=1)).sum())


def _newest_of_each_bus(stamps: Index, buses: list[str]) -> tuple[list[str], Index]:
    grouped = sorted(range(len(buses)), key=buses.__getitem__)
    starts: dict[str, int] = {}
    for place, at in enumerate(grouped):
        starts.setdefault(buses[at], place)
    return list(starts), np.maximum.reduceat(stamps[:, grouped], list(starts.values()), axis=1)

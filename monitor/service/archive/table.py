"""Many readings as one array, and what the archive does with such arrays."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Array, Mask
from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.reading import Channel
from monitor.ingest.row_arrays import concatenated

DAY_NS = int(DAY_S) * SECOND_NS


class Table(NamedTuple):
    """An array of rows, whose `channel` is a position in `channels`."""

    rows: Array
    channels: list[Channel]

    def where(self, chosen: Mask) -> "Table":
        return Table(self.rows[chosen], self.channels)

    def between(self, after_ns: int, until_ns: int) -> "Table":
        """Those stamped later than the one time, and no later than the other."""
        return self.where((self.rows["time_ns"] > after_ns) & (self.rows["time_ns"] <= until_ns))

    def of_channels(self, wanted: Callable[[Channel], bool]) -> Mask:
        return np.array([wanted(channel) for channel in self.channels], bool).take(self.rows["channel"])

    def by_day(self) -> Iterator[tuple[int, "Table"]]:
        """Each day in UTC that has readings, counted from 1970, and its rows in their order."""
        days = self.rows["time_ns"] // DAY_NS
        order = np.argsort(days, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(days[order])) + 1) if len(days) else ():
            yield int(days[part[0]]), Table(self.rows[part], self.channels)


def merged(tables: Iterable[Table]) -> Table:
    """One row for each stamp and channel, in that order. Of a field that came twice, the first value stands."""
    rows, channels = _joined(list(tables))
    rows = rows[np.lexsort((rows["channel"], rows["time_ns"]))]
    first = _starts(rows)
    if first.all():
        return Table(rows, channels)
    values, group = rows["values"], np.cumsum(first) - 1
    rows = rows[first]
    for field, column in enumerate(values.T):
        given = np.flatnonzero(~np.isnan(column))
        groups, earliest = np.unique(group[given], return_index=True)
        rows["values"][groups, field] = column[given[earliest]]
    return Table(rows, channels)


def lacking(known: Table, offered: Table) -> Table:
    """The rows of `offered` that have a value which `known` has not. Each must be as `merged` gives it."""
    rows, channels = _joined([known, offered])
    order = np.lexsort((rows["channel"], rows["time_ns"]))
    rows, given = rows[order], ~np.isnan(rows["values"][order])
    adds = (given & ~np.roll(given, 1, axis=0)).any(axis=1)
    return Table(rows[(order >= len(known.rows)) & (_starts(rows) | adds)], channels)


def _joined(tables: list[Table]) -> Table:
    """With the channels that occur, sorted, so that the order of arrival leaves no trace."""
    used = {table.channels[at] for table in tables for at in np.unique(table.rows["channel"]).tolist()}
    channels = sorted(used, key=lambda channel: (channel.bus, channel.phase or "", channel.to or ""))
    place = {channel: at for at, channel in enumerate(channels)}
    rows, start = concatenated([table.rows for table in tables]), 0
    for table in tables:
        places = np.array([place.get(channel, -1) for channel in table.channels], np.int32)
        rows["channel"][start : (start := start + len(table.rows))] = places[table.rows["channel"]]
    return Table(rows, channels)


def _starts(rows: Array) -> Mask:
    """Of sorted rows, those that differ from the one before in stamp or channel."""
    first = np.ones(len(rows), bool)
    first[1:] = (np.diff(rows["time_ns"]) != 0) | (np.diff(rows["channel"]) != 0)
    return first

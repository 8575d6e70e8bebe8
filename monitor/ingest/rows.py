"""A table with a row per reading, to checked arrays of rows. Other layouts need only yield the same arrays."""

from collections.abc import Callable, Iterator
from itertools import repeat
from typing import BinaryIO

import numpy as np

from monitor.grid.arrays import Array
from monitor.grid.clock import SECOND_NS
from monitor.grid.errors import InputError
from monitor.grid.reading import FIELDS, Channel
from monitor.ingest.fields import MAX_CHANNELS, UNITS, out_of_range, parse_channel, parse_name, parse_phase
from monitor.ingest.notation import Dates, Numbers
from monitor.ingest.rejection import Rejection, quoted
from monitor.ingest.table import Batch, Table

ROW = np.dtype([("time_ns", np.int64), ("channel", np.int32), ("values", np.float64, len(FIELDS))])
"""One reading in 60 bytes. `channel` is a position in `Rows.channels`."""

SPREADSHEET_DAYS = range(36_526, 73_051)
"""The years 2000 to 2099 as spreadsheets count days. As Unix seconds they would pass for hours of 1 January 1970."""


class Rows:
    """Iterate for arrays of `ROW`, in the file's order. After a problem none follows, and all are raised at the end."""

    def __init__(self, stream: BinaryIO, *, name: str, reject: Callable[[Rejection], None]) -> None:
        self.channels: list[Channel] = []
        self._reject = reject
        self._table = Table(stream, name=name, required=("time", "bus"), optional=("phase", "to", *UNITS))
        self._numbers, self._dates = Numbers(self._table), Dates()
        self._positions: dict[Channel, int] = {}
        self._measured = [column for column in self._table.columns if column in UNITS]
        self._check_header()

    def __iter__(self) -> Iterator[Array]:
        table, count = self._table, 0
        for batch in table:
            rows = np.empty(len(batch.lines), ROW)
            rows["time_ns"] = self._times(batch)
            rows["channel"] = self._channels(batch)
            rows["values"] = self._values(batch)
            if not count and int(rows["time_ns"][0]) // SECOND_NS in SPREADSHEET_DAYS:
                cause = f"{quoted(batch.columns['time'][0])} looks like a spreadsheet's day count; write ISO 8601"
                table.complain(batch.lines[0], "time", cause)
            count += len(rows)
            if not table.problems:
                empty = np.isnan(rows["values"]).all(axis=1)
                for row in np.flatnonzero(empty).tolist():
                    self._reject(Rejection("no_values", f"line {batch.lines[row]} has no measured value"))
                yield rows[~empty]
        if not count:
            raise InputError(f"{table.name}: there are no readings below the header")

    def _check_header(self) -> None:
        table = self._table
        if not self._measured:
            table.complain(table.header_line, None, f"no column is a measurement: {', '.join(UNITS)}")
        taken: dict[int, str] = {}
        for name in self._measured:
            if (other := taken.setdefault(UNITS[name].column, name)) != name:
                table.complain(table.header_line, name, f"{other} gives the same quantity; keep one of them")

    def _times(self, batch: Batch) -> list[int]:
        cells = batch.columns["time"]
        times, causes = dict.fromkeys(cells, 0), {}
        self._dates.settle(times)
        for cell in times:
            try:
                times[cell] = self._dates.parse(cell)
            except ValueError as error:
                causes[cell] = str(error)
        if causes:
            for line, cell in zip(batch.lines, cells, strict=True):
                if cell in causes:
                    self._table.complain(line, "time", causes[cell])
        return list(map(times.__getitem__, cells))

    def _channels(self, batch: Batch) -> list[int]:
        keys = list(zip(*(batch.columns.get(name, repeat("")) for name in ("bus", "phase", "to")), strict=False))
        positions, problems = dict.fromkeys(keys, 0), {}
        for key in positions:
            bus, phase, to = map(str.strip, key)
            column = "bus"
            try:
                parse_name(bus)
                column = "phase"
                parse_phase(phase)
                column = "to"
                channel = parse_channel(bus, phase, to)
                column = "bus"
                positions[key] = self._position(channel)
            except ValueError as error:
                problems[key] = column, str(error)
        if problems:
            for line, key in zip(batch.lines, keys, strict=True):
                if key in problems:
                    self._table.complain(line, *problems[key])
        return list(map(positions.__getitem__, keys))

    def _position(self, channel: Channel) -> int:
        if channel not in self._positions:
            if len(self.channels) == MAX_CHANNELS:
                raise ValueError(f"{quoted(channel.bus)} is past the limit of {MAX_CHANNELS:,} channels a grid")
            self._positions[channel] = len(self.channels)
            self.channels.append(channel)
        return self._positions[channel]

    def _values(self, batch: Batch) -> Array:
        values = np.full((len(batch.lines), len(FIELDS)), np.nan)
        for name, numbers in self._numbers.read(batch, self._measured).items():
            unit = UNITS[name]
            with np.errstate(over="ignore"):
                values[:, unit.column] = scaled = numbers * unit.scale
            for row in np.flatnonzero((scaled < unit.low) | (scaled > unit.high)).tolist():
                self._table.complain(batch.lines[row], name, out_of_range(batch.columns[name][row], unit))
        return values

"""A table of readings, in any shape, to checked arrays of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import BinaryIO
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.errors import InputError
from monitor.core.reading import PHASES, VM, Channel
from monitor.ingest.fields import MAX_CHANNELS, parse_channel, parse_name, parse_phase
from monitor.ingest.mapping import MAPPED_UNITS, FieldMap, Label
from monitor.ingest.rejection import Rejection, quoted
from monitor.ingest.row_arrays import row_type
from monitor.ingest.tables.columns import Numbers, Times
from monitor.ingest.tables.reader import open_table
from monitor.ingest.tables.shape import absent_columns, label_paths, paths, readings_of_a_row
from monitor.ingest.tables.table import MAX_PROBLEMS, Batch, Table

_CHECKS: tuple[Callable[[object], object], ...] = (parse_name, parse_phase, str)
"""Of `bus`, `phase` and `to`, each alone, so that a problem has a column."""


@dataclass(frozen=True)
class Dialect:
    """What a file does not say of itself: its columns, where they are not ours, and the zone of its local times."""

    mapping: FieldMap = field(default_factory=FieldMap)
    zone: ZoneInfo | None = None


class Rows:
    """Reads the files of one grid. `channels` grows as they are met."""

    def __init__(self, dialect: Dialect, reject: Callable[[Rejection], None]) -> None:
        self.channels: list[Channel] = []
        self._dialect, self._reject = dialect, reject
        self._positions: dict[Channel, int] = {}

    def read(self, stream: BinaryIO, name: str, device: str | None = None) -> Iterator[Array]:
        """Arrays of rows, in the file's order. After a problem none follows, and all are raised at the end.

        `device` is the bus if the file names none.
        """
        mapping, found = self._dialect.mapping, False
        with open_table(stream, name, partial(absent_columns, mapping, device)) as table:
            parts = readings_of_a_row(table, mapping, device)
            if not parts:
                table.raise_problems()
            times = Times(table, mapping.time or "time", self._dialect.zone, label_paths(parts[0]))
            numbers, width = Numbers(table), max(part.width for part in parts)
            measured = list(dict.fromkeys(path for part in parts for path in paths(part)))
            for batch in times.settled(table.batches()):
                rows, found = np.empty((len(batch.lines), len(parts)), row_type(width)), True
                rows["time_ns"] = times.read(batch)[:, None]
                columns = numbers.read(batch, measured)
                for at, part in enumerate(parts):
                    rows["values"][:, at, : part.width] = _values(table, batch, part, columns)
                    rows["values"][:, at, part.width :] = np.nan
                _share_totals(rows, parts)
                self._name_channels(table, batch, parts, rows)
                if len(table.problems) > MAX_PROBLEMS:
                    break
                if not table.problems:
                    yield self._with_values(table, batch, rows)
            table.raise_problems()
        if not found:
            raise InputError(f"{name}: there are no readings below the header")

    def _with_values(self, table: Table, batch: Batch, rows: Array) -> Array:
        empty = np.isnan(rows["values"]).all(axis=2)
        for row in np.flatnonzero(empty.all(axis=1)).tolist():
            self._reject(Rejection("no_values", f"{table.counts_in} {batch.lines[row]} has no measured value"))
        return rows[~empty] if empty.any() else rows.ravel()

    def _name_channels(self, table: Table, batch: Batch, parts: list[FieldMap], rows: Array) -> None:
        """Of a row's several readings, only those with a value count toward the limit on channels."""
        given = np.ones(rows.shape, bool) if len(parts) == 1 else ~np.isnan(rows["values"]).all(axis=2)
        for at, part in enumerate(parts):
            cases = [(part, given[:, at])]
            if part.phases and part.phase == Label(value=PHASES[0]):
                # A single-phase meter calls its phase L1 whichever it is on.
                alone = given[:, _same_device(parts, part)].sum(axis=1) == 1
                unphased = replace(part, phase=self._dialect.mapping.phase)
                cases = [(part, given[:, at] & ~alone), (unphased, given[:, at] & alone)]
            for labelled, chosen in cases:
                rows["channel"][chosen, at] = self._channels(table, batch, labelled, chosen)

    def _channels(self, table: Table, batch: Batch, part: FieldMap, chosen: Mask) -> Index:
        """Each chosen row's position in `channels`."""
        labels = [label or Label() for label in (part.bus, part.phase, part.to)]
        one = [""], np.zeros(len(batch.lines), np.intp)
        columns = [batch.columns[label.path].distinct() if label.path else one for label in labels]
        columns = [(texts, places[chosen]) for texts, places in columns]
        keys = np.ravel_multi_index([places for _, places in columns], [len(texts) for texts, _ in columns])
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        positions = np.zeros(len(firsts), np.intp)
        for key, first in enumerate(firsts.tolist()):
            names, column = [], None
            try:
                for label, (texts, places), check in zip(labels, columns, _CHECKS, strict=True):
                    column = label.path
                    names.append(label.of(texts[places[first]].strip()))
                    check(names[-1])
                channel = parse_channel(*names)
                column = labels[0].path
                positions[key] = self._position(channel)
            except ValueError as error:
                for row in np.flatnonzero(chosen)[which == key][: MAX_PROBLEMS + 1].tolist():
                    table.complain(batch.lines[row], column, str(error))
        return positions[which]

    def _position(self, channel: Channel) -> int:
        if channel not in self._positions:
            if len(self.channels) == MAX_CHANNELS:
                raise ValueError(f"{quoted(channel.bus)} is past the limit of {MAX_CHANNELS:,} channels a grid")
            self._positions[channel] = len(self.channels)
            self.channels.append(channel)
        return self._positions[channel]


def _values(table: Table, batch: Batch, part: FieldMap, columns: dict[str, Real]) -> Real:
    try:
        return part.values(len(batch.lines), lambda _, path: columns[path])
    except ValueError:
        for quantity in part.quantities:
            outliers = _out_of_range(replace(part, quantities=(quantity,)), columns, 0, len(batch.lines))
            for row, cause in islice(outliers, MAX_PROBLEMS + 1):
                table.complain(batch.lines[row], quantity.path, cause.removeprefix(f"{quantity.field}: "))
        return np.full((len(batch.lines), part.width), np.nan)


def _out_of_range(part: FieldMap, columns: dict[str, Real], start: int, stop: int) -> Iterator[tuple[int, str]]:
    """The rows with a value out of range, found by halving."""
    try:
        part.values(stop - start, lambda _, path: columns[path][start:stop])
    except ValueError as error:
        if stop - start == 1:
            yield start, str(error)
        else:
            yield from _out_of_range(part, columns, start, (start + stop) // 2)
            yield from _out_of_range(part, columns, (start + stop) // 2, stop)


def _same_device(parts: list[FieldMap], part: FieldMap) -> list[bool]:
    return [other.bus == part.bus for other in parts]


def _share_totals(rows: Array, parts: list[FieldMap]) -> None:
    """Power that is a sum over a device's phases goes in equal shares to those that have a voltage."""
    for at, part in enumerate(parts):
        for quantity in part.quantities:
            if quantity.total:
                live = np.isfinite(rows["values"][..., VM])
                phases = live[:, _same_device(parts, part)].sum(axis=1)
                rows["values"][:, at, MAPPED_UNITS[quantity.field].column] /= np.where(live[:, at], phases, np.nan)

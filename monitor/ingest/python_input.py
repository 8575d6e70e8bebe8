"""A Python caller's mappings and arrays, to readings and snapshots. Raises InputError."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from monitor.core.arrays import Array, Index, Real
from monitor.core.clock import SECOND_NS
from monitor.core.errors import InputError
from monitor.core.reading import FIELDS, Channel, Reading, Snapshot, width_for
from monitor.ingest.align.aligner import EXPLANATIONS, PERIOD_STAMPS
from monitor.ingest.energy.conversion import Converter, Fields
from monitor.ingest.fields import MAX_CHANNELS, NAMED_FIELDS, UNITS, out_of_range, parse_name
from monitor.ingest.messages.native import parse_reading
from monitor.ingest.rejection import Rejection, quoted
from monitor.ingest.tables.table import MAX_PROBLEMS

ARRAY_PERIOD_NS = 60 * SECOND_NS
"""Arrays have no stamps, and the engine runs on them: with no period, their rows are taken to be a minute apart."""


def plain(value: Any) -> Any:
    """A value as JSON would give it, from what numpy, pandas and databases hand out.

    >>> [plain(value) for value in (np.int64(7), np.datetime64("2026-03-02T14:30"), math.nan)]
    [7, '2026-03-02T14:30:00', None]
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Decimal):
        return str(value)
    return None if isinstance(value, float) and math.isnan(value) else value


def readings_of(mappings: Iterable[Mapping[str, Any]], reject: Callable[[Rejection], None]) -> list[Reading]:
    """All the readings or, if any is malformed, none. Those with no measured value go to `reject`."""
    readings, empty, problems = [], [], []
    for at, mapping in enumerate(members(mappings, "readings", "mappings")):
        if isinstance(mapping, Mapping):
            result = parse_reading({key: plain(value) for key, value in mapping.items()}, None)
        else:
            result = Rejection("wrong_shape", f"{quoted(mapping)} is not a mapping")
        if isinstance(result, Reading):
            readings.append(result)
        elif result.reason == "no_values":
            empty.append(result)
        else:
            problems.append(f"readings[{at}]: {result.detail}")
            if len(problems) == MAX_PROBLEMS:
                break
    if problems:
        raise InputError(*problems)
    for rejection in empty:
        reject(rejection)
    return readings


def snapshots_of(
    buses: Iterable[str | int],
    arrays: Mapping[str, ArrayLike],
    period_s: float | None,
    reject: Callable[[Rejection], None],
) -> list[Snapshot]:
    """A snapshot for each row of the arrays, which have a column for each bus. Energies need the rows' period."""
    channels = _channels(buses)
    if not isinstance(arrays, Mapping) or not arrays:
        raise InputError('arrays: must map field names to arrays, as in {"vm_v": volts, "p_w": watts}')
    columns: dict[int, tuple[str, Real]] = {}
    problems = []
    for name, array in arrays.items():
        try:
            scaled = _scaled(name, array, len(channels))
            other, _ = columns.setdefault(UNITS[name].column, (name, scaled))
            first, rows = next(iter(columns.values()))
            if UNITS[name].column >= len(FIELDS) and period_s is None:
                raise ValueError("an energy gives a power only with the time between rows; give period_s")
            if other != name:
                raise ValueError(f"{other} gives the same quantity; keep one of them")
            if len(scaled) != len(rows):
                raise ValueError(f"has {len(scaled):,} rows, and {first} has {len(rows):,}")
        except ValueError as error:
            problems.append(f"arrays[{quoted(name)}]: {error}")
    if problems:
        raise InputError(*problems)
    values = np.full((len(rows), len(channels), width_for(max(columns))), np.nan)
    for column, (_, scaled) in columns.items():
        values[:, :, column] = scaled
    times_ns = np.arange(len(rows)) * (round(period_s * SECOND_NS) if period_s else ARRAY_PERIOD_NS)
    if values.shape[2] > len(FIELDS):
        values = _with_powers(channels, times_ns, values, reject)
    return [Snapshot(time_ns, channels, row) for time_ns, row in zip(times_ns.tolist(), values, strict=True)]


def as_name(value: Any) -> Any:
    """A whole number as the name that it is in a reading. Anything else is left to be judged."""
    value = plain(value)
    return str(value) if type(value) is int else value


def members(collection: Iterable[Any], argument: str, kind: str) -> Iterator[Any]:
    if isinstance(collection, str | bytes | Mapping) or not np.iterable(collection):
        raise InputError(f"{argument}: must be a list or other iterable of {kind}, not {quoted(collection)}")
    return iter(collection)


def _with_powers(
    channels: tuple[Channel, ...], times_ns: Index, values: Real, reject: Callable[[Rejection], None]
) -> Real:
    """The `FIELDS` alone, with the powers that the energies give."""
    converter, present = Converter(), ~np.isnan(values)
    for place, column in np.argwhere(present.any(axis=0)).tolist():
        if column >= len(FIELDS):
            first = np.flatnonzero(present[:, place, column])[:PERIOD_STAMPS]
            energies_wh = zip(times_ns[first].tolist(), values[first, place, column].tolist(), strict=True)
            converter.learn(channels[place], column, dict(energies_wh))
    stamps = np.broadcast_to(times_ns[:, None, None], values.shape).copy()
    reporting = np.broadcast_to(present.any(axis=0), values.shape)
    for reason, (time_ns, channel, _) in converter.convert(channels, Fields(values, stamps, reporting)):
        place = f"bus {quoted(channel.bus)} in row {times_ns.searchsorted(time_ns)}"
        reject(Rejection(reason, f"{place} {EXPLANATIONS[reason]}"))
    return values[..., : len(FIELDS)].copy()


def _channels(buses: Iterable[str | int]) -> tuple[Channel, ...]:
    places: dict[str, int] = {}
    for at, bus in enumerate(members(buses, "buses", "names")):
        if at == MAX_CHANNELS:
            raise InputError(f"buses: more than the limit of {MAX_CHANNELS:,}")
        try:
            name = parse_name(plain(bus))
        except ValueError as error:
            raise InputError(f"buses[{at}]: {error}") from None
        if places.setdefault(name, at) != at:
            raise InputError(f"buses[{at}]: {quoted(name)} is also the name of buses[{places[name]}]")
    return tuple(map(Channel, places))


def _scaled(name: str, given: ArrayLike, buses: int) -> Real:
    """A copy in the unit of `Snapshot.values`. Raises ValueError."""
    if name not in UNITS:
        raise ValueError(f"unknown field; the fields are {NAMED_FIELDS}")
    unit = UNITS[name]
    array: Array = np.ma.asarray(given)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"must hold real numbers, with NaN where one is missing, not {array.dtype}")
    if array.ndim != 2 or array.shape[1] != buses:
        raise ValueError(f"must have a row a snapshot and a column a bus: shape (any, {buses}), not {array.shape}")
    with np.errstate(over="ignore"):
        scaled: Real = np.ma.filled(array.astype(np.float64), np.nan) * unit.scale
    for row, column in np.argwhere((scaled < unit.low) | (scaled > unit.high))[:1]:
        raise ValueError(f"at [{row}, {column}], {out_of_range(array[row, column].item(), unit)}")
    return scaled

"""A device's own JSON to readings, through a mapping. Whatever the bytes are, nothing is raised."""

import math
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from monitor.core.arrays import Real
from monitor.core.reading import IA, PHASES, VA, VM, Channel, Reading
from monitor.ingest.fields import MAX_NAME_CHARACTERS, UNITS, parse_channel
from monitor.ingest.mapping import PHASE_MARK, FieldMap, Label, Quantity
from monitor.ingest.messages.native import MAX_DEPTH, MAX_READINGS, TOO_DEEP, Timer, as_number, deeper, parse_json
from monitor.ingest.rejection import Reason, Rejection, quoted

Record = Mapping[str, Any]


class _UnusableError(Exception):
    def __init__(self, reason: Reason, detail: str) -> None:
        self.rejection = Rejection(reason, detail)


def decode_mapped(
    payload: bytes, mapping: FieldMap, bus: str | None, timer: Timer
) -> tuple[list[Reading], list[Rejection]]:
    """The readings of one message, and why any of its records could not be used. `bus` is the topic's, if any."""
    document = parse_json(payload)
    if isinstance(document, Rejection):
        return [], [document]
    if deeper(document, MAX_DEPTH + 1):
        return [], [TOO_DEEP]
    try:
        records = list(_records(document, mapping))
    except _UnusableError as error:
        return [], [error.rejection]
    merged: dict[tuple[int, Channel], Real] = {}
    repeats, rejections = [], []
    for record in records:
        try:
            for time_ns, channel, values in _readings(record, mapping, bus, timer):
                before = merged.setdefault((time_ns, channel), values)
                if before is values:
                    continue
                if np.isnan(before + values).all():  # Each has what the other lacks: one value an entry.
                    merged[time_ns, channel] = np.fmax(before, values)
                else:
                    repeats.append(((time_ns, channel), values))
        except _UnusableError as error:
            rejections.append(error.rejection)
    if not merged and not rejections:
        paths = ", ".join(dict.fromkeys(quantity.path for quantity in mapping.quantities))
        rejections.append(Rejection("no_values", f"no reading at {paths} in {quoted(payload)}"))
    return [Reading(*place, tuple(values.tolist())) for place, values in (*merged.items(), *repeats)], rejections


def find(record: Any, path: str) -> Any:
    """What is at a dotted path, or None. A number counts in a list from 0, and a key may hold dots itself.

    >>> find({"ENERGY": {"Power": [5, 7]}}, "ENERGY.Power.1"), find({"obis": {"32.7.0": 230}}, "obis.32.7.0")
    (7, 230)
    """
    if isinstance(record, list):
        head, _, rest = path.partition(".")
        found = record[int(head)] if re.fullmatch("[0-9]{1,9}", head) and int(head) < len(record) else None
        return find(found, rest) if rest else found
    if not isinstance(record, dict | ChainMap):
        return None
    if path in record:
        return record[path]
    dots = (at for at, letter in enumerate(path) if letter == "." and path[:at] in record)
    return next((find(record[path[:at]], path[at + 1 :]) for at in dots), None)


def _records(document: Any, mapping: FieldMap) -> Iterator[Record]:
    """An entry sees the fields of its message too, such as the time."""
    count = 0
    for message in document if type(document) is list else [document]:
        entries = [message] if mapping.entries is None else find(message, mapping.entries)
        if type(entries) is not list:
            raise _UnusableError("wrong_shape", f"there is no list at {mapping.entries}")
        if (count := count + len(entries)) > MAX_READINGS:
            raise _UnusableError("too_large", f"more than the limit of {MAX_READINGS:,} entries")
        for entry in entries:
            if type(entry) is not dict or type(message) is not dict:
                raise _UnusableError("wrong_shape", f"{quoted(entry)} is not an object within an object")
            yield entry if entry is message else ChainMap(entry, message)


def _readings(record: Record, mapping: FieldMap, bus: str | None, timer: Timer) -> Iterator[tuple[int, Channel, Real]]:
    for phase, values in _rows(record, mapping):
        try:
            name = bus or _label(record, mapping.bus)
            channel = parse_channel(name, phase or _label(record, mapping.phase), _label(record, mapping.to))
        except ValueError as error:
            raise _UnusableError("bad_channel", str(error)) from None
        except TypeError:
            raise _UnusableError("bad_channel", "bus, phase and to must be text") from None
        try:
            time_ns = timer(mapping.time and find(record, mapping.time), channel)
        except ValueError as error:
            raise _UnusableError("bad_time", str(error)) from None
        yield time_ns, channel, values


def _label(record: Record, label: Label | None) -> object:
    return label and label.of(label.path and find(record, label.path))


def _rows(record: Record, mapping: FieldMap) -> list[tuple[str | None, Real]]:
    """Each phase that the record has values of, with those values; or one row with no phase."""
    found = {
        (quantity, path): _numbers(record, path, mapping.phases)
        for quantity in mapping.quantities
        if all(_fits(find(record, path), pattern) for path, pattern in quantity.when)
        for path in (quantity.path, quantity.minus)
        if path is not None
    }
    count = max(map(len, found.values()), default=0)
    for (quantity, path), numbers in found.items():
        if len(numbers) < count and not quantity.total and not math.isnan(numbers[0]):
            raise _UnusableError("wrong_shape", f"{path} has one value, and other fields have one for each phase")

    def column(quantity: Quantity, path: str) -> Real:
        return np.array(found.get((quantity, path), [math.nan]))

    try:
        values = mapping.values(count, column)
    except ValueError as error:
        raise _UnusableError("bad_value", str(error)) from None
    if totals := [UNITS[quantity.field].column for quantity in mapping.quantities if quantity.total]:
        values = _average_phase(values, totals)
    present = np.flatnonzero(~np.isnan(values).all(axis=1)).tolist()
    # A single-phase meter calls its one phase L1, whichever of the grid's it is on.
    alone = len(values) == 1 or (present == [0] and bool(mapping.phases))
    return [(None if alone else PHASES[row], values[row]) for row in present]


def _average_phase(values: Real, totals: list[int]) -> Real:
    """How a total divides is not known, but the mean voltage drop follows the mean power."""
    live = values[values[:, VM] > 0]
    if not len(live):  # A dead supply is a reading; a power with no voltage beside it is not.
        return np.asarray(values[values[:, VM] == 0][:1])
    mean: Real = live.mean(axis=0, keepdims=True)
    mean[:, totals] /= len(live)
    if len(live) > 1:
        mean[:, [VA, IA]] = np.nan
    return mean


def _fits(found: object, pattern: str) -> bool:
    return (
        type(found) in (str, int)
        and len(text := str(found)) <= MAX_NAME_CHARACTERS
        and bool(re.fullmatch(pattern, text))
    )


def _numbers(record: Record, path: str, phases: tuple[str, ...]) -> list[float]:
    """One, or one for each phase."""
    found = (
        [find(record, path.replace(PHASE_MARK, mark)) for mark in phases] if PHASE_MARK in path else find(record, path)
    )
    if type(found) is not list:
        found = [found]
    if len(found) not in (1, len(PHASES)):
        advice = f"map one of them, as in {path}.0"
        raise _UnusableError("wrong_shape", f"{path} has {len(found)} values, which are not three phases; {advice}")
    try:
        return [value if type(value) is float else as_number(value) for value in found]
    except ValueError as error:
        raise _UnusableError("bad_value", f"{path}: {error}") from None

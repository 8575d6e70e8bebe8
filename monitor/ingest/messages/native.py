"""An MQTT payload to readings. Whatever the bytes are, nothing is raised."""

import codecs
import math
import re
import sys
from collections.abc import Callable
from typing import Any

import msgspec

from monitor.core.reading import FIELDS, Channel, Reading, width_for
from monitor.ingest.fields import UNITS, out_of_range, parse_channel, parse_number
from monitor.ingest.rejection import Rejection, quoted
from monitor.ingest.timestamps.parsing import parse_time

MAX_MESSAGE_BYTES = 1 << 20
"""Twice a snapshot of 2,000 channels with every field at full precision. An area sends each in several messages."""
MAX_DEPTH = 16
"""Levels of lists and objects in one reading. Ours needs one; the rest is room for a device's own extras."""
MAX_READINGS = 20_000
"""Per message. More good readings than this do not fit, and a list of bad ones must not flood the caller."""

Timer = Callable[[object, Channel], int]
"""From a channel's stamp to nanoseconds. Raises ValueError."""

_NOTHING = [math.nan] * len(FIELDS)
_NESTING = frozenset({dict, list})
TOO_DEEP = Rejection("too_deep", f"the message is nested more than {MAX_DEPTH} levels deep")

_strict_json = msgspec.json.Decoder().decode
_lenient_json = msgspec.json.Decoder(float_hook=float).decode  # 1e999 spoils one reading, not the message.
# A string matches to its end, closed or not, so that its contents are skipped in one pass.
_STRING_OR_BARE_WORD = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|(-?(?:nan|inf(?:inity)?))', re.IGNORECASE | re.DOTALL)


def decode(payload: bytes, bus: str | None, timer: Timer | None = None) -> tuple[list[Reading], list[Rejection]]:
    """The readings of one message, and why any others could not be used.

    `bus` is the one that the topic names, or None where each reading names its own.

    >>> readings, rejections = decode(b'[{"time": 60, "vm_kv": "0.23", "p_w": nan}, {"vm_v": 230}]', "7")
    >>> readings[0].values
    (230.0, nan, nan, nan, nan, nan)
    >>> rejections
    [Rejection(reason='bad_time', detail='there is no time')]
    """
    document = parse_json(payload)
    if type(document) is Rejection:
        return [], [document]
    entries = document if type(document) is list else (document,)
    if len(entries) > MAX_READINGS:
        return [], [Rejection("too_large", f"{len(entries):,} readings, and the limit is {MAX_READINGS:,}")]
    readings, rejections = [], []
    for entry in entries:
        result = parse_reading(entry, bus, timer)
        if isinstance(result, Reading):
            readings.append(result)
        else:
            rejections.append(result)
    return readings, rejections


def parse_json(payload: bytes) -> Any:
    """The plain values in a message, or a `Rejection`."""
    if len(payload) > MAX_MESSAGE_BYTES:
        return Rejection("too_large", f"{len(payload):,} bytes, and the limit is {MAX_MESSAGE_BYTES:,}")
    try:
        try:
            return _strict_json(payload)
        except msgspec.DecodeError:
            return _parse_leniently(payload)
    except RecursionError:
        return TOO_DEEP
    except (msgspec.DecodeError, ValueError) as error:
        return Rejection("not_json", f"{quoted(payload)}: {error}")


def _parse_leniently(payload: bytes) -> Any:
    # Firmware prints floats with printf, whose nan and inf are not JSON until they are quoted.
    repaired = _STRING_OR_BARE_WORD.sub(lambda match: match[1] or b'"%s"' % match[2], payload)
    return _lenient_json(repaired.removeprefix(codecs.BOM_UTF8))


def parse_reading(entry: Any, bus: str | None, timer: Timer | None = None) -> Reading | Rejection:
    """One reading from the plain values that JSON gives, or why it cannot be used."""
    if type(entry) is not dict:
        return TOO_DEEP if deeper(entry, MAX_DEPTH) else Rejection("wrong_shape", f"{quoted(entry)} is not an object")
    values = _values(entry)
    if not isinstance(values, list):
        return values
    named = entry.get("bus")
    if bus is not None and named is not None and str(named) != bus:
        return Rejection("bad_channel", f"the reading names bus {quoted(named)}, and its topic {quoted(bus)}")
    try:
        channel = parse_channel(named if bus is None else bus, entry.get("phase"), entry.get("to"))
    except ValueError as error:
        return Rejection("bad_channel", str(error))
    except TypeError:
        return Rejection("bad_channel", "bus, phase and to must be text")
    try:
        time_ns = timer(entry.get("time"), channel) if timer else parse_time(entry.get("time"))
    except ValueError as error:
        return Rejection("bad_time", str(error))
    return tuple.__new__(Reading, (time_ns, channel, tuple(values)))  # In half the time of `Reading(...)`.


def _values(entry: dict[str, Any]) -> list[float] | Rejection:
    values = _NOTHING.copy()
    for name, value in entry.items():
        unit = UNITS.get(name)
        if unit is None:
            if type(value) in _NESTING and deeper(value, MAX_DEPTH - 1):
                return TOO_DEEP
            continue
        try:
            number = value if type(value) is float else as_number(value)
        except ValueError as error:
            return Rejection("bad_value", f"{name}: {error}")
        column, scale, low, high = unit
        number *= scale
        if low <= number <= high:
            try:
                values[column] = number
            except IndexError:  # Only a reading with an energy pays for the room.
                values += [math.nan] * (width_for(column) - len(values))
                values[column] = number
        elif not math.isnan(number):
            return Rejection("bad_value", f"{name}: {out_of_range(value, unit)}")
    if values == _NOTHING:  # Lists compare by identity first, so the untouched NaNs are equal.
        return Rejection("no_values", f"no measured value among {quoted(list(entry))}")
    return values


def as_number(value: object) -> float:
    """The number in a JSON value other than a float, or NaN where there is none. Raises ValueError."""
    if value is None:
        return math.nan
    if type(value) is int:
        return float(value) if value.bit_length() < sys.float_info.max_exp else math.inf
    if type(value) is str:
        return parse_number(value)
    raise ValueError("a list, an object, true or false is not a number")


def deeper(value: object, levels: int) -> bool:
    if not isinstance(value, (dict, list)):
        return False
    members = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(deeper(member, levels - 1) for member in members)

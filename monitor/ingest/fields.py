"""The names, units and plausible ranges of a reading's fields, for messages and files alike."""

import math
from functools import lru_cache
from typing import NamedTuple

from monitor.core.reading import ENERGY_FIELDS, IA, IM, PHASES, READING_FIELDS, VA, VM, Channel, P, Phase, Q
from monitor.ingest.rejection import quoted

MAX_NAME_CHARACTERS = 200
MAX_CHANNELS = 30_000
"""Per grid: the largest area, if a quarter of its meters report each of three phases."""

# Several times what any grid reaches, so that only error codes and garbage lie beyond.
MAX_VOLTS = 1e7
MAX_AMPERES = 1e6
MAX_WATTS = 1e12
MAX_WATT_HOURS = 1e15
MAX_RADIANS = 1e12
"""An unwrapped angle grows without end, but past this a float no longer holds a milliradian."""

MISSING_WORDS = frozenset({"", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "unavailable", "unknown"})
"""What devices and spreadsheets write, in any case, where they have no value."""


class Unit(NamedTuple):
    """A field's place in `Reading.values`, the factor to that place's unit, and the range in that unit."""

    column: int
    scale: float
    low: float
    high: float


def _energy_units(name: str) -> tuple[int, float, float, dict[str, float]]:
    quantity, _, unit = name.rpartition("_")
    low = 0.0 if quantity.endswith(("_import", "_export")) else -MAX_WATT_HOURS
    scales = {f"{quantity}_{prefix}{unit}": scale for prefix, scale in (("", 1.0), ("k", 1e3), ("m", 1e6))}
    return READING_FIELDS.index(name), low, MAX_WATT_HOURS, scales


UNITS = {
    name: Unit(column, scale, low, high)
    for column, low, high, scales in (
        (VM, 0.0, MAX_VOLTS, {"vm_v": 1.0, "vm_kv": 1e3}),
        (VA, -MAX_RADIANS, MAX_RADIANS, {"va_deg": math.pi / 180, "va_rad": 1.0}),
        (IM, 0.0, MAX_AMPERES, {"im_a": 1.0, "im_ka": 1e3}),
        (IA, -MAX_RADIANS, MAX_RADIANS, {"ia_deg": math.pi / 180, "ia_rad": 1.0}),
        (P, -MAX_WATTS, MAX_WATTS, {"p_w": 1.0, "p_kw": 1e3, "p_mw": 1e6}),
        (Q, -MAX_WATTS, MAX_WATTS, {"q_var": 1.0, "q_kvar": 1e3, "q_mvar": 1e6}),
        *map(_energy_units, ENERGY_FIELDS),
    )
    for name, scale in scales.items()
}
NAMED_FIELDS = ", ".join([*(name for name, unit in UNITS.items() if unit.column <= Q), *ENERGY_FIELDS[:4], "and so on"])
"""For a message, which all the energy fields would make too long."""

_PHASES: dict[str, Phase | None] = {"": None, **{phase: phase for phase in PHASES}}


def parse_number(text: str) -> float:
    """The number in a text, or NaN where it says that there is none. Raises ValueError."""
    if text.strip().lower() in MISSING_WORDS:
        return math.nan
    if "_" not in text:  # Python alone reads 1_0 as ten.
        try:
            return float(text.replace("−", "-"))
        except ValueError:
            pass
    raise ValueError(f"{quoted(text)} is not a number")


def out_of_range(value: object, unit: Unit) -> str:
    """Why a value cannot be a measurement, in the unit that it came in."""
    return f"{quoted(value)} is outside {unit.low / unit.scale:g} to {unit.high / unit.scale:g}"


def parse_name(value: object) -> str:
    """A bus name from text or a whole number. Raises ValueError."""
    if value is None or value == "":
        raise ValueError("the bus has no name")
    if type(value) not in (str, int):
        raise ValueError(f"{quoted(value)} is not a bus name")
    if len(name := str(value)) > MAX_NAME_CHARACTERS:
        raise ValueError(f"the name {quoted(name)} is longer than {MAX_NAME_CHARACTERS} characters")
    return name


def parse_phase(value: object) -> Phase | None:
    """A phase in either case, or None where none is given. Raises ValueError."""
    letter = "" if value is None else str(value).strip().lower()
    if letter not in _PHASES:
        raise ValueError(f"the phase {quoted(value)} is not a, b or c")
    return _PHASES[letter]


@lru_cache(maxsize=1 << 16, typed=True)
def parse_channel(bus: object, phase: object, to: object) -> Channel:
    """The channel that three fields name. Raises ValueError, or TypeError for a list or an object."""
    channel = Channel(parse_name(bus), parse_phase(phase), None if to in (None, "") else parse_name(to))
    if channel.to == channel.bus:
        raise ValueError(f"a line cannot lead from {quoted(bus)} to itself")
    return channel

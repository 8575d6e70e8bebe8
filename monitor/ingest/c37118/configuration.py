"""Configuration frames: what a data frame holds, and in which form. Frames 1 and 2 have one layout."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from typing import Any, NamedTuple

from monitor.ingest.c37118.frames import FrameError

NAME_BYTES = 16
NAMES_PER_DIGITAL_WORD = 16
SCALE_UNIT = 1e-5
"""Volts or amperes a bit, for each count of PHUNIT."""
POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
"""The bits of FORMAT."""
CURRENT = 0x08
"""The bit of frame 3's phasor type that tells a current from a voltage."""
ONLY_PART, FIRST_PART, LAST_PART = 0, 1, 0xFFFF
"""CONT_IDX, with which each part of a frame 3 starts. Those between the first and the last count up."""
MAX_PARTS = 16
"""A megabyte, which describes more phasors than a grid may have."""


class Phasor(NamedTuple):
    """`scale` is in volts or amperes a bit, and `offset_rad` is taken off the angle. Both hold for integers only."""

    name: str
    is_current: bool
    scale: float
    offset_rad: float = 0.0


@dataclass(frozen=True)
class Station:
    """One PMU's block of a data frame."""

    name: str
    format: int
    phasors: tuple[Phasor, ...]
    analogs: int
    digital_words: int
    nominal_hz: float

    @cached_property
    def layout(self) -> struct.Struct:
        """STAT, two numbers for each phasor, and FREQ. The rest of the block is passed over."""
        pair = "ff" if self.format & FLOAT_PHASORS else "Hh" if self.format & POLAR else "hh"
        frequency = "f4x" if self.format & FLOAT_FREQUENCY else "h2x"
        rest = self.analogs * (4 if self.format & FLOAT_ANALOGS else 2) + 2 * self.digital_words
        return struct.Struct(f">H{pair * len(self.phasors)}{frequency}{rest}x")


class Configuration(NamedTuple):
    """`time_base` is the number of parts that a second has in time stamps."""

    time_base: int
    stations: tuple[Station, ...]
    period_s: float


class Parts:
    """Joins the parts of a configuration frame 3."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def join(self, body: bytes) -> bytes | None:
        """The whole, once this part completes it. Raises FrameError."""
        index = int.from_bytes(body[:2])
        earlier, self._parts = [] if index in (ONLY_PART, FIRST_PART) else self._parts, []
        if index in (ONLY_PART, LAST_PART):
            return b"".join([*earlier, body[2:]])
        if index != len(earlier) + 1 or index >= MAX_PARTS:
            raise FrameError(f"the configuration lacks a part, or has more than {MAX_PARTS}")
        self._parts = [*earlier, body[2:]]
        return None


def parse_configuration(body: bytes, *, cfg3: bool = False) -> Configuration:
    """With `cfg3`, the body is the joined parts of a frame 3. Raises FrameError."""
    stream = BytesIO(body)
    flagged_base, count = _take(stream, "IH")
    stations = tuple(_station_3(stream) if cfg3 else _station(stream) for _ in range(count))
    (rate,) = _take(stream, "h")
    if extra := len(stream.read()):
        raise FrameError(f"the configuration has {extra} bytes more than its counts call for")
    if not (time_base := flagged_base & 0xFFFFFF):
        raise FrameError("the configuration's TIME_BASE is 0")
    # A negative rate is in seconds a frame.
    return Configuration(time_base, stations, 1 / rate if rate > 0 else -rate)


def _station(stream: BytesIO) -> Station:
    name = _name(stream)
    _idcode, form, phasors, analogs, digital_words = _take(stream, "5H")
    names = [_name(stream) for _ in range(phasors)]
    _take(stream, f"{NAME_BYTES * (analogs + NAMES_PER_DIGITAL_WORD * digital_words)}x")
    units = _take(stream, f"{phasors}I{4 * (analogs + digital_words)}x")
    nominal, _changes = _take(stream, "HH")
    described = tuple(
        Phasor(label, bool(unit >> 24), (unit & 0xFFFFFF) * SCALE_UNIT)
        for label, unit in zip(names, units, strict=True)
    )
    return Station(name, form, described, analogs, digital_words, _nominal_hz(nominal))


def _station_3(stream: BytesIO) -> Station:
    def counted_name() -> str:
        return _name(stream, *_take(stream, "B"))

    name = counted_name()
    _idcode, form, phasors, analogs, digital_words = _take(stream, "H16x4H")
    names = [counted_name() for _ in range(phasors + analogs + NAMES_PER_DIGITAL_WORD * digital_words)]
    described = []
    for label in names[:phasors]:
        kind, scale, offset_rad = _take(stream, "2xBxff")
        if not (0 <= scale < math.inf and math.isfinite(offset_rad)):
            scale = offset_rad = 0.0  # Its integers then count as absent.
        described.append(Phasor(label, bool(kind & CURRENT), scale, offset_rad))
    # After the other channels' scales: the position, the service class, the window and the group delay.
    nominal, _changes = _take(stream, f"{8 * analogs + 4 * digital_words}x21xHH")
    return Station(name, form, tuple(described), analogs, digital_words, _nominal_hz(nominal))


def _nominal_hz(flags: int) -> float:
    return 50.0 if flags & 1 else 60.0


def _name(stream: BytesIO, size: int = NAME_BYTES) -> str:
    """The standard asks for ASCII padded with spaces. C strings and other alphabets are read too."""
    text: bytes = _take(stream, f"{size}s")[0].partition(b"\0")[0]
    try:
        return text.decode().strip()
    except UnicodeDecodeError:
        return text.decode("latin-1").strip()


def _take(stream: BytesIO, fields: str) -> tuple[Any, ...]:
    layout = struct.Struct(f">{fields}")
    if len(data := stream.read(layout.size)) < layout.size:
        raise FrameError("the configuration is shorter than its counts call for")
    return layout.unpack(data)

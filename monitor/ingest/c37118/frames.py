"""The frames of the protocol: finds them in a stream of bytes, reads them, and writes commands.

Every frame has a header and a checksum. A configuration frame says what the data frames hold, and in which form;
frames 1 and 2 have one layout. Data come out in volts, amperes, radians and hertz.
"""

import math
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from io import BytesIO
from typing import Any, NamedTuple

SYNC = 0xAA
HEADER = struct.Struct(">BBHHII")
"""SYNC, the kind and the version, FRAMESIZE, IDCODE, SOC, FRACSEC."""
CHECKSUM_BYTES = 2
CRC_START = 0xFFFF
VERSIONS = (1, 2)
"""Those of 2005 and of 2011. What is read here has the same layout in both."""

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

ABSENT = -0x8000
"""What a concentrator puts in an integer for which it has no value. In a float it puts NaN."""
RADIANS_PER_BIT = 1e-4
HERTZ_PER_BIT = 1e-3
CONFIGURATION_CHANGE = 0x0400
FAULTS = {
    0x4000: "reports an error",
    0x8000: "is in test mode, or its data are absent",
    0x2000: "has lost time synchronisation",
    0x1000: "is sorted by arrival, not by its time stamps",
}
"""The bits of STAT that spoil a block. The last two spoil its time, without which an angle means nothing."""

Polar = tuple[float, float]


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CONFIGURATION_1 = 2
    CONFIGURATION_2 = 3
    COMMAND = 4
    CONFIGURATION_3 = 5


class Command(IntEnum):
    START = 2
    SEND_CONFIGURATION_2 = 5
    SEND_CONFIGURATION_3 = 6


class FrameError(ValueError):
    """A frame arrived whole, but its contents make no sense."""


class Frame(NamedTuple):
    """`fraction` counts in the configuration's time base. `clock` is the time quality code, 0 when locked."""

    kind: Kind
    second: int
    fraction: int
    clock: int
    body: bytes


def command_frame(command: Command, idcode: int, second: int) -> bytes:
    """A command to the stream with that IDCODE, stamped with a Unix time.

    >>> command_frame(Command.START, 7, 0)[:-2].hex(" ", 2)
    'aa41 0012 0007 0000 0000 0000 0000 0002'
    """
    body = command.to_bytes(2)
    size = HEADER.size + len(body) + CHECKSUM_BYTES
    content = HEADER.pack(SYNC, Kind.COMMAND << 4 | VERSIONS[0], size, idcode, second, 0) + body
    return content + crc_hqx(content, CRC_START).to_bytes(CHECKSUM_BYTES)


class Splitter:
    """Cuts one stream's frames out of bytes that arrive in any pieces. It holds back less than one frame."""

    def __init__(self, idcode: int) -> None:
        self.skipped = 0
        """Bytes so far that belonged to no sound frame of this stream."""
        self._idcode = idcode
        self._pending = bytearray()

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that these bytes complete."""
        pending, frames = self._pending, []
        pending += data
        while len(pending) >= HEADER.size:
            sync, label, size, idcode, second, fraction = HEADER.unpack_from(pending)
            kind, version = divmod(label, 16)
            # The IDCODE makes it rare that garbage passes for a header, and has us wait for up to 64 kB.
            ours = sync == SYNC and idcode == self._idcode and kind < len(Kind) and version in VERSIONS
            if ours and size >= HEADER.size + CHECKSUM_BYTES:
                if len(pending) < size:
                    break
                if crc_hqx(pending[:size], CRC_START) == 0:  # As it is for any bytes followed by their checksum.
                    body = bytes(pending[HEADER.size : size - CHECKSUM_BYTES])
                    frames.append(Frame(Kind(kind), second, fraction & 0xFFFFFF, fraction >> 24 & 0xF, body))
                    del pending[:size]
                    continue
            # The size may be what is damaged, so the next frame can start at any later byte.
            found = pending.find(SYNC, 1)
            garbage = len(pending) if found < 0 else found
            self.skipped += garbage
            del pending[:garbage]
        return frames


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


class Block(NamedTuple):
    """One station at one instant. A phasor is a magnitude and an angle, or None where it is absent."""

    status: int
    phasors: tuple[Polar | None, ...]
    frequency_hz: float

    @property
    def fault(self) -> str | None:
        """Why the values must not be used."""
        return next((cause for bit, cause in FAULTS.items() if self.status & bit), None)


def parse_data(body: bytes, configuration: Configuration) -> list[Block]:
    """A block for each station. Raises FrameError."""
    expected = sum(station.layout.size for station in configuration.stations)
    if len(body) != expected:
        raise FrameError(f"a data frame holds {len(body)} bytes, and the configuration calls for {expected}")
    blocks, offset = [], 0
    for station in configuration.stations:
        status, *numbers, frequency = station.layout.unpack_from(body, offset)
        offset += station.layout.size
        triples = zip(station.phasors, numbers[::2], numbers[1::2], strict=True)
        phasors = tuple(_polar(station.format, phasor, first, second) for phasor, first, second in triples)
        blocks.append(Block(status, phasors, _hertz(station, frequency)))
    return blocks


def _polar(form: int, phasor: Phasor, first: float, second: float) -> Polar | None:
    scale, offset_rad = phasor.scale, 0.0
    if not form & FLOAT_PHASORS:
        if ABSENT in (first, second) or not scale:
            return None
        first, second = first * scale, second * (RADIANS_PER_BIT if form & POLAR else scale)
        offset_rad = phasor.offset_rad
    if not (math.isfinite(first) and math.isfinite(second)):
        return None
    magnitude, angle = (first, second) if form & POLAR else (math.hypot(first, second), math.atan2(second, first))
    return magnitude, angle - offset_rad


def _hertz(station: Station, number: float) -> float:
    """A float is the frequency itself, an integer its deviation from the nominal one."""
    if station.format & FLOAT_FREQUENCY:
        return number
    return math.nan if number == ABSENT else station.nominal_hz + number * HERTZ_PER_BIT

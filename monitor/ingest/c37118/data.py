"""Data frames: each station's status, phasors and frequency, in volts, amperes, radians and hertz."""

import math
from typing import NamedTuple

from monitor.ingest.c37118.configuration import (
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    POLAR,
    Configuration,
    Phasor,
    Station,
)
from monitor.ingest.c37118.frames import FrameError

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

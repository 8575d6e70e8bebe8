"""The client's state on one connection: bytes in, readings and commands out."""

import math
from collections import deque
from collections.abc import Callable

from monitor.core.clock import SECOND_NS
from monitor.core.reading import FIELDS, IA, IM, VA, VM, Channel, Reading
from monitor.ingest.c37118.frames import (
    CONFIGURATION_CHANGE,
    Block,
    Command,
    Configuration,
    Frame,
    FrameError,
    Kind,
    Parts,
    Splitter,
    parse_configuration,
    parse_data,
)
from monitor.ingest.c37118.naming import Names, Plan, plan

MAX_HELD_FRAMES = 1200
"""Data that await a configuration: ten seconds at 120 frames a second, and under 80 MB at worst."""
CLOCK_FAILURE = 0xF


class Session:
    """Asks for the configuration, starts the data, and asks again whenever the configuration may have changed.

    `inform` gets news. `warn` gets a cause, of which there are few, and a sentence on what was dropped.
    """

    def __init__(
        self,
        idcode: int,
        names: Names,
        inform: Callable[[str], None],
        warn: Callable[[str, str], None],
        *,
        cfg3: bool = False,
    ) -> None:
        self._request = Command.SEND_CONFIGURATION_3 if cfg3 else Command.SEND_CONFIGURATION_2
        self._answers = {Kind.CONFIGURATION_3} if cfg3 else {Kind.CONFIGURATION_1, Kind.CONFIGURATION_2}
        self.commands = [self._request]
        """To be sent, and taken out, by the caller."""
        self.configuration: Configuration | None = None
        self.frames = 0
        """Data frames that have fitted the configuration."""
        self._names, self._inform, self._warn = names, inform, warn
        self._splitter, self._parts = Splitter(idcode), Parts()
        self._plan = Plan({}, [])
        self._awaiting_configuration, self._announced = True, False
        self._held: deque[Frame] = deque(maxlen=MAX_HELD_FRAMES)
        self._change_bits: list[int] | None = None
        """Those of the last frame; None until a frame has fitted the configuration as last read."""

    def feed(self, data: bytes) -> list[Reading]:
        """The readings that these bytes complete. No bytes raise an error."""
        skipped, readings = self._splitter.skipped, []
        for frame in self._splitter.feed(data):
            if frame.kind is Kind.DATA:
                readings += self._data(frame)
            elif frame.kind in self._answers:
                readings += self._configure(frame)
        if lost := self._splitter.skipped - skipped:
            self._warn("garbage", f"skipped {lost} bytes: a wrong checksum, another IDCODE, or not C37.118.2")
        return readings

    def _configure(self, frame: Frame) -> list[Reading]:
        try:
            cfg3 = frame.kind is Kind.CONFIGURATION_3
            if (body := self._parts.join(frame.body) if cfg3 else frame.body) is None:
                return []
            configuration = parse_configuration(body, cfg3=cfg3)
        except FrameError as error:
            self._warn("configuration", str(error))
            self._awaiting_configuration = True  # The one before may no longer hold.
            return []
        if self.configuration is None:
            self.commands.append(Command.START)
        if configuration != self.configuration:
            self._plan, self._announced = plan(configuration, self._names), False
            for remark in self._plan.remarks:
                self._inform(remark)
        self.configuration, self._awaiting_configuration, self._change_bits = configuration, False, None
        if frame.kind is Kind.CONFIGURATION_2:
            # Frame 1 lists what a device could send, so it never replaces a frame 2, which lists what it does.
            self._answers.discard(Kind.CONFIGURATION_1)
        held = list(self._held)
        self._held.clear()
        return [reading for waiting in held for reading in self._data(waiting)]

    def _data(self, frame: Frame) -> list[Reading]:
        if self._awaiting_configuration or self.configuration is None:
            if len(self._held) == MAX_HELD_FRAMES:
                self._warn("held", "dropped a data frame while waiting for the configuration")
            self._held.append(frame)
            return []
        try:
            blocks = parse_data(frame.body, self.configuration)
        except FrameError as error:
            if self._change_bits is not None:
                return self._ask_again(frame)
            self._warn("misfit", f"{error}; dropped")
            return []
        # Devices raise this bit before a change or after it, so either edge may be the moment.
        bits = [block.status & CONFIGURATION_CHANGE for block in blocks]
        if self._change_bits not in (None, bits):
            return self._ask_again(frame)
        self._change_bits = bits
        self.frames += 1
        return self._readings(frame, blocks, self.configuration)

    def _ask_again(self, frame: Frame) -> list[Reading]:
        self._awaiting_configuration = True
        self.commands.append(self._request)
        return self._data(frame)

    def _readings(self, frame: Frame, blocks: list[Block], configuration: Configuration) -> list[Reading]:
        if blocks and not self._announced:
            self._announced = True
            used, total = len(self._plan.places), sum(len(block.phasors) for block in blocks)
            self._inform(
                f"using {used} of {total} phasors, a frame every {configuration.period_s:g} s, "
                f"the first at {blocks[0].frequency_hz:.3f} Hz"
            )
        if frame.clock == CLOCK_FAILURE or frame.fraction >= configuration.time_base:
            self._warn("time", "dropped a frame whose clock has failed, or whose FRACSEC is past TIME_BASE")
            return []
        faults = [block.fault for block in blocks]
        for station, fault in zip(configuration.stations, faults, strict=True):
            if fault:
                self._warn(fault, f"station {station.name!r} {fault}; its values are dropped")
        rows: dict[Channel, list[float]] = {}
        for (number, index), place in self._plan.places.items():
            if not faults[number] and (phasor := blocks[number].phasors[index]):
                values = rows.setdefault(place.channel, [math.nan] * len(FIELDS))
                magnitude, angle = (IM, IA) if place.is_current else (VM, VA)
                values[magnitude], values[angle] = phasor[0], phasor[1] + math.pi * place.reversed
        time_ns = frame.second * SECOND_NS + round(frame.fraction * SECOND_NS / configuration.time_base)
        return [Reading(time_ns, channel, tuple(values)) for channel, values in rows.items()]

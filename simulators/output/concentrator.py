"""A phasor data concentrator: snapshots as IEEE C37.118.2 frames with a station for each bus, served over TCP."""

import asyncio
import cmath
import math
import socket
import struct
from binascii import crc_hqx
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, field

from monitor.core.clock import SECOND_NS
from monitor.core.errors import InputError
from monitor.core.reading import IA, IM, VA, VM, Snapshot
from simulators.grids.feeder import NOMINAL_HZ

DATA, CONFIGURATION_1, CONFIGURATION_2, COMMAND = 0x01, 0x21, 0x31, 0x41
"""A frame's second byte: its kind, and version 1, which the 2011 edition keeps for these frames."""
MAX_FRAME_BYTES = 0xFFFF
ABSENT_DATA, CHANGED = 0x8000, 0x0400
CHANGE_NOTICE_NS = 60 * SECOND_NS

Phasor = tuple[str, float, float]
"""A name, a magnitude and an angle."""

STOP, START = 1, 2
REQUESTS = {4: CONFIGURATION_1, 5: CONFIGURATION_2}
COMMAND_BYTES = 18


def checksum(content: bytes) -> bytes:
    """CRC-CCITT, started at all ones.

    >>> checksum(b"123456789").hex()
    '29b1'
    """
    return crc_hqx(content, 0xFFFF).to_bytes(2)


@dataclass(kw_only=True)
class Concentrator:
    """Its settings may change between snapshots, as may their channels; its frames then say so for a minute."""

    period_s: float
    idcode: int = 1
    time_base: int = 1_000_000
    polar: bool = True
    steps: tuple[float, float] | None = None
    """Volts and amperes a bit, for frames of integers. A phasor that does not fit is sent as absent."""
    frequency_hz: float = NOMINAL_HZ
    _description: bytes = field(default=b"", init=False)
    _configuration: bytes = field(default=b"", init=False)
    _changes: int = field(default=0, init=False)
    _notice_ends_ns: int = field(default=0, init=False)
    _time_ns: int = field(default=0, init=False)

    def data_frame(self, snapshot: Snapshot) -> bytes:
        """Raises InputError if the protocol cannot carry the snapshot."""
        stations: dict[str, list[Phasor]] = defaultdict(list)
        for (bus, phase, to), row in zip(snapshot.channels, snapshot.values.tolist(), strict=True):
            component = (phase or "1").upper()
            if to is None:
                stations[bus].append((f"V{component}", row[VM], row[VA]))
            stations[bus].append((f"I{component}" + (f" to {to}" if to else ""), row[IM], row[IA]))
        self._time_ns = snapshot.time_ns
        if (description := self._describe(stations, 0)) != self._description:
            if self._description:
                self._changes, self._notice_ends_ns = self._changes + 1, snapshot.time_ns + CHANGE_NOTICE_NS
            self._description, self._configuration = description, self._describe(stations, self._changes)
            self.configuration_frame()  # The larger frame: a grid too large is refused before anyone asks.
        return self._frame(DATA, b"".join(map(self._block, stations.values())))

    def configuration_frame(self, kind: int = CONFIGURATION_2) -> bytes:
        """Describes the latest data frame."""
        return self._frame(kind, self._configuration)

    def _frame(self, kind: int, body: bytes) -> bytes:
        second, fraction = divmod((self._time_ns * self.time_base + SECOND_NS // 2) // SECOND_NS, self.time_base)
        if (size := len(body) + 16) > MAX_FRAME_BYTES:
            raise InputError(f"this grid needs a frame of {size:,} bytes, and C37.118.2 allows {MAX_FRAME_BYTES:,}")
        if second >= 2**32:
            raise InputError("C37.118.2 has no time stamps after 2106")
        content = struct.pack(">BBHHII", 0xAA, kind, size, self.idcode, second, fraction) + body
        return content + checksum(content)

    def _describe(self, stations: dict[str, list[Phasor]], changes: int) -> bytes:
        form = self.polar | (0 if self.steps else 0b1110)
        volts, amperes = (round(step * 1e5) for step in self.steps or (0, 0))
        parts = [struct.pack(">IH", self.time_base, len(stations) & 0xFFFF)]
        for number, (bus, phasors) in enumerate(stations.items(), 1):
            parts += [_padded(bus), struct.pack(">5H", number & 0xFFFF, form, len(phasors), 0, 0)]
            parts += [_padded(name) for name, _, _ in phasors]
            parts += [(volts if name[0] == "V" else 1 << 24 | amperes).to_bytes(4) for name, _, _ in phasors]
            parts.append(struct.pack(">HH", 1, changes))  # 1 stands for 50 Hz.
        return b"".join(parts) + struct.pack(">h", _data_rate(self.period_s))

    def _block(self, phasors: list[Phasor]) -> bytes:
        status = CHANGED if self._time_ns < self._notice_ends_ns else 0
        if all(math.isnan(magnitude) for _, magnitude, _ in phasors):
            status |= ABSENT_DATA
        if self.steps:
            frequency = struct.pack(">hh", round(1000 * (self.frequency_hz - NOMINAL_HZ)), 0)
        else:
            frequency = struct.pack(">ff", self.frequency_hz, 0)
        return status.to_bytes(2) + b"".join(self._phasor(*phasor) for phasor in phasors) + frequency

    def _phasor(self, name: str, magnitude: float, angle: float) -> bytes:
        value = cmath.rect(magnitude, angle)
        if not self.steps:
            return struct.pack(">ff", *(cmath.polar(value) if self.polar else (value.real, value.imag)))
        value /= self.steps[name[0] == "I"]
        if not abs(value) <= (0xFFFF if self.polar else 0x7FFF):
            return b"\x80\x00\x80\x00"
        if self.polar:
            return struct.pack(">Hh", round(abs(value)), round(cmath.phase(value) * 1e4))
        return struct.pack(">hh", round(value.real), round(value.imag))


def _padded(name: str) -> bytes:
    if len(text := name.encode()) > 16:
        raise InputError(f"{name!r} is longer than the 16 bytes that C37.118.2 has for a name")
    return text.ljust(16)


def _data_rate(period_s: float) -> int:
    """Frames a second or, negative, seconds a frame."""
    rate = 1 / period_s if period_s <= 1 else -period_s
    if abs(rate) > 0x7FFF or not math.isclose(rate, round(rate), rel_tol=1e-4):
        raise InputError(
            f"C37.118.2 has no period of {period_s:g} s: it takes whole frames a second, or whole seconds up to 32,767"
        )
    return round(rate)


async def serve_frames(
    listener: socket.socket, concentrator: Concentrator, snapshots: Iterable[Snapshot], *, rate_hz: float | None = None
) -> None:
    """Serve one client at a time until every snapshot is sent. The data wait while nobody asks for them.

    `rate_hz` is in frames a second of wall time; without it they go as fast as the client takes them.
    """
    loop = asyncio.get_running_loop()
    interval_s = 1 / rate_hz if rate_hz else 0.0
    frames = map(concentrator.data_frame, snapshots)
    upcoming = next(frames, None)
    listener.setblocking(False)
    while upcoming:
        connection, _ = await loop.sock_accept(listener)
        reader, writer = await asyncio.open_connection(sock=connection)
        due: float | None = None
        with suppress(ConnectionError, asyncio.IncompleteReadError), closing(writer):
            while upcoming:
                try:
                    async with asyncio.timeout_at(due):
                        command = _command(await reader.readexactly(COMMAND_BYTES), concentrator.idcode)
                except TimeoutError:
                    writer.write(upcoming)
                    await writer.drain()
                    upcoming, due = next(frames, None), (due or loop.time()) + interval_s
                    continue
                if command in REQUESTS:
                    writer.write(concentrator.configuration_frame(REQUESTS[command]))
                elif command in (START, STOP):
                    due = loop.time() if command == START else None
            writer.close()
            await writer.wait_closed()


def _command(frame: bytes, idcode: int) -> int:
    """0 for a command to another stream, which a device ignores. What is no command ends the connection."""
    if frame[0] != 0xAA or frame[1] >> 4 != COMMAND >> 4 or frame[-2:] != checksum(frame[:-2]):
        raise ConnectionAbortedError
    return int.from_bytes(frame[14:16]) if int.from_bytes(frame[4:6]) == idcode else 0

"""Serves a concentrator's frames over TCP."""

import asyncio
import socket
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

from monitor.core.reading import Snapshot
from simulators.output.concentrator import COMMAND, CONFIGURATION_1, CONFIGURATION_2, Concentrator, checksum

STOP, START = 1, 2
REQUESTS = {4: CONFIGURATION_1, 5: CONFIGURATION_2}
COMMAND_BYTES = 18


async def serve_frames(
    listener: socket.socket, concentrator: Concentrator, snapshots: Iterable[Snapshot], *, rate_hz: float | None = None
) -> None:
    """Serve one client at a time until every snapshot is sent. The data wait while nobody asks for them.

    `rate_hz` is in frames a second of wall time; without it they go as fast as the client takes them.
    """
    stream = _Stream(concentrator, map(concentrator.data_frame, snapshots), rate_hz)
    listener.setblocking(False)
    while stream.upcoming:
        connection, _ = await asyncio.get_running_loop().sock_accept(listener)
        await stream.converse(*await asyncio.open_connection(sock=connection))


class _Stream:
    def __init__(self, concentrator: Concentrator, frames: Iterator[bytes], rate_hz: float | None) -> None:
        self._concentrator, self._frames = concentrator, frames
        self._interval_s = 1 / rate_hz if rate_hz else 0.0
        self.upcoming = next(frames, None)

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Until the client leaves or the data end."""
        clock = asyncio.get_running_loop().time
        due: float | None = None
        with suppress(ConnectionError, asyncio.IncompleteReadError), closing(writer):
            while self.upcoming:
                try:
                    async with asyncio.timeout_at(due):
                        command = self._command(await reader.readexactly(COMMAND_BYTES))
                except TimeoutError:
                    writer.write(self.upcoming)
                    await writer.drain()
                    self.upcoming, due = next(self._frames, None), (due or clock()) + self._interval_s
                    continue
                if command in REQUESTS:
                    writer.write(self._concentrator.configuration_frame(REQUESTS[command]))
                elif command in (START, STOP):
                    due = clock() if command == START else None
            writer.close()
            await writer.wait_closed()

    def _command(self, frame: bytes) -> int:
        """0 for a command to another stream, which a device ignores. What is no command ends the connection."""
        if frame[0] != 0xAA or frame[1] >> 4 != COMMAND >> 4 or frame[-2:] != checksum(frame[:-2]):
            raise ConnectionAbortedError
        return int.from_bytes(frame[14:16]) if int.from_bytes(frame[4:6]) == self._concentrator.idcode else 0

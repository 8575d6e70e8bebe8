"""What every frame has: a header and a checksum. Finds frames in a stream of bytes, and writes commands."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

SYNC = 0xAA
HEADER = struct.Struct(">BBHHII")
"""SYNC, the kind and the version, FRAMESIZE, IDCODE, SOC, FRACSEC."""
CHECKSUM_BYTES = 2
CRC_START = 0xFFFF
VERSIONS = (1, 2)
"""Those of 2005 and of 2011. What is read here has the same layout in both."""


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

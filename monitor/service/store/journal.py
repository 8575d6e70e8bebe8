"""Every message, written before it is acknowledged, and kept until two checkpoints of its grid cover it.

While the disk is full, the newest messages wait in memory instead, so that monitoring goes on.
"""

import os
import struct
import threading
import time
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from errno import EDQUOT
from pathlib import Path
from typing import NamedTuple

import msgspec

from monitor.service.mqtt.message import Message
from monitor.service.store.folder import StorageErrors, sync

MARK = b"\xc1GMJ"
HEAD = struct.Struct("<4sII")
"""Before each batch: the mark, by which the next is found after damage, and the batch's length and CRC-32."""
SYNC_S = 0.5
"""The wait between two syncs. With the sync's own time, a power cut loses a second at most."""
SEGMENT_BYTES = 4 << 20
"""A segment is read in one piece."""
MAX_BYTES = 1 << 30
"""Reached only while checkpoints fail. The journal then counts as a full disk."""
MAX_UNWRITTEN_BYTES = 64 << 20
"""Kept in memory while the disk refuses; past it the oldest go. It is more than starts a round of checkpoints, so one
is due that will cover the gap."""

_decode = msgspec.msgpack.Decoder(list[Message]).decode


class _Batch(NamedTuple):
    """The position of its first message, and its bytes in a segment."""

    first: int
    data: bytes


class Journal:
    """A folder of segments, each named by its first position. One thread appends, and another reads and cuts."""

    def __init__(self, folder: Path, errors: StorageErrors) -> None:
        folder.mkdir(exist_ok=True)
        self._folder, self._errors = folder, errors
        self._sizes = {int(path.stem): path.stat().st_size for path in sorted(folder.glob("[0-9]" * 20 + ".log"))}
        self._earlier = list(self._sizes)
        # A message takes more than a byte. The clock keeps positions rising even if the folder has been emptied.
        self._next = max([time.time_ns(), *(first + size + 1 for first, size in self._sizes.items())])
        self.written_bytes = sum(self._sizes.values())
        """Only ever rises. It includes what the disk has refused."""
        self._kept_bytes = self.written_bytes
        self._unwritten: deque[_Batch] = deque()
        self._unwritten_bytes = 0
        self._first, self._file = 0, -1
        self._unsynced: set[Path] = set()
        self._path = folder
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._syncer = threading.Thread(target=self._keep_synced, name="journal", daemon=True)
        self._syncer.start()

    def append(self, messages: list[Message]) -> None:
        """Give the messages their positions, and hand them to the kernel, which outlives us.

        What it refuses is reported, and tried again at each sync.
        """
        for position, message in enumerate(messages, self._next):
            message.position = position
        body = msgspec.msgpack.encode(messages)
        data = HEAD.pack(MARK, len(body), zlib.crc32(body)) + body
        with self._lock:
            self._unwritten.append(_Batch(self._next, data))
            self._next += len(messages)
            self._unwritten_bytes += len(data)
            self.written_bytes += len(data)
            if len(self._unwritten) == 1:
                self._write_oldest()
            while self._unwritten_bytes > MAX_UNWRITTEN_BYTES:
                self._skip_oldest()

    def replay(self) -> Iterator[list[Message]]:
        """What earlier runs wrote, a segment at a time."""
        for first in self._earlier:
            yield self._read(self._path_of(first))

    def cut(self, position: int) -> None:
        """Delete the segments that hold nothing after this position."""
        with self._lock:
            firsts = [*self._sizes, self._unwritten[0].first if self._unwritten else self._next]
            spent = [
                first for first, following in zip(self._sizes, firsts[1:], strict=True) if following <= position + 1
            ]
            if self._first in spent:
                self._end_segment()
            for first in spent:
                self._path_of(first).unlink(missing_ok=True)
                self._kept_bytes -= self._sizes.pop(first)

    def close(self) -> None:
        self._closed.set()
        self._syncer.join()
        self._end_segment()

    def _path_of(self, first: int) -> Path:
        return self._folder / f"{first:020}.log"

    def _write_oldest(self) -> bool:
        """Whether a batch was waiting, and the disk has taken it. The caller holds the lock."""
        if not self._unwritten:
            return False
        try:
            self._write(self._unwritten[0])
        except OSError as error:
            self._errors.failed("the journal", error, "monitoring goes on, but a restart would lose these readings")
            return False
        self._unwritten_bytes -= len(self._unwritten.popleft().data)
        if not self._unwritten:
            self._errors.recovered("the journal")
        return True

    def _skip_oldest(self) -> None:
        self._unwritten_bytes -= len(self._unwritten.popleft().data)
        # A start finds the next position from a segment's name and size, so none may have a gap.
        self._end_segment()

    def _write(self, batch: _Batch) -> None:
        if self._kept_bytes >= MAX_BYTES:
            raise OSError(EDQUOT, f"it has reached {MAX_BYTES:,} bytes")
        if self._file < 0 or self._sizes[self._first] >= SEGMENT_BYTES:
            self._begin_segment(batch.first)
        done, offset = 0, self._sizes[self._first]
        while done < len(batch.data):  # At a stated offset, so that the next attempt overwrites a failed one.
            done += os.pwrite(self._file, batch.data[done:], offset + done)
        self._sizes[self._first] += done
        self._kept_bytes += done
        self._unsynced.add(self._path)

    def _begin_segment(self, first: int) -> None:
        self._end_segment()
        if self._sizes.get(self._first) == 0:  # A full disk may still take any number of empty files.
            self._path.unlink(missing_ok=True)
            del self._sizes[self._first]
        self._first, self._path = first, self._path_of(first)
        self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
        self._sizes[self._first] = 0
        self._unsynced.add(self._folder)

    def _end_segment(self) -> None:
        if self._file >= 0:
            os.close(self._file)
            self._file = -1

    def _keep_synced(self) -> None:
        closed = False
        while not closed:
            closed = self._closed.wait(SYNC_S)
            written = True
            while written:
                with self._lock:
                    written = self._write_oldest()
            with self._lock:
                paths, self._unsynced = self._unsynced, set()
            for path in paths:
                try:
                    with suppress(FileNotFoundError):  # It has been cut.
                        sync(path)
                except OSError as error:
                    self._errors.failed("the journal to the disk", error, "a power cut could lose readings")

    def _read(self, path: Path) -> list[Message]:
        """A torn end was never acknowledged, or went with the power. Damage elsewhere is reported."""
        try:
            data = path.read_bytes()
        except OSError as error:
            self._errors.damaged(f"{path} cannot be read: {error.strerror}; its readings are skipped")
            return []
        messages: list[Message] = []
        start = good_until = skipped = 0
        while 0 <= start <= len(data) - HEAD.size:
            mark, length, checksum = HEAD.unpack_from(data, start)
            body = data[start + HEAD.size : start + HEAD.size + length]
            if mark == MARK and body and zlib.crc32(body) == checksum:
                messages += _decode(body)
                skipped += start - good_until
                start = good_until = start + HEAD.size + length
            else:
                start = data.find(MARK, start + 1)
        if skipped:
            self._errors.damaged(f"{path} is damaged: the readings in {skipped:,} bytes of it are skipped")
        now_s = time.monotonic()
        for message in messages:
            message.timestamp = now_s
        return messages

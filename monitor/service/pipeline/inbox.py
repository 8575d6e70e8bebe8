"""The bounded buffer between the network thread and the engine, with the journal behind it."""

import threading

from monitor.service.mqtt.message import Message
from monitor.service.store.storage import Storage

CAPACITY_BYTES = 64 << 20
"""About twenty seconds of 123 PMUs at 60 frames a second, each reading a message."""
MESSAGE_OVERHEAD_BYTES = 256
"""What a waiting message takes beside its text, so that a flood of empty ones is bounded too."""


class Inbox:
    """Messages come out in batches, as waking the engine for each would double the CPU time: first an earlier run's.

    Nothing is dropped. When the inbox is full, `put` holds the network thread, which then neither reads nor
    acknowledges, and the broker keeps the rest. A full disk holds up nothing.
    """

    def __init__(self, storage: Storage, capacity_bytes: int = CAPACITY_BYTES) -> None:
        self._journal = storage.journal
        self._capacity_bytes = capacity_bytes
        self._earlier = self._journal.replay() if self._journal else iter(())
        self.replaying = self._journal is not None
        """Whether the last batch came from an earlier run, or the first may."""
        self.position = 0
        """In the journal, of the last message that was drained."""
        self._messages: list[Message] = []
        self._bytes = 0
        self._closed = False
        self._lock = threading.Lock()
        self._room = threading.Condition(self._lock)

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def current(self) -> bool:
        """Whether the next batch will hold all that has come."""
        return not self.replaying

    def put(self, messages: list[Message]) -> bool:
        """Add messages, and return once there is room for more. True if they may be acknowledged."""
        with self._lock:
            if self._closed:
                return False
            if self._journal:
                self._journal.append(messages)
            self._messages += messages
            self._bytes += sum([len(one.topic) + len(one.payload) + MESSAGE_OVERHEAD_BYTES for one in messages])
            while self._bytes >= self._capacity_bytes and not self._closed:
                self._room.wait()
        return True

    def drain(self) -> list[Message]:
        """Take the next batch, oldest first."""
        batch = next(self._earlier, None)
        self.replaying = batch is not None
        if batch is None:
            with self._lock:
                batch, self._messages, self._bytes = self._messages, [], 0
                self._room.notify_all()
        if batch:
            self.position = batch[-1].position
        return batch

    def close(self) -> None:
        """Take no more and stop pushing back, so that the network thread can take its leave of the broker."""
        with self._lock:
            self._closed = True
            self._room.notify_all()

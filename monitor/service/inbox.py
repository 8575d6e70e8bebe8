"""The bounded buffer between the network thread and the engine."""

import threading

from paho.mqtt.client import MQTTMessage

CAPACITY_BYTES = 64 << 20
"""About eight seconds of 123 PMUs at 60 frames a second, each reading a message."""
MESSAGE_OVERHEAD_BYTES = 1024
"""What a waiting message takes beside its payload, so that a flood of empty ones is bounded too."""


class Inbox:
    """Messages go in one at a time and come out in batches: waking the engine for each would double the CPU time.

    Nothing is dropped. When the inbox is full, `put` holds the network thread, which then neither reads nor
    acknowledges, and the broker keeps the rest.
    """

    def __init__(self, capacity_bytes: int = CAPACITY_BYTES) -> None:
        self._capacity_bytes = capacity_bytes
        self._messages: list[MQTTMessage] = []
        self._bytes = 0
        self._closed = False
        self._lock = threading.Lock()
        self._room = threading.Condition(self._lock)

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: MQTTMessage) -> None:
        """Add a message, and return once there is room for another."""
        with self._lock:
            self._messages.append(message)
            self._bytes += len(message.payload) + MESSAGE_OVERHEAD_BYTES
            while self._bytes >= self._capacity_bytes and not self._closed:
                self._room.wait()

    def drain(self) -> list[MQTTMessage]:
        """Take all that waits, oldest first."""
        with self._lock:
            batch, self._messages, self._bytes = self._messages, [], 0
            self._room.notify_all()
        return batch

    def close(self) -> None:
        """Stop pushing back, so that the network thread can take its leave of the broker."""
        with self._lock:
            self._closed = True
            self._room.notify_all()

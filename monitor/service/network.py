"""The thread that moves a paho client's bytes, and connects it again when it must.

Paho's own thread wakes itself through a socket for every acknowledgement, and polls twice for every message. This one
reads all that has come and then writes all the answers.
"""

import os
import select
import threading
from collections.abc import Callable
from contextlib import suppress

from paho.mqtt.client import Client, MQTTMessage

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 16.0
"""The wait between attempts to connect doubles from the one to the other."""
IDLE_POLL_MS = 1000
"""How often the keep-alive is looked after when nothing moves."""
MOST_READ_AT_ONCE = 200
"""Messages read before anything is written, so that a flood does not hold up an alert."""


class NetworkThread(threading.Thread):
    """Only this thread touches the socket. Any other may have the client queue a packet, and then calls `wake`."""

    def __init__(
        self, client: Client, receive: Callable[[MQTTMessage], None], unreachable: Callable[[OSError], None]
    ) -> None:
        super().__init__(name="mqtt", daemon=True)
        self._client, self._receive, self._unreachable = client, receive, unreachable
        self._received = 0
        self._retry_s = FIRST_RETRY_S
        self._stopping = threading.Event()
        self._bell, self._bell_pull = os.pipe()
        os.set_blocking(self._bell_pull, False)
        client.on_message = self._on_message
        # With this callback set, paho leaves all writing to `loop_write`.
        client.on_socket_register_write = lambda *_: None

    def wake(self) -> None:
        with suppress(BlockingIOError):  # A full pipe rings already.
            os.write(self._bell_pull, b".")

    def stop(self, patience_s: float) -> None:
        """Disconnect. A thread that is stuck in an attempt to connect is left to end with the process."""
        self._stopping.set()
        self.wake()
        self.join(patience_s)
        if not self.is_alive():
            os.close(self._bell)
            os.close(self._bell_pull)

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._client.reconnect()
            except OSError as error:
                self._unreachable(error)
            else:
                self._converse()
            self._stopping.wait(self._retry_s)
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)
        self._client.disconnect()
        self._client.loop_write()

    def _converse(self) -> None:
        """Until the connection is lost, which paho shows by closing its socket."""
        client = self._client
        while (connection := client.socket()) and not self._stopping.is_set():
            poll = select.poll()
            poll.register(self._bell, select.POLLIN)
            poll.register(connection, select.POLLIN | (select.POLLOUT if client.want_write() else 0))
            if self._bell in dict(poll.poll(IDLE_POLL_MS)):
                os.read(self._bell, 1 << 16)
            for _ in range(MOST_READ_AT_ONCE):
                before = self._received
                client.loop_read()
                if self._received == before:
                    break
            client.loop_write()
            client.loop_misc()
            if client.is_connected():
                self._retry_s = FIRST_RETRY_S

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        self._received += 1
        self._receive(message)

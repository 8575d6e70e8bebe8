"""The thread that moves a paho client's bytes, and connects it again when it must.

Paho reads a message in three system calls or more, and acknowledges it in another, which is most of what a message
costs. This thread reads all that has come at once, takes the messages out, and acknowledges them in one write. Paho
gets every other packet, and keeps the session. That takes two of its private methods, `_sock_recv` and `_packet_queue`.
"""

import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from paho.mqtt.client import Client

from monitor.service.mqtt.message import PUBACK, Message, take_packets

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 16.0
"""The wait between attempts to connect doubles from the one to the other."""
IDLE_POLL_MS = 1000
"""How often the keep-alive is looked after when nothing moves."""
MOST_READ_BYTES = 1 << 16
"""Read before anything is written, so that a flood does not hold up an alert. It is more than a TLS record, so none is
left half read, where `poll` would not see it."""
FEW_MESSAGES, GATHER_S = 10, 0.002
"""After fewer than these, more get this long to gather. A broker that stops at 20 unacknowledged is not slowed."""


class NetworkThread(threading.Thread):
    """Only this thread touches the socket. Any other may have the client queue a packet, and then calls `wake`.

    `next_client` gives the client for each attempt to connect, and `send` is called whenever it could publish.
    """

    def __init__(
        self,
        next_client: Callable[[], Client],
        receive: Callable[[list[Message]], bool],
        send: Callable[[], None],
        unreachable: Callable[[OSError], None],
    ) -> None:
        super().__init__(name="mqtt", daemon=True)
        self._next_client, self._receive, self._send, self._unreachable = next_client, receive, send, unreachable
        self._stream, self._for_paho = bytearray(), bytearray()
        self._ended = False
        self._retry_s = FIRST_RETRY_S
        self._stopping = threading.Event()
        self._bell, self._bell_pull = os.pipe()
        os.set_blocking(self._bell_pull, False)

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
            client = self._next_client()
            recv = client._sock_recv
            client._sock_recv = self._hand_over  # type: ignore[method-assign]
            # With this callback set, paho leaves all writing to `loop_write`.
            client.on_socket_register_write = lambda *_: None
            try:
                client.reconnect()
            except OSError as error:
                self._unreachable(error)
            else:
                self._converse(client, recv)
            if self._stopping.is_set():
                client.disconnect()
                client.loop_write()
            self._stopping.wait(self._retry_s)
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)

    def _converse(self, client: Client, recv: Callable[[int], bytes]) -> None:
        """Until the connection is lost, which paho shows by closing its socket."""
        self._stream, self._for_paho, self._ended = bytearray(), bytearray(), False
        while (connection := client.socket()) and not self._stopping.is_set():
            poll = select.poll()
            poll.register(self._bell, select.POLLIN)
            poll.register(connection, select.POLLIN | (select.POLLOUT if client.want_write() else 0))
            if self._bell in dict(poll.poll(IDLE_POLL_MS)):
                os.read(self._bell, 1 << 16)
            count = self._read(client, recv)
            self._send()
            client.loop_write()
            client.loop_misc()
            if client.is_connected():
                self._retry_s = FIRST_RETRY_S
            if 0 < count < FEW_MESSAGES and not self._stream:
                time.sleep(GATHER_S)

    def _read(self, client: Client, recv: Callable[[int], bytes]) -> int:
        """Deal with what has come, and count its messages."""
        try:
            data = recv(MOST_READ_BYTES)
            self._stream += data
            messages, acknowledgements, others = take_packets(self._stream)
        except BlockingIOError:
            return 0
        except (OSError, ValueError):
            data, messages, acknowledgements, others = b"", [], b"", b""
        self._for_paho += others
        self._ended = not data
        while (self._for_paho or self._ended) and client.socket():
            client.loop_read()
        if messages and self._receive(messages) and acknowledgements and client.socket():
            client._packet_queue(PUBACK[0], acknowledgements, 0, 0)
        return len(messages)

    def _hand_over(self, bufsize: int) -> bytes:
        """What paho takes for its socket."""
        if not self._for_paho and not self._ended:
            raise BlockingIOError
        data = bytes(self._for_paho[:bufsize])
        del self._for_paho[:bufsize]
        return data

"""What the daemon has yet to publish, in which order, and what it drops as too large for the broker."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from monitor.service.logs import Throttle
from monitor.service.mqtt.packet_limit import PacketLimit

log = logging.getLogger(__name__)

MOST_UNCONFIRMED = 20
"""As many as paho sends without an answer, so that nothing waits in its queue, where an event could not go first."""
MOST_DROPPED_EVENTS = 100
"""Kept in memory for the next retry. The history has them all."""


@dataclass(eq=False)
class Outgoing:
    """A message on its way. Of `presence` and of each topic's `state`, which are retained, only the newest matters."""

    topic: str
    payload: bytes
    kind: Literal["presence", "event", "state"]
    confirmed: bool = False
    dropped: bool = False

    @property
    def size(self) -> int:
        """In bytes, without the few of the packet's header."""
        return len(self.topic.encode()) + len(self.payload)


class SendQueue:
    """The presence goes first, then the events in their order, then the states. Any thread may use it.

    A message larger than any that this connection has carried is sent alone, so that a hang-up can be put down to it.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.dropped = 0
        self._limit = PacketLimit(clock)
        self._presence: deque[Outgoing] = deque(maxlen=1)
        self._events: deque[Outgoing] = deque()
        self._states: dict[str, Outgoing] = {}
        self._unconfirmed: dict[int, Outgoing] = {}
        """By packet identifier."""
        self._carried_bytes = 0
        self._trial: Outgoing | None = None
        self._dropped_events: deque[Outgoing] = deque(maxlen=MOST_DROPPED_EVENTS)
        self._dropped_states: dict[str, Outgoing] = {}
        self._throttle = Throttle(log, clock)
        self._changed = threading.Condition()

    def put(self, message: Outgoing) -> None:
        with self._changed:
            if message.kind == "state":
                self._dropped_states.pop(message.topic, None)
                self._states[message.topic] = message
            else:
                (self._events if message.kind == "event" else self._presence).append(message)

    def send(self, publish: Callable[[Outgoing], int]) -> None:
        """Hand what may go now to `publish`, which gives the packet's identifier."""
        with self._changed:
            if self._limit.lapse():
                self._retry()
            while not self._trial and len(self._unconfirmed) < MOST_UNCONFIRMED and (message := self._first()):
                if message.kind != "presence" and self._limit.refuses(message.size, or_nearly=message.kind == "state"):
                    self._drop(message)
                elif message.size > self._carried_bytes and self._unconfirmed:
                    return
                else:
                    self._trial = message if message.size > self._carried_bytes else None
                    self._unconfirmed[publish(message)] = message
                self._remove_first(message)

    def confirm(self, identifier: int) -> None:
        with self._changed:
            if message := self._unconfirmed.pop(identifier, None):
                message.confirmed, self._trial = True, None
                self._carried_bytes = max(self._carried_bytes, message.size)
                self._limit.confirmed(message.size)
                self._changed.notify_all()

    def connection_lost(self) -> None:
        """What was not confirmed is sent again. The next connection may be to a broker with another limit."""
        with self._changed:
            unconfirmed = self._unconfirmed.values()
            self._events.extendleft(one for one in reversed(unconfirmed) if one.kind == "event")
            self._states = {one.topic: one for one in unconfirmed if one.kind == "state"} | self._states
            if self._trial and self._trial.kind != "presence":
                self._limit.lost(self._trial.size)
                self._put_smallest_first()
            self._unconfirmed, self._trial, self._carried_bytes = {}, None, 0

    def flush(self, patience_s: float) -> None:
        """Wait until all is confirmed or dropped."""
        with self._changed:
            self._changed.wait_for(lambda: not self._unconfirmed and not self._first(), patience_s)

    def _first(self) -> Outgoing | None:
        return next(iter(self._presence or self._events or self._states.values()), None)

    def _remove_first(self, message: Outgoing) -> None:
        if message.kind == "state":
            del self._states[message.topic]
        else:
            (self._presence or self._events).popleft()

    def _drop(self, message: Outgoing) -> None:
        if message.kind == "state":
            self._dropped_states[message.topic] = message
        else:
            self._dropped_events.append(message)
        if not message.dropped:
            message.dropped = True
            self.dropped += 1
            self._throttle.log(
                message.topic,
                f"{message.topic}: dropped a message of {message.size:,} bytes, as the broker hangs up on "
                f"{self._limit.refused_bytes:,.0f}; raise its packet limit, or read this over HTTP",
            )
        self._changed.notify_all()

    def _retry(self) -> None:
        self._events += self._dropped_events
        self._states |= self._dropped_states
        self._dropped_events.clear()
        self._dropped_states.clear()
        self._put_smallest_first()

    def _put_smallest_first(self) -> None:
        """All that fit then go before the first that does not, and its refusal covers all the rest."""
        self._states = dict(sorted(self._states.items(), key=lambda item: item[1].size))

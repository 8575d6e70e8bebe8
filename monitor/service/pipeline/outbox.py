"""Sends the history's events until the broker has confirmed each."""

import sqlite3
from collections import deque

from paho.mqtt.client import MQTTMessageInfo

from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.topics import output_topic
from monitor.service.store.storage import Storage

MOST_IN_FLIGHT = 200
"""The rest wait in the history, and so take no memory however long the broker is away."""


class EventOutbox:
    """Paho repeats what is in flight after a reconnection. After a restart, the history knows what to repeat."""

    def __init__(self, storage: Storage, link: Link) -> None:
        self._history, self._errors, self._link = storage.history, storage.errors, link
        self._in_flight: deque[tuple[int, MQTTMessageInfo]] = deque()
        self._confirmed: list[int] = []
        self._last_sent = 0
        self._more = True

    def send(self, *, news: bool = False) -> None:
        """Note what has been confirmed, and send what there is room for. With `news`, the history has new events."""
        self._more |= news
        try:
            self._send_more()
            self._note_confirmations()
        except sqlite3.Error as error:
            self._errors.failed("the history", error, "an event may be sent again after a restart")

    def _send_more(self) -> None:
        room = MOST_IN_FLIGHT - len(self._in_flight)
        if self._more and room and self._link.connected:
            events = self._history.unconfirmed(self._last_sent, room)
            self._more = len(events) == room
            for number, event in events:
                self._in_flight.append((number, self._link.publish(output_topic(event.grid, "events"), event)))
                self._last_sent = number

    def _note_confirmations(self) -> None:
        try:
            while self._in_flight and self._in_flight[0][1].is_published():
                self._confirmed.append(self._in_flight.popleft()[0])
        except (RuntimeError, ValueError):  # The connection went just as it was sent, and paho will not tell its fate.
            self._last_sent, self._more = self._in_flight[0][0] - 1, True
            self._in_flight.clear()
        if self._confirmed:
            self._history.confirm(self._confirmed)
            self._confirmed = []

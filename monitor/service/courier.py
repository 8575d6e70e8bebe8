"""Sends the ledger's events until the broker has confirmed each."""

import sqlite3
from collections import deque

from paho.mqtt.client import MQTTMessageInfo

from monitor.service.link import Link
from monitor.service.store.storage import Storage
from monitor.service.topics import output_topic

MOST_IN_FLIGHT = 200
"""The rest wait in the ledger, and so take no memory however long the broker is away."""


class Courier:
    """Paho repeats what is in flight after a reconnection. After a restart, the ledger knows what to repeat."""

    def __init__(self, storage: Storage, link: Link) -> None:
        self._ledger, self._trouble, self._link = storage.ledger, storage.trouble, link
        self._in_flight: deque[tuple[int, MQTTMessageInfo]] = deque()
        self._confirmed: list[int] = []
        self._last_sent = 0
        self._more = True

    def send(self, *, news: bool = False) -> None:
        """Note what has been confirmed, and send what there is room for. With `news`, the ledger has new events."""
        self._more |= news
        try:
            self._send_more()
            self._note_confirmations()
        except sqlite3.Error as error:
            self._trouble.failed("the history", error, "an event may be sent again after a restart")

    def _send_more(self) -> None:
        room = MOST_IN_FLIGHT - len(self._in_flight)
        if self._more and room and self._link.connected:
            events = self._ledger.unconfirmed(self._last_sent, room)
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
            self._ledger.confirm(self._confirmed)
            self._confirmed = []

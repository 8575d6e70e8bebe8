"""Publishes what is new of the grids: events until the broker has confirmed each, and the retained topics."""

import logging
import math
import sqlite3
import time
from collections import deque
from collections.abc import Sequence

from paho.mqtt.client import MQTTMessageInfo

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.topics import output_topic
from monitor.service.outputs import status_of
from monitor.service.pipeline.grid import GridPipeline
from monitor.service.store.storage import Storage

log = logging.getLogger(__name__)

MOST_IN_FLIGHT = 200
"""The rest wait in the history, and so take no memory however long the broker is away."""
STATUS_INTERVAL_S = 1.0
"""A status changes with every reading. Unless it has news, it goes out no oftener than a person can read it."""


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


class StatePublisher:
    """While the broker is away, events wait in the history. Of the retained topics only the newest matters."""

    def __init__(self, pipeline: GridPipeline, link: Link, outbox: EventOutbox) -> None:
        self._pipeline, self._link, self._outbox = pipeline, link, outbox
        self._logged = ""
        self._connection = 0
        self._model: Model | None = None
        self._revision = -1
        self._status_at_s = -math.inf

    def send(self, events: Sequence[Event]) -> None:
        """Publish the model if it is new, then the events, which may speak of it, then the status."""
        pipeline, link = self._pipeline, self._link
        if pipeline.behind and not events:
            return  # The broker may hold something newer, from before a restart.
        self._log(pipeline.model, events)
        if self._connection != link.connections:
            self._connection, self._model, self._revision = link.connections, None, -1
        news = bool(events)
        if link.connected and self._model is not pipeline.model:
            self._model, news = pipeline.model, True
            link.publish(output_topic(pipeline.grid, "topology"), pipeline.model, retain=True)
        if events:
            self._outbox.send(news=True)
        due = self._revision != pipeline.revision and time.monotonic() - self._status_at_s >= STATUS_INTERVAL_S
        if link.connected and (news or due):
            self._revision, self._status_at_s = pipeline.revision, time.monotonic()
            link.publish(output_topic(pipeline.grid, "status"), status_of(pipeline.report()), retain=True)

    def _log(self, model: Model, events: Sequence[Event]) -> None:
        if model.status != self._logged:
            self._logged = model.status
            log.info("%s: %s", model.grid, "; ".join((f"the model is {model.status}", *model.warnings)))
        for event in events:
            level = logging.INFO if event.state == "resolved" else logging.WARNING
            log.log(level, "%s: %s %s at %s: %s", event.grid, event.kind, event.state, event.time, event.summary)

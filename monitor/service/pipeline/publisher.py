"""Publishes what is new of the grids: events until the broker has confirmed each, and the retained topics."""

import logging
import math
import sqlite3
import time
from collections import deque
from collections.abc import Sequence

from msgspec.structs import replace

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.service.grid.pipeline import GridPipeline
from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.send_queue import Outgoing
from monitor.service.mqtt.topics import output_topic
from monitor.service.outputs import MOST_NAMED_DEVICES, GridStatus, status_of
from monitor.service.pipeline.part_publisher import PartPublisher
from monitor.service.store.storage import Storage

log = logging.getLogger(__name__)

MOST_IN_FLIGHT = 200
"""The rest wait in the history, and so take no memory however long the broker is away."""
STATUS_INTERVAL_S = 1.0
"""A status changes with every reading. Unless it has news, it goes out no oftener than a person can read it."""
AREA_STATUS_INTERVAL_S = 60.0
"""For a grid with more devices than a status names, while only their last readings change."""
CONFIRMATIONS = "the broker's confirmations"
"""Apart from the history's other writes, as either may succeed while the other fails."""


class EventOutbox:
    """The link repeats what is in flight after a reconnection. After a restart, the history knows what to repeat."""

    def __init__(self, storage: Storage, link: Link) -> None:
        self._history, self.errors, self._link = storage.history, storage.errors, link
        self._in_flight: deque[tuple[int, Outgoing]] = deque()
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
            self.errors.failed(CONFIRMATIONS, error, "an event may be sent again after a restart")
        else:
            self.errors.recovered(CONFIRMATIONS)

    def _send_more(self) -> None:
        room = MOST_IN_FLIGHT - len(self._in_flight)
        if self._more and room and self._link.connected:
            events = self._history.unconfirmed(self._last_sent, room)
            self._more = len(events) == room
            for number, event in events:
                self._in_flight.append((number, self._link.publish(output_topic(event.grid, "events"), event)))
                self._last_sent = number

    def _note_confirmations(self) -> None:
        """An event that is too large for the broker stays unconfirmed in the history, and holds up no other."""
        while self._in_flight and (self._in_flight[0][1].confirmed or self._in_flight[0][1].dropped):
            number, message = self._in_flight.popleft()
            if message.confirmed:
                self._confirmed.append(number)
        if self._confirmed:
            self._history.confirm(self._confirmed)
            self._confirmed = []


class StatePublisher:
    """While the broker is away, events wait in the history. Of the retained topics only the newest matters."""

    def __init__(self, pipeline: GridPipeline, link: Link, outbox: EventOutbox, parts: PartPublisher) -> None:
        self._pipeline, self._link, self._outbox, self._parts = pipeline, link, outbox, parts
        self._logged = ""
        self._connection = 0
        self._model: Model | None = None
        self._revision = -1
        self._status_at_s = -math.inf
        self._brief: GridStatus | None = None
        """The last status, without the last readings."""
        self._conditions = False, False
        """Whether the last status said that the grid is catching up, and that the daemon cannot store."""
        self._unstored: dict[int, Event] = {}
        """Sent, and still refused by the history, by their identity."""

    def send(self, events: Sequence[Event]) -> None:
        """Publish the events, then the model if it is new, then the status."""
        pipeline, link = self._pipeline, self._link
        if self._connection != link.connections:
            self._connection, self._model, self._revision, self._brief = link.connections, None, -1, None
        if events:
            self._outbox.send(news=True)
        events = [event for event in events if id(event) not in self._unstored] + self._send_unstored()
        news = bool(events)
        if news or not pipeline.behind:  # Else the broker may hold a newer model, from before a restart.
            self._log(pipeline.model, events)
            if link.connected and self._model is not pipeline.model:
                self._model, news = pipeline.model, True
                self._parts.send(pipeline.model)  # First, as the broker may hang up on the whole.
                link.publish(output_topic(pipeline.grid, "topology"), pipeline.model, retain=True)
        if link.connected:
            self._send_status(news=news)

    def _send_unstored(self) -> list[Event]:
        """Publish, once each, the events that the history refuses. The outbox sends them again when it has them."""
        unrecorded = self._pipeline.unrecorded_events
        if unrecorded and not self._link.connected:
            return []
        fresh = [event for event in unrecorded if id(event) not in self._unstored]
        for event in fresh:
            self._link.publish(output_topic(event.grid, "events"), replace(event, stored=False))
        self._unstored = {id(event): event for event in unrecorded}
        return fresh

    def _send_status(self, *, news: bool) -> None:
        pipeline, cannot_store = self._pipeline, bool(self._outbox.errors.failing)
        conditions = pipeline.behind, cannot_store
        changed = self._revision != pipeline.revision or self._conditions != conditions
        age_s = time.monotonic() - self._status_at_s
        if not (news or (changed and age_s >= STATUS_INTERVAL_S)):
            return
        report = pipeline.report()._replace(cannot_store=cannot_store)
        brief = status_of(report, named_devices=0)
        if news or brief != self._brief or brief.devices <= MOST_NAMED_DEVICES or age_s >= AREA_STATUS_INTERVAL_S:
            self._revision, self._conditions, self._status_at_s = pipeline.revision, conditions, time.monotonic()
            self._brief = brief
            self._link.publish(output_topic(pipeline.grid, "status"), status_of(report), retain=True)

    def _log(self, model: Model, events: Sequence[Event]) -> None:
        if model.status != self._logged:
            self._logged = model.status
            log.info("%s: %s", model.grid, "; ".join((f"the model is {model.status}", *model.warnings)))
        for event in events:
            level = logging.INFO if event.state == "resolved" else logging.WARNING
            log.log(level, "%s: %s %s at %s: %s", event.grid, event.kind, event.state, event.time, event.summary)

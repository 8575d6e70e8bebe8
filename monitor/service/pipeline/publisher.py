"""Tells the broker and the log what is new of one grid."""

import logging
import math
import time
from collections.abc import Sequence

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.topics import output_topic
from monitor.service.outputs import status_of
from monitor.service.pipeline.grid import GridPipeline
from monitor.service.pipeline.outbox import EventOutbox

log = logging.getLogger(__name__)

STATUS_INTERVAL_S = 1.0
"""A status changes with every reading. Unless it has news, it goes out no oftener than a person can read it."""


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

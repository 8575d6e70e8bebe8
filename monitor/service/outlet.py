"""Tells the broker and the log what is new of one grid."""

import logging
import math
import time
from collections.abc import Sequence

from monitor.grid.event import Event
from monitor.grid.model import Model
from monitor.service.courier import Courier
from monitor.service.link import Link
from monitor.service.status import status_of
from monitor.service.topics import output_topic
from monitor.service.watcher import Watcher

log = logging.getLogger(__name__)

STATUS_INTERVAL_S = 1.0
"""A status changes with every reading. Unless it has news, it goes out no oftener than a person can read it."""


class Outlet:
    """While the broker is away, events wait in the ledger. Of the retained topics only the newest matters."""

    def __init__(self, watcher: Watcher, link: Link, courier: Courier) -> None:
        self._watcher, self._link, self._courier = watcher, link, courier
        self._logged = ""
        self._connection = 0
        self._model: Model | None = None
        self._revision = -1
        self._status_at_s = -math.inf

    def send(self, events: Sequence[Event]) -> None:
        """Publish the model if it is new, then the events, which may speak of it, then the status."""
        watcher, link = self._watcher, self._link
        if watcher.behind and not events:
            return  # The broker may hold something newer, from before a restart.
        self._log(watcher.model, events)
        if self._connection != link.connections:
            self._connection, self._model, self._revision = link.connections, None, -1
        news = bool(events)
        if link.connected and self._model is not watcher.model:
            self._model, news = watcher.model, True
            link.publish(output_topic(watcher.grid, "topology"), watcher.model, retain=True)
        if events:
            self._courier.send(news=True)
        due = self._revision != watcher.revision and time.monotonic() - self._status_at_s >= STATUS_INTERVAL_S
        if link.connected and (news or due):
            self._revision, self._status_at_s = watcher.revision, time.monotonic()
            link.publish(output_topic(watcher.grid, "status"), status_of(watcher.report()), retain=True)

    def _log(self, model: Model, events: Sequence[Event]) -> None:
        if model.status != self._logged:
            self._logged = model.status
            log.info("%s: %s", model.grid, "; ".join((f"the model is {model.status}", *model.warnings)))
        for event in events:
            level = logging.INFO if event.state == "resolved" else logging.WARNING
            log.log(level, "%s: %s %s at %s: %s", event.grid, event.kind, event.state, event.time, event.summary)

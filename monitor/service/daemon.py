"""The daemon: its parts put together, and the loop that moves messages through them.

The network thread fills the inbox, the HTTP thread reads reports, and worker processes reconstruct. All else happens on
the thread that calls `Daemon.run`.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from paho.mqtt.client import MQTTMessage

from monitor.service.broker import EmbeddedBroker
from monitor.service.config import Config
from monitor.service.inbox import Inbox
from monitor.service.link import Link
from monitor.service.metrics import Metrics
from monitor.service.outlet import Outlet
from monitor.service.topics import Source, input_filters, source_of
from monitor.service.watcher import Watcher
from monitor.service.web import application, serving
from monitor.service.workers import Workers

log = logging.getLogger(__name__)

DRAIN_INTERVAL_S = 0.05
"""Long enough that waking costs little beside the batch, and short beside an operator's reaction."""
MAX_WAITING_READINGS = 2_000_000
"""About 100 MB of snapshots held for reconstructions. Past it the inbox is left to fill, and pushes back."""


class ThreadEndedError(RuntimeError):
    """The daemon can no longer hear or answer, and should be started again by whatever supervises it."""


class Daemon:
    """Entering it takes the ports and starts connecting, or raises InputError. Leaving it says goodbye."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._inbox = Inbox()
        filters = [topic for grid in config.grids for topic in input_filters(grid)]
        self._link = Link(config.broker, config.name, filters, self._inbox.put)
        self._broker = EmbeddedBroker(config.broker) if config.embedded else None
        self._watchers: dict[str, Watcher] = {}
        self._outlets: dict[str, Outlet] = {}
        self._dropped_grids: set[str] = set()

    def __enter__(self) -> Self:
        config, link = self._config, self._link
        with ExitStack() as parts:
            workers = parts.enter_context(Workers(len(config.grids)))
            for grid, settings in config.grids.items():
                self._watchers[grid] = watcher = Watcher(grid, settings, workers)
                self._outlets[grid] = Outlet(watcher, link)
            app = application(self._watchers, link, Metrics(self._watchers, link, self._inbox))
            self._http = parts.enter_context(serving(app, config.http))
            if self._broker:
                parts.enter_context(self._broker)
            log.info("metrics at http://%s/metrics", config.http)
            parts.enter_context(link)
            parts.callback(self._inbox.close)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._parts.close()
        log.info("stopped")

    def run(self, stop_requested: Callable[[], bool]) -> None:
        """Work until asked to stop, and then through what has arrived."""
        while not stop_requested():
            started_s = time.monotonic()
            self._check_parts()
            self._step()
            time.sleep(max(0.0, started_s + DRAIN_INTERVAL_S - time.monotonic()))
        self._step()

    def _check_parts(self) -> None:
        if not self._link.alive:
            raise ThreadEndedError("the MQTT thread has ended")
        if not self._http.is_alive():
            raise ThreadEndedError("the HTTP thread has ended")
        if self._broker:
            self._broker.tend(serving=self._link.subscribed)

    def _step(self) -> None:
        batches: dict[str, list[tuple[MQTTMessage, Source]]] = defaultdict(list)
        heard_until_s = None
        if sum(watcher.waiting_readings for watcher in self._watchers.values()) < MAX_WAITING_READINGS:
            heard_until_s = time.monotonic() if self._link.subscribed else None
            for message in self._inbox.drain():
                source = source_of(message.topic)
                batches[source.grid].append((message, source))
        for grid, watcher in self._watchers.items():
            events = watcher.step(batches.pop(grid, ()), heard_until_s)
            try:
                self._outlets[grid].send(events)
            except Exception as error:
                watcher.fail("an output is not sent", error)
        for grid in batches.keys() - self._dropped_grids:
            # The broker's session still holds the subscriptions of an earlier configuration.
            log.info("%s: not in the configuration; unsubscribing", grid)
            self._dropped_grids.add(grid)
            self._link.unsubscribe(input_filters(grid))

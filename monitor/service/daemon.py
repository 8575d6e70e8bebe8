"""The daemon: its parts put together, and the loop that moves messages through them.

The network thread fills the inbox, the HTTP thread reads reports, and worker processes reconstruct. All else happens on
the thread that calls `Daemon.run`.
"""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Self

from monitor.service.admin.executor import Executor
from monitor.service.admin.locks import as_daemon
from monitor.service.admin.request_queue import RequestQueue
from monitor.service.config.settings import Config
from monitor.service.http.admin import admin_routes
from monitor.service.http.health import Health
from monitor.service.http.metrics import Metrics
from monitor.service.http.routes import api_routes, dashboard_routes
from monitor.service.http.server import serving
from monitor.service.mqtt.broker import EmbeddedBroker
from monitor.service.mqtt.connection import Link
from monitor.service.pipeline.fleet import Fleet
from monitor.service.pipeline.inbox import Inbox
from monitor.service.store.storage import opened
from monitor.service.workers.dispatch import Workers

log = logging.getLogger(__name__)

DRAIN_INTERVAL_S = 0.05
"""Long enough that waking costs little beside the batch, and short beside an operator's reaction."""


class ThreadEndedError(RuntimeError):
    """The daemon can no longer hear or answer, and should be started again by whatever supervises it."""


class Daemon:
    """Entering it takes its state and its ports and starts connecting, or raises InputError. Leaving disconnects."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._broker = EmbeddedBroker(config.broker) if config.embedded else None

    def __enter__(self) -> Self:
        config = self._config
        with ExitStack() as parts:
            if config.state_dir:
                parts.enter_context(as_daemon(config.state_dir))
            storage = parts.enter_context(opened(config.state_dir))
            self._inbox = inbox = Inbox(storage)
            self._link = link = Link(config, inbox.put)
            workers = parts.enter_context(Workers(config.max_grids, scheduler=config.scheduler))
            self._fleet = fleet = Fleet(config, inbox, link, workers, storage)
            queue = RequestQueue(config.state_dir)
            self._executor = parts.enter_context(closing(Executor(config, fleet, storage, queue)))
            health = Health(fleet.pipelines, link, inbox, storage.errors)
            routes = api_routes(fleet.pipelines, link, health, Metrics(fleet, link, inbox, storage.errors))
            routes += dashboard_routes(fleet.pipelines, storage.history, link, health)
            routes += admin_routes(queue, config.admin_token, config.state_dir)
            self._http = parts.enter_context(serving(routes, config.http, config.token, config.admin_token))
            if self._broker:
                parts.enter_context(self._broker)
            log.info("dashboard at http://%s/, metrics at http://%s/metrics", config.http, config.http)
            parts.enter_context(link)
            parts.callback(inbox.close)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._parts.close()
        log.info("stopped")

    def run(self, stop_requested: Callable[[], bool], reloaded: Callable[[], Config | None] = lambda: None) -> None:
        """Work until asked to stop, and then through what has arrived. `reloaded` gives each new configuration once."""
        while not stop_requested():
            started_s = time.monotonic()
            self._check_parts()
            if config := reloaded():
                self._reload(config)
            more = self._fleet.step()
            if not self._inbox.replaying:
                self._executor.step()
            if not more:
                time.sleep(max(0.0, started_s + DRAIN_INTERVAL_S - time.monotonic()))
        self._fleet.finish()

    def _reload(self, new: Config) -> None:
        self._config = replace(
            self._config, grids=new.grids, patterns=new.patterns, max_grids=new.max_grids, replica=new.replica
        )
        self._fleet.configure(self._config)
        self._executor.config = self._config
        log.info("reloaded the grid list: watching %d", len(self._fleet.pipelines))
        if self._config != new:
            log.warning("the other changes to the configuration take effect at the next start")

    def _check_parts(self) -> None:
        if not self._link.alive:
            raise ThreadEndedError("the MQTT thread has ended")
        if not self._http.is_alive():
            raise ThreadEndedError("the HTTP thread has ended")
        if self._broker:
            self._broker.tend(serving=self._link.subscribed)

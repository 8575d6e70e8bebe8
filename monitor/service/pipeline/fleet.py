"""The grids that one daemon watches: those that its configuration names, and those discovered by pattern."""

import logging
import time
from collections import defaultdict, deque

from monitor.service.config.settings import Config, GridConfig
from monitor.service.logs import Throttle
from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import ANY_GRID_FILTERS, Source, filters_of, input_filters, router
from monitor.service.pipeline.checkpoint_scheduler import CheckpointScheduler
from monitor.service.pipeline.grid import GridPipeline
from monitor.service.pipeline.inbox import Inbox
from monitor.service.pipeline.publisher import EventOutbox, StatePublisher
from monitor.service.store.storage import Storage
from monitor.service.workers.dispatch import Workers

log = logging.getLogger(__name__)

VISITS = 25
"""Grids with nothing to do that are looked at in one step, by turns, for their silence and their status. Most of a
fleet is such: a thousand take two seconds."""
MAX_WAITING_READINGS = 2_000_000
"""About 100 MB of snapshots held for reconstructions. Past it the inbox is left to fill, and pushes back."""


class Fleet:
    """One thread drives it. Any other may look a grid up in `pipelines`, or copy it, and read `ignored`."""

    def __init__(self, config: Config, inbox: Inbox, link: Link, workers: Workers, storage: Storage) -> None:
        self.pipelines: dict[str, GridPipeline] = {}
        self.ignored = dict.fromkeys(("too_many_grids", "no_such_grid", "other_replica"), 0)
        """Messages that reached no grid, by reason."""
        self._inbox, self._link, self._workers = inbox, link, workers
        self._storage, self._history = storage, storage.history
        self._checkpointing = CheckpointScheduler(self.pipelines, storage)
        self._outbox = EventOutbox(storage, link)
        self._publishers: dict[str, StatePublisher] = {}
        self._busy: set[str] = set()
        self._unsubscribed: set[str] = set()
        self._turns: deque[str] = deque()
        self._throttle = Throttle(log)
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Watch what `config` asks for. A grid whose settings are the same as before goes on undisturbed."""
        self._config = config
        for grid, pipeline in list(self.pipelines.items()):
            if (settings := config.own_settings(grid)) is None:
                log.info("%s: no longer watched here", grid)
                self._remove(grid)
            elif settings != pipeline.config:
                log.info("%s: its settings have changed", grid)
                self._remove(grid)
                self._add(grid, settings)
        for grid, settings in config.own_grids.items():
            if grid not in self.pipelines:
                self._add(grid, settings)
        for grid in self._history.grids() if config.patterns else ():
            # It was discovered in an earlier run, and must not go unwatched because it has fallen silent.
            settings, room = config.own_settings(grid), len(self.pipelines) < config.max_grids
            if settings and room and grid not in self.pipelines:
                self._add(grid, settings)
        self._unsubscribed.clear()
        self._route = router(config)
        self._link.listen(filters_of(config))

    def step(self) -> None:
        """Give each grid its messages from the inbox, publish what comes of them, and write the checkpoints due."""
        self._process()
        self._checkpointing.tend(self._inbox.position)

    def finish(self) -> None:
        """Work through what has arrived, and save the grids. What comes from now on is left with the broker."""
        self._inbox.close()
        self._process()
        self._checkpointing.finish(self._inbox.position)

    def _process(self) -> None:
        batches: dict[str, list[tuple[Message, Source]]] = defaultdict(list)
        heard_until_s = None
        if sum(self.pipelines[grid].waiting_readings for grid in self._busy) < MAX_WAITING_READINGS:
            heard_until_s = time.monotonic() if self._link.subscribed and self._inbox.current else None
            for message in self._inbox.drain():
                source = self._route(message.topic)
                batches[source.grid].append((message, source))
        due = {grid for grid, batch in batches.items() if grid in self.pipelines or self._admit(grid, len(batch))}
        if not self._turns:
            self._turns.extend(self.pipelines)
        visited = [self._turns.popleft() for _ in range(min(VISITS, len(self._turns)))]
        due.update(grid for grid in visited if grid in self.pipelines)
        due, self._busy = due | self._busy, set()
        for grid in due:
            pipeline = self.pipelines[grid]
            events = pipeline.step(batches.get(grid, ()), heard_until_s, replaying=self._inbox.replaying)
            try:
                self._publishers[grid].send(events)
            except Exception as error:
                pipeline.fail("an output is not sent", error)
            self._checkpointing.note(pipeline)
            if pipeline.busy:
                self._busy.add(grid)
        self._outbox.send()

    def _admit(self, grid: str, messages: int) -> bool:
        """Start watching a grid that has been heard of, or count its messages as ignored."""
        config = self._config
        if (settings := config.settings_of(grid)) is None:
            self.ignored["no_such_grid"] += messages
        elif not config.replica.owns(grid):
            self.ignored["other_replica"] += messages
        elif len(self.pipelines) >= config.max_grids:
            self.ignored["too_many_grids"] += messages
            self._throttle.log("full", f"{grid}: not watched, as max_grids = {config.max_grids} is reached")
        else:
            self._add(grid, settings)
            return True
        if grid and not config.patterns and grid not in self._unsubscribed:
            # The broker's session still holds the subscriptions of an earlier configuration.
            log.info("%s: not in the configuration; unsubscribing", grid)
            self._unsubscribed.add(grid)
            self._link.unsubscribe([*input_filters(grid), *ANY_GRID_FILTERS])
        return False

    def _add(self, grid: str, settings: GridConfig) -> None:
        self.pipelines[grid] = pipeline = GridPipeline(grid, settings, self._workers, self._storage)
        self._publishers[grid] = StatePublisher(pipeline, self._link, self._outbox)
        self._checkpointing.note(pipeline)

    def _remove(self, grid: str) -> None:
        self._checkpointing.release(self.pipelines[grid])
        del self.pipelines[grid], self._publishers[grid]
        self._busy.discard(grid)

"""The grids that one daemon watches: those that its configuration names, and those discovered by pattern."""

import logging
import sqlite3
import time
from collections import defaultdict, deque
from concurrent.futures import Future
from contextlib import suppress

from monitor.core.errors import InputError
from monitor.ingest.rejection import quoted
from monitor.service.config.settings import Config, GridConfig
from monitor.service.grid.pipeline import GridPipeline
from monitor.service.logs import Throttle
from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import ANY_GRID_FILTERS, Source, filters_of, input_filters, output_topic, router
from monitor.service.pipeline.checkpoint_scheduler import CheckpointScheduler
from monitor.service.pipeline.inbox import Inbox
from monitor.service.pipeline.part_publisher import PartPublisher
from monitor.service.pipeline.publisher import EventOutbox, StatePublisher
from monitor.service.pipeline.seen_once import SeenOnce
from monitor.service.store.storage import Storage
from monitor.service.workers.dispatch import Workers

log = logging.getLogger(__name__)

VISITS = 25
"""Grids with nothing to do that are looked at in one step, by turns, for their silence and their status. Most of a
fleet is such: a thousand take two seconds."""
MAX_WAITING_READINGS = 2_000_000
"""About 100 MB of snapshots held for reconstructions. Past it the inbox is left to fill, and pushes back."""
FINISH_S = 2.0
"""How long a shutdown goes on working. What it does not reach is in the journal."""


class Fleet:
    """One thread drives it. Any other may look a grid up in `pipelines`, or copy it, and read `ignored`."""

    def __init__(self, config: Config, inbox: Inbox, link: Link, workers: Workers, storage: Storage) -> None:
        self.pipelines: dict[str, GridPipeline] = {}
        self.ignored = dict.fromkeys(("too_many_grids", "no_such_grid", "other_replica"), 0)
        """Messages that reached no grid, by reason."""
        self._inbox, self._link, self._workers = inbox, link, workers
        self._storage, self._history = storage, storage.history
        self._checkpointing = CheckpointScheduler(self.pipelines, storage)
        self._outbox, self._parts = EventOutbox(storage, link), PartPublisher(storage, link)
        self._publishers: dict[str, StatePublisher] = {}
        self._busy: set[str] = set()
        self._unsubscribed: set[str] = set()
        self._seen_once, self._forgotten = SeenOnce(), storage.history.forgotten()
        self._forgetting: dict[str, Future[None]] = {}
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
                pipeline.configure(settings)
                self._busy.add(grid)
        for grid, settings in config.own_grids.items():
            if grid not in self.pipelines:
                self._add(grid, settings)
        for grid in self._history.watched() if config.patterns else ():
            # It was discovered in an earlier run, and must not go unwatched because it has fallen silent.
            settings, room = config.own_settings(grid), len(self.pipelines) < config.max_grids
            if settings and room and grid not in self.pipelines:
                self._add(grid, settings)
        self._unsubscribed.clear()
        self._route = router(config)
        self._link.listen(filters_of(config))

    @property
    def busy(self) -> bool:
        """Whether some grid has work to do or to wait for, or the journal is still being replayed."""
        pipelines = self.pipelines.values()
        return self._inbox.replaying or bool(self._forgetting) or any(pipeline.busy for pipeline in pipelines)

    def pipeline_of(self, grid: str) -> GridPipeline:
        """For an action, and so it is watched from now on if it may be. Raises InputError."""
        if grid not in self.pipelines:
            if (settings := self._config.own_settings(grid)) is None:
                raise InputError(f"no grid called {quoted(grid)} is configured for this daemon")
            if not self._make_room():
                raise InputError(f"{grid}: not watched, as max_grids = {self._config.max_grids} is reached")
            self._add(grid, settings)
        self._busy.add(grid)
        return self.pipelines[grid]

    def forget(self, grid: str) -> Future[None]:
        """Delete all that is stored of a grid. One that the configuration names then learns afresh."""
        return self._forgetting.setdefault(grid, Future())

    def step(self) -> bool:
        """Give each grid its messages from the inbox, publish what comes of them, and write the checkpoints due.

        True if there is more to do at once.
        """
        self._process()
        self._checkpointing.tend(self._inbox.position)
        self._busy.update(self._checkpointing.saving)
        if not self._inbox.replaying:
            self._tend_forgetting()
        return self._inbox.replaying or any(self.pipelines[grid].ready for grid in self._busy)

    def finish(self) -> None:
        """Work through what has arrived, and save the grids. What comes from now on is left with the broker."""
        self._inbox.close()
        until_s = time.monotonic() + FINISH_S
        self._process()
        while any(self.pipelines[grid].ready for grid in self._busy) and time.monotonic() < until_s:
            self._process()
        self._checkpointing.finish(self._inbox.position)

    def _drain(self) -> tuple[dict[str, list[tuple[Message, Source]]], float | None]:
        """Each grid's new messages, and the time by which they are all that came, if they are."""
        batches: dict[str, list[tuple[Message, Source]]] = defaultdict(list)
        heard_until_s = None
        if sum(self.pipelines[grid].waiting_readings for grid in self._busy) < MAX_WAITING_READINGS:
            heard_until_s = time.monotonic() if self._link.subscribed and self._inbox.current else None
            for message in self._inbox.drain():
                source = self._route(message.topic)
                if not self._inbox.replaying or message.position > self._forgotten.get(source.grid, 0):
                    batches[source.grid].append((message, source))
        return batches, heard_until_s

    def _process(self) -> None:
        batches, heard_until_s = self._drain()
        self._busy.update(batches.keys() & self.pipelines.keys())  # So that none of these gives up its place.
        for grid, batch in batches.items():
            if grid not in self.pipelines:
                self._admit(grid, len(batch))
        due = batches.keys() & self.pipelines.keys()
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
            if not pipeline.seen_once:
                self._seen_once.discard(grid)
            if pipeline.busy:
                self._busy.add(grid)
        self._outbox.send()
        self._parts.tend()

    def _admit(self, grid: str, messages: int) -> None:
        """Start watching a grid that has been heard of, or count its messages as ignored."""
        config = self._config
        if (settings := config.settings_of(grid)) is None:
            self.ignored["no_such_grid"] += messages
        elif not config.replica.owns(grid):
            self.ignored["other_replica"] += messages
        elif len(self.pipelines) >= config.max_grids and not (
            self._seen_once.again(grid, messages) and self._make_room()
        ):
            self.ignored["too_many_grids"] += messages
            self._throttle.log("full", f"{grid}: not watched, as max_grids = {config.max_grids} is reached")
        else:
            self._add(grid, settings)
            return
        if grid and not config.patterns and grid not in self._unsubscribed:
            # The broker's session still holds the subscriptions of an earlier configuration.
            log.info("%s: not in the configuration; unsubscribing", grid)
            self._unsubscribed.add(grid)
            self._link.unsubscribe([*input_filters(grid), *ANY_GRID_FILTERS])

    def _add(self, grid: str, settings: GridConfig) -> None:
        self.pipelines[grid] = pipeline = GridPipeline(grid, settings, self._workers, self._storage)
        self._publishers[grid] = StatePublisher(pipeline, self._link, self._outbox, self._parts)
        self._checkpointing.note(pipeline)
        self._busy.add(grid)
        if grid not in self._config.grids:
            with suppress(sqlite3.Error):  # Its first model does the same.
                self._history.note_grid(grid)
            if pipeline.seen_once:
                self._seen_once.add(grid)

    def _make_room(self) -> bool:
        """At the expense of a grid that has sent one message and no more, if need be."""
        if len(self.pipelines) >= self._config.max_grids and (grid := self._seen_once.oldest(self._busy)):
            self._delete(grid, None)
        return len(self.pipelines) < self._config.max_grids

    def _tend_forgetting(self) -> None:
        if grid := self._seen_once.expired(self._busy):
            self._delete(grid, None)
        for grid, future in list(self._forgetting.items()):
            if grid not in self.pipelines or not self.pipelines[grid].occupied:
                if self._delete(grid, self._inbox.position):
                    future.set_result(None)
                else:
                    future.set_exception(InputError(f"{grid}: cannot be forgotten; the daemon's log has the cause"))
                del self._forgetting[grid]
                if settings := self._config.own_grids.get(grid):
                    self._add(grid, settings)

    def _delete(self, grid: str, position: int | None) -> bool:
        if grid in self.pipelines:
            self._remove(grid, save=False)
        for content in ("topology", "status"):
            self._link.retract(output_topic(grid, content))
        self._parts.retract(grid)
        try:
            self._history.forget(grid, position)
            self._storage.archives.delete(grid)
            if self._storage.checkpoints:
                self._storage.checkpoints.delete(grid)
        except (OSError, sqlite3.Error) as error:
            self._storage.errors.damaged(f"{grid}: what is stored of it cannot be deleted: {error}")
            return False
        return True

    def _remove(self, grid: str, *, save: bool = True) -> None:
        self.pipelines[grid].close(save=save)
        self._seen_once.discard(grid)
        self._checkpointing.release(self.pipelines[grid])
        del self.pipelines[grid], self._publishers[grid]
        self._busy.discard(grid)

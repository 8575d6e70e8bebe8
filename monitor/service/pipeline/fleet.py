"""The grids that one daemon watches: those that its configuration names, and those discovered by pattern."""

import logging
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from monitor.service.config.settings import Config, GridConfig
from monitor.service.logs import Throttle
from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import ANY_GRID_FILTERS, Source, filters_of, input_filters, router
from monitor.service.pipeline.checkpoint_scheduler import CheckpointScheduler
from monitor.service.pipeline.grid import GridPipeline
from monitor.service.pipeline.outbox import EventOutbox
from monitor.service.pipeline.publisher import StatePublisher
from monitor.service.pipeline.runner import Jobs
from monitor.service.store.storage import Storage
from monitor.service.workers.dispatch import Workers

log = logging.getLogger(__name__)

VISITS = 25
"""Grids with nothing to do that are looked at in one step, by turns, for their silence and their status. Most of a
fleet is such: a thousand take two seconds."""

Batch = Sequence[tuple[Message, Source]]


class _Member(NamedTuple):
    settings: GridConfig
    pipeline: GridPipeline
    publisher: StatePublisher


class Fleet:
    """One thread drives it. Any other may look a grid up in `pipelines`, or copy it, and read `ignored`."""

    def __init__(self, config: Config, link: Link, workers: Workers, storage: Storage) -> None:
        self.pipelines: dict[str, GridPipeline] = {}
        self.ignored = dict.fromkeys(("too_many_grids", "no_such_grid", "other_replica"), 0)
        """Messages that reached no grid, by reason."""
        self.storage = storage
        self.checkpointing = CheckpointScheduler(self.pipelines, storage)
        self._link, self._jobs = link, Jobs(workers)
        self._outbox = EventOutbox(storage, link)
        self._members: dict[str, _Member] = {}
        self._waiting: set[str] = set()
        self._unsubscribed: set[str] = set()
        self._turns: deque[str] = deque()
        self._throttle = Throttle(log)
        self.configure(config)

    @property
    def waiting_readings(self) -> int:
        """Readings held back for reconstructions, in all grids."""
        return sum(self.pipelines[grid].waiting_readings for grid in self._waiting)

    def configure(self, config: Config) -> None:
        """Watch what `config` asks for. A grid whose settings are the same as before goes on undisturbed."""
        self._config = config
        named = [grid for grid in config.grids if config.replica.owns(grid)]
        for grid, member in list(self._members.items()):
            settings = config.settings_of(grid)
            if settings is None or not config.replica.owns(grid):
                log.info("%s: no longer watched here", grid)
                self._remove(grid)
            elif settings != member.settings:
                log.info("%s: its settings have changed", grid)
                self._remove(grid)
                self._add(grid, settings)
        for grid in named:
            if grid not in self._members:
                self._add(grid, config.grids[grid])
        for grid in self.storage.history.grids() if config.patterns else ():
            # It was discovered in an earlier run, and must not go unwatched because it has fallen silent.
            settings, room = config.settings_of(grid), len(self._members) < config.max_grids
            if settings and room and grid not in self._members and config.replica.owns(grid):
                self._add(grid, settings)
        self._unsubscribed.clear()
        self.route = router(config)
        self._link.listen(filters_of(config))

    def step(self, batches: Mapping[str, Batch], heard_until_s: float | None, *, replaying: bool) -> None:
        """Give each grid its messages, and publish what comes of them. The rest is as for `GridPipeline.step`."""
        due = {grid for grid, batch in batches.items() if grid in self._members or self._admit(grid, len(batch))}
        if not self._turns:
            self._turns.extend(self._members)
        visited = [self._turns.popleft() for _ in range(min(VISITS, len(self._turns)))]
        due.update(grid for grid in visited if grid in self._members)
        due, self._waiting = due | self._waiting, set()
        for grid in due:
            _, pipeline, publisher = self._members[grid]
            events = pipeline.step(batches.get(grid, ()), heard_until_s, replaying=replaying)
            try:
                publisher.send(events)
            except Exception as error:
                pipeline.fail("an output is not sent", error)
            self.checkpointing.note(pipeline)
            if pipeline.busy:
                self._waiting.add(grid)
        self._outbox.send()

    def _admit(self, grid: str, messages: int) -> bool:
        """Start watching a grid that has been heard of, or count its messages as ignored."""
        config = self._config
        if (settings := config.settings_of(grid)) is None:
            self.ignored["no_such_grid"] += messages
        elif not config.replica.owns(grid):
            self.ignored["other_replica"] += messages
        elif len(self._members) >= config.max_grids:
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
        self.pipelines[grid] = pipeline = GridPipeline(grid, settings, self._jobs, self.storage)
        self._members[grid] = _Member(settings, pipeline, StatePublisher(pipeline, self._link, self._outbox))
        self.checkpointing.note(pipeline)

    def _remove(self, grid: str) -> None:
        self.checkpointing.release(self.pipelines[grid])
        del self.pipelines[grid], self._members[grid]
        self._waiting.discard(grid)

"""A command's own fleet in place of a daemon that is stopped. It has no broker, so events wait in the history."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from monitor.service.admin.executor import Executor
from monitor.service.admin.locks import daemon_present
from monitor.service.admin.ownership import hand_over
from monitor.service.admin.request_queue import RequestQueue
from monitor.service.config.settings import Config
from monitor.service.mqtt.connection import Link
from monitor.service.pipeline.fleet import Fleet
from monitor.service.pipeline.inbox import Inbox
from monitor.service.store.storage import Storage, opened
from monitor.service.workers.dispatch import Workers

PAUSE_S = 0.005
"""Between two steps that only look whether another thread has finished."""


class StandIn:
    def __init__(self, config: Config, state_dir: Path, storage: Storage, parts: ExitStack) -> None:
        self._state_dir, self._inbox = state_dir, Inbox(storage)
        workers = parts.enter_context(Workers(1, spare_cores=0))
        self.fleet = Fleet(config, self._inbox, Link(config, self._inbox.put), workers, storage)
        self._executor = parts.enter_context(closing(Executor(config, self.fleet, storage, RequestQueue(state_dir))))
        parts.callback(self._finish)

    def work(self, done: Callable[[], bool]) -> Iterator[None]:
        """Yields after each step, until `done` or until a daemon wants to start."""
        while not done() and not daemon_present(self._state_dir):
            more = self.fleet.step()
            if not self._inbox.replaying:
                self._executor.step()
            time.sleep(0 if more else PAUSE_S)
            yield

    def refitted(self, grid: str) -> bool:
        """Not whether the fleet is idle: a refit for another grid's late readings waits for a stream."""
        pipeline = self.fleet.pipelines[grid]
        return not (pipeline.busy and (pipeline.occupied or pipeline.ready or pipeline.report().refitting))

    def _finish(self) -> None:
        """No grid's thread may still be writing when the storage passes to a daemon."""
        self.fleet.finish()
        for pipeline in self.fleet.pipelines.values():
            pipeline.wait()


@contextmanager
def standing_in(config: Config, state_dir: Path) -> Iterator[StandIn]:
    """Raises InputError if the storage cannot be opened."""
    with ExitStack() as parts:
        parts.callback(hand_over, state_dir, state_dir)
        yield StandIn(config, state_dir, parts.enter_context(opened(state_dir)), parts)

"""Drives one grid's tracker: feeds it snapshots, and has its reconstructions run elsewhere."""

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import NamedTuple

from monitor.grid.event import Event
from monitor.grid.reading import Snapshot
from monitor.service.workers import Finished, Workers
from monitor.tracker import Job, Tracker

MAX_WORKER_DEATHS = 3
"""A worker can die of another grid's job or of a stray signal. This many times in a row, the job is the cause."""


class Waiting(NamedTuple):
    """A snapshot, and when the message that closed it arrived, on the monotonic clock."""

    snapshot: Snapshot
    arrived_s: float


class Runner:
    """Holds snapshots back while the result of a job is due, so that events do not depend on the machine's speed."""

    def __init__(self, tracker: Tracker, workers: Workers) -> None:
        self.tracker = tracker
        self.reconstructions = 0
        self.reconstruction_s = 0.0
        self.waiting_readings = 0
        self._workers = workers
        self._waiting: deque[Waiting] = deque()
        self._last_wait_s = 0.0
        self._job: Job | None = None
        self._future: Future[Finished] | None = None
        self._worker_deaths = 0

    @property
    def lag_s(self) -> float:
        """How long the oldest waiting snapshot has been in the daemon, or else how long the last one was."""
        return time.monotonic() - self._waiting[0].arrived_s if self._waiting else self._last_wait_s

    def add(self, snapshot: Snapshot, arrived_s: float) -> None:
        self._waiting.append(Waiting(snapshot, arrived_s))
        self.waiting_readings += len(snapshot.channels)

    def advance(self) -> Iterator[Event]:
        """Go as far as is possible without waiting for a worker. Raises what the tracker or its job raises."""
        self._tend_job()
        while self._waiting and not self.tracker.waits_for(self._waiting[0].snapshot):
            snapshot, arrived_s = self._waiting.popleft()
            self.waiting_readings -= len(snapshot.channels)
            yield from self.tracker.feed(snapshot)
            self._last_wait_s = time.monotonic() - arrived_s
            self._tend_job()

    def restart(self, tracker: Tracker) -> None:
        """Go on with another tracker, from the snapshots that are waiting."""
        self.tracker, self._job, self._future, self._worker_deaths = tracker, None, None, 0

    def _tend_job(self) -> None:
        # One job at a time: a tracker that keeps changing its mind cannot crowd the other grids out of the pool.
        if self._job is not None and self._future is not None:
            if not self._future.done():
                return
            future, self._future = self._future, None
            self._deliver(self._job, future)
        wanted = self.tracker.job
        if wanted is not None and wanted is not self._job:
            self._job, self._future = wanted, self._workers.submit(wanted)

    def _deliver(self, job: Job, future: Future[Finished]) -> None:
        try:
            outcome, duration_s = future.result()
        except BrokenExecutor:
            self._worker_deaths += 1
            if self._worker_deaths >= MAX_WORKER_DEATHS:
                raise
            self._job = None  # If it is still wanted, it now looks new.
            return
        self._worker_deaths = 0
        self.reconstructions += 1
        self.reconstruction_s += duration_s
        self.tracker.deliver(job, outcome)

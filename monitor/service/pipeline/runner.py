"""Drives one grid's tracker: feeds it snapshots, and has its reconstructions run elsewhere."""

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import NamedTuple

from monitor.core.event import Event, Progress
from monitor.core.model import Model
from monitor.core.reading import Snapshot
from monitor.engine.checkpoint import restored, stored
from monitor.engine.tracker import GridTracker
from monitor.service.store.swap import TrackerSwap
from monitor.service.workers.dispatch import Workers
from monitor.service.workers.pool import Finished
from monitor.stored import schema
from monitor.stored.codec import decode, encode
from monitor.topology.job import Job

MAX_WORKER_DEATHS = 3
"""A worker can die of another grid's job or of a stray signal. This many times in a row, the job is the cause."""
BYTES_PER_SQUARED_BUS, LEAST_BUSES = 2_000, 10
"""A learned tracker is mostly square matrices. In a grid smaller than this, the rest outweighs them."""


class Waiting(NamedTuple):
    """A snapshot, and when the message that closed it arrived, on the monotonic clock."""

    snapshot: Snapshot
    arrived_s: float


class Runner:
    """Holds snapshots back while the result of a job is due, so that events do not depend on the machine's speed."""

    def __init__(self, tracker: GridTracker, workers: Workers, swap: TrackerSwap, counters: schema.Counters) -> None:
        self._tracker: GridTracker | None = tracker
        self._grid = tracker.model.grid
        self.reconstructions, self.reconstruction_s = counters.reconstructions, counters.reconstruction_s
        self.waiting_readings = 0
        self._workers, self._swap = workers, swap
        self._waiting: deque[Waiting] = deque()
        self._last_wait_s = 0.0
        self._job: Job | None = None
        self._future: Future[Finished] | None = None
        self._worker_deaths = 0
        self._queued = False
        """The tracker wants a job that has not been handed to the workers."""

    @property
    def _resident(self) -> GridTracker:
        """Decoded, if it was swapped out."""
        if self._tracker is None:
            self._tracker = restored(decode(self._swap.get(self._grid), schema.Grid))
            self._swap.discard(self._grid)
        return self._tracker

    @property
    def busy(self) -> bool:
        return bool(self._waiting) or self._queued or self._future is not None

    @property
    def waiting(self) -> list[Snapshot]:
        return [snapshot for snapshot, _ in self._waiting]

    @property
    def swappable_bytes(self) -> int:
        """A tracker whose job is running stays in memory, as it knows that job by identity."""
        if self._tracker is None or self._future is not None:
            return 0
        return BYTES_PER_SQUARED_BUS * max(sum(not bus.hidden for bus in self.model.buses), LEAST_BUSES) ** 2

    @property
    def lag_s(self) -> float:
        """How long the oldest waiting snapshot has been in the daemon, or else how long the last one was."""
        return time.monotonic() - self._waiting[0].arrived_s if self._waiting else self._last_wait_s

    def add(self, snapshot: Snapshot, arrived_s: float) -> None:
        self._waiting.append(Waiting(snapshot, arrived_s))
        self.waiting_readings += len(snapshot.channels)

    def advance(self) -> Iterator[Event]:
        """Go as far as is possible without waiting for a worker. Raises what the tracker or its job raises."""
        if self._tracker is None and not (self._workers.has_room if self._queued else self._waiting):
            return
        self._tend_job()
        while self._waiting and not self._resident.waits_for(self._waiting[0].snapshot):
            snapshot, arrived_s = self._waiting.popleft()
            self.waiting_readings -= len(snapshot.channels)
            yield from self._resident.feed(snapshot)
            self._last_wait_s = time.monotonic() - arrived_s
            self._tend_job()

    def silence(self) -> list[Event]:
        return self._resident.silence()

    def progress(self) -> Progress:
        return self._resident.progress()

    @property
    def model(self) -> Model:
        return self._resident.model

    def restart(self, tracker: GridTracker) -> None:
        """Go on with another tracker, from the snapshots that are waiting."""
        self._tracker, self._job, self._future, self._worker_deaths = tracker, None, None, 0
        self._queued = tracker.job is not None

    def encoded_tracker(self) -> bytes:
        return self._swap.get(self._grid) if self._tracker is None else encode(stored(self._tracker))

    def swap_out(self) -> None:
        """Keep the tracker encoded until a snapshot or a free worker needs it. Raises OSError."""
        if self.swappable_bytes:
            self._swap.put(self._grid, self.encoded_tracker())
            self._tracker = self._job = None

    def _tend_job(self) -> None:
        # One job at a time: a tracker that keeps replacing its job cannot crowd the other grids out of the pool.
        if self._job is not None and self._future is not None:
            if not self._future.done():
                return
            future, self._future = self._future, None
            self._deliver(self._job, future)
        wanted = self._resident.job
        self._queued = wanted is not None and wanted is not self._job
        if wanted is not None and self._queued and self._workers.has_room:
            self._job, self._future, self._queued = wanted, self._workers.submit(wanted), False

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
        self._resident.deliver(job, outcome)

"""Drives one tracker: feeds it snapshots, and has its reconstructions run elsewhere."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from monitor.core.event import Event
from monitor.core.reading import Channel, Snapshot
from monitor.engine.checkpoint import restored, stored
from monitor.engine.request import AnyJob
from monitor.engine.tracker import GridTracker
from monitor.ingest.align.order import ChannelOrder
from monitor.service.store.swap import TrackerSwap
from monitor.service.workers.dispatch import Workers
from monitor.service.workers.pool import SHORT_S, Finished
from monitor.stored import schema
from monitor.stored.codec import decode, encode

MAX_ATTEMPTS = 3
"""A job can fail for lack of memory, or its worker die of a stray signal. This often in a row, the job is the cause."""
BYTES_PER_SQUARED_BUS, LEAST_BUSES = 2_000, 10
"""A learned tracker is mostly square matrices. In a grid smaller than this, the rest outweighs them."""


class Waiting(NamedTuple):
    """A snapshot, and when the message that closed it arrived, on the monotonic clock."""

    snapshot: Snapshot
    arrived_s: float

    def live_since(self, earlier: "Waiting | None") -> bool:
        """Whether the stream has come at about its own pace since then, and so is no backlog."""
        if earlier is None:
            return False
        return 2e9 * (self.arrived_s - earlier.arrived_s) >= self.snapshot.time_ns - earlier.snapshot.time_ns > 0


class Runner:
    """In a backlog it holds snapshots back while a job's result is due, so that events do not depend on the machine's
    speed. A live stream does not wait for a refit: the result is postponed, which a checkpoint must then record."""

    def __init__(
        self,
        tracker: GridTracker,
        channels: tuple[Channel, ...],
        workers: Workers,
        swap: TrackerSwap,
        finished: Callable[[Finished | Exception], None],
    ) -> None:
        """`channels` are those that the tracker knows. `finished` is told of each job's result, or its last failure."""
        self._tracker: GridTracker | None = tracker
        self._grid, self._order = tracker.model.grid, ChannelOrder(channels)
        self._workers, self._swap, self._finished = workers, swap, finished
        self.waiting: deque[Waiting] = deque()
        self.waiting_readings = 0
        self._postponed = False
        self.fed: Waiting | None = None
        """The latest that the tracker has had."""
        self._asked: Waiting | None = None
        self._last_wait_s = 0.0
        self._job: AnyJob | None = None
        self._future: Future[Finished] | None = None
        self._failures = 0
        self._blocked = self._long = False
        self._queued = tracker.job is not None
        """The tracker wants a job that has not been handed to the workers."""

    @property
    def tracker(self) -> GridTracker:
        """Decoded, if it was swapped out."""
        if self._tracker is None:
            self._tracker = restored(decode(self._swap.get(self._grid), schema.Grid))
            self._swap.discard(self._grid)
        return self._tracker

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self._order.channels

    @property
    def busy(self) -> bool:
        return bool(self.waiting) or self._queued or self._future is not None

    @property
    def can_feed(self) -> bool:
        return bool(self.waiting) and not self._blocked

    @property
    def job_ready(self) -> bool:
        """Whether `tend_job` has a result to take, or a job to hand out."""
        return self._future.done() if self._future else self._queued and self._workers.has_room

    @property
    def swappable_bytes(self) -> int:
        """A tracker whose job is running stays in memory, as it knows that job by identity."""
        if self._tracker is None or self._future is not None:
            return 0
        buses = 0 if self._tracker.area else sum(not bus.hidden for bus in self._tracker.model.buses)
        return BYTES_PER_SQUARED_BUS * max(buses, LEAST_BUSES) ** 2 + self._tracker.readings_bytes

    @property
    def lag_s(self) -> float:
        """How long the oldest waiting snapshot has been in the daemon, or else how long the last one was."""
        with suppress(IndexError):  # Any thread may ask.
            return time.monotonic() - self.waiting[0].arrived_s
        return self._last_wait_s

    def add(self, snapshot: Snapshot, arrived_s: float) -> None:
        snapshot = self._order.conformed(snapshot)
        self.waiting.append(Waiting(snapshot, arrived_s))
        self.waiting_readings += len(snapshot.channels)

    def feed(self) -> list[Event] | None:
        """The events of the next snapshot, or None if that has to wait for a worker. Raises what the tracker does."""
        tracker, following = self.tracker, self.waiting[0]
        if tracker.waits_for(following.snapshot) and not self._postpone(following):
            self._blocked = True
            return None
        self.fed, wanted = self.waiting.popleft(), tracker.job
        self.waiting_readings -= len(following.snapshot.channels)
        events = tracker.feed(following.snapshot)
        self._last_wait_s = time.monotonic() - following.arrived_s
        if tracker.job is not wanted:
            self._asked, self._queued = following, tracker.job is not None
        return events

    def take_postponed(self) -> bool:
        """Whether a result has been postponed since this was last asked."""
        postponed, self._postponed = self._postponed, False
        return postponed

    def tend_job(self) -> None:
        # One job at a time: a tracker that keeps replacing its job cannot crowd the other grids out of the pool.
        while self.job_ready:
            if self._job and (future := self._future):
                self._future, self._blocked = None, False
                self._deliver(self._job, future)
            wanted = self.tracker.job
            self._queued = wanted is not None
            if wanted and self._workers.has_room:
                self._job, self._future, self._queued = wanted, self._workers.submit(wanted, long=self._long), False

    def encoded_tracker(self) -> bytes:
        return self._swap.get(self._grid) if self._tracker is None else encode(stored(self._tracker))

    def swap_out(self) -> None:
        """Keep the tracker encoded until a snapshot or a free worker needs it. Raises OSError."""
        if self.swappable_bytes:
            self._swap.put(self._grid, self.encoded_tracker())
            self._tracker = self._job = None

    def _postpone(self, following: Waiting) -> bool:
        """By as long again as it has had."""
        if not (self._asked and following.live_since(self._asked)):
            return False
        postponed = self.tracker.postpone(2 * following.snapshot.time_ns - self._asked.snapshot.time_ns)
        self._postponed |= postponed
        return postponed

    def _deliver(self, job: AnyJob, future: Future[Finished]) -> None:
        if isinstance(error := future.exception(), Exception):
            self._failures = (self._failures + 1) % MAX_ATTEMPTS
            if not self._failures:
                self.tracker.give_up(job)
                self._finished(error)
        else:
            self._failures, self._long = 0, future.result().duration_s > SHORT_S
            self.tracker.deliver(job, future.result().outcome)
            self._finished(future.result())

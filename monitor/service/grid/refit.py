"""One refit of a grid from its archive: its job, and its tracker catching up with the stream."""

from collections.abc import Callable
from concurrent.futures import Future

from msgspec.structs import replace

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.reading import Snapshot
from monitor.engine.checkpoint import restored, stored_snapshots
from monitor.service.archive.replay import Replay, Replayed
from monitor.service.grid.runner import MAX_ATTEMPTS, Runner, Waiting
from monitor.service.store.swap import TrackerSwap
from monitor.service.workers.dispatch import JOB_LIMIT_S, Workers
from monitor.service.workers.pool import Finished
from monitor.stored import schema
from monitor.stored.codec import decode

MAX_REPLAYS = 8
"""Handed to the workers at once. Each holds its grid's files in memory, and a new setting may start a whole fleet's."""
LIMIT_S_PER_READING = 1e-3
"""What each reading adds to the time after which the job is taken to hang: a hundred times what it needs."""


class Refit:
    """The old tracker has up to `plan.due_snapshots` meanwhile, which the new one then gets too."""

    def __init__(
        self,
        plan: schema.Refit,
        job: Callable[[], Replay],
        workers: Workers,
        replays: set[Future[Finished]],
        finished: Callable[[Finished | Exception], None],
    ) -> None:
        """`job` reads the archive, and so is called only once the daemon's `replays` leave room for another."""
        self.plan = plan
        self.since: list[Snapshot] = []
        self.successor: Runner | None = None
        self.events: list[Event] = []
        self.models: list[Model] = []
        self._job, self._workers, self._replays, self._finished = job, workers, replays, finished
        self._future: Future[Finished] | None = None
        self._failures = 0
        self._first: Waiting | None = None

    @property
    def failed(self) -> bool:
        return self._failures >= MAX_ATTEMPTS

    @property
    def caught_up(self) -> bool:
        return self.successor is not None and not self.successor.waiting

    @property
    def due(self) -> bool:
        return self.plan.cause != "preview" and len(self.since) >= self.plan.due_snapshots

    @property
    def ready(self) -> bool:
        """Whether `step` would achieve something."""
        if self.successor:
            return self.successor.can_feed or self.successor.job_ready
        return self._future.done() if self._future else len(self._replays) < MAX_REPLAYS

    def add(self, fed: Waiting) -> None:
        """The old tracker has had this snapshot."""
        self._first = self._first or fed
        self.since.append(fed.snapshot)
        if self.successor:
            self.successor.add(fed.snapshot, 0)

    def may_postpone(self, following: Waiting) -> bool:
        """A live stream does not wait for it."""
        return following.live_since(self._first)

    def postpone(self) -> None:
        """Let the old tracker go on for as long again."""
        self.plan = replace(self.plan, due_snapshots=2 * len(self.since))

    def step(self) -> None:
        if self.successor:
            self.successor.tend_job()
            if self.successor.can_feed:
                self.events += self.successor.feed() or ()
        elif not (future := self._future):
            self._future = self._submit(self._job())
        elif isinstance(error := future.exception(), Exception):
            self._future, self._failures = None, self._failures + 1
            if self.failed:
                self._finished(error)
        else:
            self._future = None
            self._begin(future.result().outcome)
            self._finished(future.result())

    def cancel(self) -> None:
        """A job that has begun runs to its end."""
        if self._future:
            self._future.cancel()

    def stored(self) -> schema.Refit | None:
        """A restart runs the job again."""
        return None if self.plan.cause == "preview" else replace(self.plan, since=stored_snapshots(self.since))

    def _submit(self, job: Replay) -> Future[Finished]:
        readings = sum(segment.count for segment in job.files)
        future = self._workers.submit(job, JOB_LIMIT_S + LIMIT_S_PER_READING * readings, long=True)
        self._replays.add(future)
        future.add_done_callback(self._replays.discard)
        return future

    def _begin(self, replayed: Replayed) -> None:
        tracker, self.events, self.models = restored(decode(replayed.tracker, schema.Grid)), *replayed[2:]
        self.successor = Runner(tracker, replayed.channels, self._workers, TrackerSwap(None), self._finished)
        for snapshot in self.since:
            self.successor.add(snapshot, 0)

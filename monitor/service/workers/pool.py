"""Worker processes on this machine, and which job each of them runs.

Threads would not do: beside one that computes, the network thread waits for the interpreter's lock after each system
call, and it makes several for every message. Nor would the standard library's pool: it cannot end a job that hangs, and
one worker's death fails every job.
"""

import bisect
import itertools
import multiprocessing
import pickle
import threading
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from dataclasses import dataclass

from monitor.service.workers.process import Finished, Runnable, Worker

__all__ = ["SHORT_S", "Finished", "Pool", "Runnable", "settle"]

SHORT_S = 1.0
"""A job that runs longer counts as long. It is ten times the routine refit of a feeder with 50 meters."""
MAX_PREEMPTIONS = 3
"""Each wastes the job's work and a process's start. After this many, the job waits for the long lane."""
IDLE_S = 60.0
"""Idle workers beyond the first are ended within this time. Starting one takes seconds, so it is not done at once."""


@dataclass(eq=False)
class _Task:
    number: int
    job: Runnable
    limit_s: float
    future: Future[Finished]
    long: bool
    """Its caller has said so, or it has run for SHORT_S."""
    preemptions_left: int
    worker: Worker | None = None
    """While it runs."""


class Pool:
    """Starts processes as they are needed. They never outlive it, nor the process that holds it.

    The long lane has `size` places. It takes jobs of any length in their order, and runs each to its end. The short
    lane has one place, for a job that finds the other full. Once that job has proved long, it is preempted as soon as
    a new one needs the place: its process is ended, and it starts again later. While a long job runs, one idle worker
    is kept ready, so there are at most `size` + 2 processes.
    """

    def __init__(self, size: int, *, short_lane: bool = True) -> None:
        self._size, self._has_short_lane = size, short_lane
        self._lifeline, self._held_end = multiprocessing.Pipe(duplex=False)
        self._lock = threading.Lock()
        self._numbers = itertools.count()
        self._waiting: list[_Task] = []
        self._long_lane: set[_Task] = set()
        self._short_lane: _Task | None = None
        self._short: set[_Task] = set()
        self._idle: list[Worker] = []
        """The last has run a job most recently, and is used first."""
        self._retiring: threading.Timer | None = None

    @property
    def short_jobs(self) -> int:
        """The unfinished jobs that are not known to be long."""
        return len(self._short)

    def widen(self, size: int) -> None:
        """To at least so many places in the long lane."""
        with self._lock:
            self._size = max(self._size, size)

    def warm_up(self) -> None:
        """Start a worker now, so that the first job need not wait for its imports."""
        with self._lock:
            self._keep_one_idle()

    def submit(self, job: Runnable, limit_s: float, future: Future[Finished], *, long: bool) -> None:
        """The future gets the job's answer, or BrokenExecutor if its worker dies or is past the limit."""
        task = _Task(next(self._numbers), job, limit_s, future, long, 0 if long else MAX_PREEMPTIONS)
        with self._lock:
            if not self._held_end.closed:
                if not long:
                    self._short.add(task)
                self._queue(task)
                self._schedule()
                return
        _fail_stopped(task)

    def close(self) -> None:
        with self._lock:
            self._held_end.close()
            self._lifeline.close()
            if self._retiring:
                self._retiring.cancel()
            for worker in [*self._idle, *(task.worker for task in self._running() if task.worker)]:
                worker.end()
            waiting, self._waiting = self._waiting, []
        for task in waiting:
            _fail_stopped(task)

    def _running(self) -> list[_Task]:
        return [*self._long_lane, self._short_lane] if self._short_lane else [*self._long_lane]

    def _queue(self, task: _Task) -> None:
        bisect.insort(self._waiting, task, key=lambda one: one.number)

    def _schedule(self) -> None:
        """Fill both lanes. The caller holds the lock."""
        if self._held_end.closed:
            return
        self._fill_long_lane()
        if self._has_short_lane:
            self._fill_short_lane()
            if any(task.long for task in self._running()):
                self._keep_one_idle()

    def _fill_long_lane(self) -> None:
        while len(self._long_lane) < self._size and (self._short_lane or self._waiting):
            running = self._short_lane
            if running and not (self._waiting and self._waiting[0].number < running.number):
                self._long_lane.add(running)
                self._short_lane = None
            elif self._start(task := self._waiting[0]):
                self._long_lane.add(task)

    def _fill_short_lane(self) -> None:
        while not self._short_lane or self._short_lane.long:
            # The newest first: it takes SHORT_S to tell that a job is long, and a crowd of those may be waiting.
            task = next((task for task in reversed(self._waiting) if not task.long), None)
            if not task and not self._short_lane:
                task = next((task for task in self._waiting if task.preemptions_left), None)
            if not task:
                return
            if self._short_lane and not task.future.cancelled():
                self._preempt(self._short_lane)
            if self._start(task):
                self._short_lane = task

    def _preempt(self, task: _Task) -> None:
        if task.worker:
            task.worker.end()
            task.worker = None
            task.preemptions_left -= 1
            self._queue(task)
        self._short_lane = None

    def _start(self, task: _Task) -> bool:
        """False if its caller has cancelled it."""
        self._waiting.remove(task)
        if not _claim(task.future):
            self._short.discard(task)
            return False
        self._idle = [worker for worker in self._idle if worker.alive]
        reserved = 1 if task.long and self._has_short_lane else 0
        try:
            task.worker = self._idle.pop() if len(self._idle) > reserved else Worker(self._lifeline)
        except OSError as error:
            failure = BrokenExecutor(f"no worker can be started: {error}")
            threading.Thread(target=self._finish, args=(task, None, failure), name="job").start()
        else:
            threading.Thread(target=self._run, args=(task, task.worker), name="job").start()
        return True

    def _run(self, task: _Task, worker: Worker) -> None:
        timer = threading.Timer(SHORT_S, self._note_long, (task, worker))
        try:
            answer = worker.run(pickle.dumps(task.job, pickle.HIGHEST_PROTOCOL), task.limit_s, timer.start)
        except Exception as error:
            answer = error
        timer.cancel()
        self._finish(task, worker, answer)

    def _note_long(self, task: _Task, worker: Worker) -> None:
        with self._lock:
            if task.worker is worker:
                task.long = True
                self._short.discard(task)
                self._schedule()

    def _finish(self, task: _Task, worker: Worker | None, answer: Finished | Exception) -> None:
        with self._lock:
            if task.worker is not worker:
                return  # It was preempted.
            task.worker = None
            self._short.discard(task)
            self._long_lane.discard(task)
            if self._short_lane is task:
                self._short_lane = None
            if worker and worker.alive:
                self._idle.append(worker)
            self._schedule()
            if len(self._idle) > 1 and not self._retiring:
                self._retiring = threading.Timer(IDLE_S, self._retire)
                self._retiring.daemon = True
                self._retiring.start()
        settle(task.future, answer)

    def _keep_one_idle(self) -> None:
        self._idle = [worker for worker in self._idle if worker.alive]
        if not self._idle:
            with suppress(OSError):  # The next job tries again, and reports it.
                self._idle.append(Worker(self._lifeline))

    def _retire(self) -> None:
        with self._lock:
            self._retiring = None
            while len(self._idle) > 1:
                self._idle.pop(0).end()


def settle(future: Future[Finished], answer: Finished | Exception) -> None:
    if isinstance(answer, Exception):
        future.set_exception(answer)
    else:
        future.set_result(answer)


def _claim(future: Future[Finished]) -> bool:
    """False if it has been cancelled. From now on it cannot be."""
    return future.running() or future.set_running_or_notify_cancel()


def _fail_stopped(task: _Task) -> None:
    if _claim(task.future):
        task.future.set_exception(BrokenExecutor("the workers have been stopped"))

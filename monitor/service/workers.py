"""The processes that run reconstructions.

Threads would not do: beside one that computes, the network thread waits for the interpreter's lock after each system
call, and it makes several for every message.
"""

import importlib
import multiprocessing
import os
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Protocol, Self

from monitor.service.signals import children_deaf_to_interrupts


class Runnable(Protocol):
    """A picklable piece of pure work."""

    def run(self) -> Any:
        """Do the work."""


class Finished(NamedTuple):
    """What a job gave, and how long it ran."""

    outcome: Any
    duration_s: float


class Workers:
    """A pool that replaces itself when a worker dies, and that never outlives the daemon."""

    def __init__(self, grids: int, scheduler: str | None = None) -> None:
        self._scheduler = scheduler
        # A grid asks for one job at a time, and ingestion needs a core of its own.
        self._size = max(1, min(grids, (os.cpu_count() or 1) - 1))
        self._lifeline, self._held_end = multiprocessing.Pipe(duplex=False)
        self._pool = self._new_pool()

    def __enter__(self) -> Self:
        with children_deaf_to_interrupts():
            self._pool.submit(int)  # Starts a worker now, so that the first job need not wait for its imports.
        return self

    def __exit__(self, *_: object) -> None:
        self._held_end.close()
        self._pool.shutdown()
        self._lifeline.close()

    def submit(self, job: Runnable) -> Future[Finished]:
        """Start a job. If a worker dies meanwhile, its future raises BrokenExecutor and it can be submitted again."""
        try:
            with children_deaf_to_interrupts():
                return self._pool.submit(_timed, job)
        except BrokenExecutor:
            self._pool = self._new_pool()
            return self.submit(job)

    def _new_pool(self) -> ProcessPoolExecutor:
        # Forking a process that has threads can copy a held lock.
        return ProcessPoolExecutor(self._size, multiprocessing.get_context("spawn"), _prepare, (self._lifeline,))


def _prepare(lifeline: Connection) -> None:
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()
    importlib.import_module("monitor.tracker")


def _end_with(lifeline: Connection) -> None:
    """Nothing is ever sent: the pipe closes when the daemon stops or is killed, and a job's result is then useless."""
    lifeline.poll(None)
    os._exit(0)


def _timed(job: Runnable) -> Finished:
    start = time.perf_counter()
    outcome = job.run()
    return Finished(outcome, time.perf_counter() - start)

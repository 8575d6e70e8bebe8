"""Worker processes on this machine, and how a worker runs a job, here or on a cluster.

Threads would not do: beside one that computes, the network thread waits for the interpreter's lock after each system
call, and it makes several for every message. Nor would the standard library's pool: it cannot end a job that hangs, and
one worker's death fails every job.
"""

import importlib
import multiprocessing
import os
import pickle
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from queue import LifoQueue
from typing import Any, NamedTuple, Protocol

from monitor.service.signals import children_deaf_to_interrupts


class Runnable(Protocol):
    """A picklable piece of pure work."""

    def run(self) -> Any:
        """Do the work."""


class Finished(NamedTuple):
    """What a job gave, and how long it ran."""

    outcome: Any
    duration_s: float


def attempt(pickled_job: bytes) -> Finished | Exception:
    """Run a job. What it raises is returned, so that it cannot be taken for a fault of the way there and back."""
    job: Runnable = pickle.loads(pickled_job)
    start = time.perf_counter()
    try:
        return Finished(job.run(), time.perf_counter() - start)
    except Exception as error:
        error.add_note(f"In the worker:\n{traceback.format_exc()}")  # A traceback is not pickled.
        return error


class Pool:
    """Starts processes as they are needed. They never outlive it, nor the process that holds it."""

    def __init__(self, size: int) -> None:
        self._lifeline, self._held_end = multiprocessing.Pipe(duplex=False)
        self._lock = threading.Lock()
        self._started: set[_Worker] = set()
        # Last in, first out: a warm worker is used before another is started. None is room for one more.
        self._idle: LifoQueue[_Worker | None] = LifoQueue()
        for _ in range(size):
            self._idle.put(None)

    def warm_up(self) -> None:
        """Start a worker now, so that the first job need not wait for its imports."""
        self._idle.put(self._living(self._idle.get()))

    def run(self, pickled_job: bytes, limit_s: float) -> Finished | Exception:
        """Wait for a free worker and for its answer. Raises BrokenExecutor if it dies, or is past the limit."""
        worker = self._idle.get()
        try:
            worker = self._living(worker)
            return worker.run(pickled_job, limit_s)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        with self._lock:
            self._held_end.close()
            self._lifeline.close()
            for worker in self._started:
                worker.end()

    def _living(self, worker: "_Worker | None") -> "_Worker":
        with self._lock:
            if self._held_end.closed:
                raise BrokenExecutor("the workers have been stopped")
            if worker and worker.alive:
                return worker
            self._started.discard(worker)
            try:
                worker = _Worker(self._lifeline)
            except OSError as error:
                raise BrokenExecutor(f"no worker can be started: {error}") from error
            self._started.add(worker)
            return worker


class _Worker:
    def __init__(self, lifeline: Connection) -> None:
        self._pipe, far_end = multiprocessing.Pipe()
        # Forking a process that has threads can copy a held lock.
        self._process = multiprocessing.get_context("spawn").Process(target=_serve, args=(far_end, lifeline))
        resource_tracker.ensure_running()  # Left to `start`, this would unblock the interrupt.
        with far_end, children_deaf_to_interrupts():
            self._process.start()

    @property
    def alive(self) -> bool:
        return self._process.is_alive()

    def run(self, pickled_job: bytes, limit_s: float) -> Finished | Exception:
        # A timer, not a timeout on the answer: a frozen worker blocks the sending of a large job too.
        deadline_s = time.monotonic() + limit_s
        timer = threading.Timer(limit_s, self._process.kill)
        timer.start()
        try:
            self._pipe.send_bytes(pickled_job)
            answer: Finished | Exception = self._pipe.recv()
        except (EOFError, OSError) as error:
            overdue = time.monotonic() >= deadline_s
            self.end()
            fate = f"was ended after {limit_s:,.0f} s without an answer" if overdue else "died"
            raise BrokenExecutor(f"the worker {fate}") from error
        finally:
            timer.cancel()
        return answer

    def end(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(pipe: Connection, lifeline: Connection) -> None:
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()
    importlib.import_module("monitor.engine.tracker")
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(attempt(pipe.recv_bytes()))


def _end_with(lifeline: Connection) -> None:
    """Nothing is ever sent: the pipe closes when the daemon stops or is killed, and a job's result is then useless."""
    lifeline.poll(None)
    os._exit(0)

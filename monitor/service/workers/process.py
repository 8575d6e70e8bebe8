"""One worker process, and how a worker runs a job, here or on a cluster."""

import importlib
import multiprocessing
import os
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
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


class Worker:
    """It ends when the other end of `lifeline` is closed. Starting it may raise OSError."""

    def __init__(self, lifeline: Connection) -> None:
        self._pipe, far_end = multiprocessing.Pipe()
        # Forking a process that has threads can copy a held lock.
        self._process = multiprocessing.get_context("spawn").Process(target=_serve, args=(far_end, lifeline))
        resource_tracker.ensure_running()  # Left to `start`, this would unblock the interrupt.
        with far_end, children_deaf_to_interrupts():
            self._process.start()
        self._ready = self._ended = False

    @property
    def alive(self) -> bool:
        return not self._ended and self._process.is_alive()

    def run(self, pickled_job: bytes, limit_s: float, begun: Callable[[], None]) -> Finished | Exception:
        """Call `begun` once the process has done its imports. Raises BrokenExecutor if it dies or passes the limit."""
        # A timer, not a timeout on the answer: a frozen worker blocks the sending of a large job too.
        deadline_s = time.monotonic() + limit_s
        timer = threading.Timer(limit_s, self._process.kill)
        timer.start()
        try:
            self._ready = self._ready or self._pipe.recv()
            begun()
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
        self._ended = True
        self._process.kill()
        self._process.join()


def _serve(pipe: Connection, lifeline: Connection) -> None:
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()
    importlib.import_module("monitor.engine.tracker")
    with suppress(EOFError, ConnectionError):
        pipe.send(True)
        while True:
            pipe.send(attempt(pipe.recv_bytes()))


def _end_with(lifeline: Connection) -> None:
    """Nothing is ever sent: the pipe closes when the daemon stops or is killed, and a job's result is then useless."""
    lifeline.poll(None)
    os._exit(0)

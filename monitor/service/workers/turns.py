"""Threads for the grids' turns of work. One does them all, until a turn drags on and another has to be started."""

import threading
from collections.abc import Callable
from queue import SimpleQueue

_idle: list[SimpleQueue["Turn"]] = []
"""Each idle thread's queue. A thread is used again, as a new one's cold stack and buffers cost more than a turn."""


class Turn:
    """Begins at once. Its thread does not keep the process from ending, as those of a `ThreadPoolExecutor` would."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work, self._running = work, threading.Lock()
        self._running.acquire()
        try:
            queue = _idle.pop()
        except IndexError:
            queue = SimpleQueue()
            threading.Thread(target=self._serve, args=(queue,), name="grid", daemon=True).start()
        queue.put(self)

    @property
    def running(self) -> bool:
        return self._running.locked()

    def wait(self, limit_s: float | None = None) -> None:
        if self._running.acquire(timeout=-1 if limit_s is None else max(0, limit_s)):
            self._running.release()

    @staticmethod
    def _serve(queue: SimpleQueue["Turn"]) -> None:
        while True:
            turn = queue.get()
            try:
                turn._work()
                _idle.append(queue)
            finally:
                turn._running.release()
            del turn

"""Workers on other machines, through a Dask scheduler that may be absent at any time."""

import logging
import threading
import time
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from monitor.core.errors import InputError
from monitor.service.workers.process import Finished, attempt

PATIENCE_S = 5.0
"""A scheduler answers in milliseconds. One that is silent for this long counts as lost."""
RETRY_S = 10.0
"""Between attempts to reach a lost scheduler, so that not every job waits for it in vain."""
CHECK_S = 1.0
"""How often a waiting job makes sure that the cluster is still there."""


class UnavailableError(Exception):
    """The cluster did not do the job, through no fault of the job's own."""


class Cluster:
    """Connects when it is first needed, and again after a loss. Any thread may use it."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError as error:
            raise InputError(
                "A scheduler needs Dask, which is not installed: in gridmon's clone, pip install '.[dask]'"
            ) from error
        # It logs a traceback for each loss, which our caller tells in one line.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        self._connect: Any = distributed.Client
        self._address, self._version = address, version("gridmon")
        self._lock = threading.Lock()
        self._client: Any = None
        self._retry_at_s = 0.0
        self._closed = False
        self.last_threads = 1
        """How many jobs it could run at once when it last had workers."""

    def threads(self) -> int:
        """How many jobs it can run at once. Raises UnavailableError if that is none."""
        return self._threads(self._connected())

    def run(self, pickled_job: bytes, limit_s: float) -> Finished | Exception:
        """Wait for a job's answer, or raise UnavailableError. Dask itself hands a dead worker's job to another."""
        client, deadline_s = self._connected(), time.monotonic() + limit_s
        self._threads(client)
        try:
            # Dask drops the task once nothing refers to its future.
            future = client.submit(_attempt_as, self._version, pickled_job, pure=False)
            while time.monotonic() < deadline_s:
                with suppress(TimeoutError):
                    future.exception(timeout=CHECK_S)  # Only to wait: fetching a result may take longer.
                    answer: Finished | Exception = future.result(timeout=deadline_s - time.monotonic())
                    return answer
                self._threads(client)
        except UnavailableError:
            raise
        except Exception as error:
            raise UnavailableError(f"the cluster at {self._address} failed: {error}") from error
        raise UnavailableError(f"the cluster at {self._address} gave no answer in {limit_s:,.0f} s")

    def close(self) -> None:
        self._closed = True
        self._drop(self._client)

    def _connected(self) -> Any:
        with self._lock:
            if self._client is None and not self._closed and time.monotonic() >= self._retry_at_s:
                try:
                    self._client = self._connect(self._address, timeout=PATIENCE_S, set_as_default=False)
                except Exception:  # Whatever else may listen there fails in a way of its own.
                    self._retry_at_s = time.monotonic() + RETRY_S
            client = self._client
        if client is None:
            raise UnavailableError(f"no Dask scheduler answers at {self._address}")
        return client

    def _threads(self, client: Any) -> int:
        try:
            # `Client.nthreads` would wait for a frozen scheduler for ever.
            threads: int = sum(client.sync(client.scheduler.ncores, callback_timeout=PATIENCE_S).values())
        except Exception as error:
            self._drop(client)
            raise UnavailableError(f"the scheduler at {self._address} is lost") from error
        if self._closed:
            self._drop(client)
        if not threads or self._closed:
            raise UnavailableError(f"the scheduler at {self._address} has no workers")
        self.last_threads = threads
        return threads

    def _drop(self, client: Any) -> None:
        with self._lock:
            if client is None or client is not self._client:
                return
            self._client = None
        with suppress(Exception):
            client.close(timeout=CHECK_S)


def _attempt_as(wanted: str, pickled_job: bytes) -> Finished | Exception:
    """Another version might read the job differently, and give a wrong model without failing."""
    if (installed := version("gridmon")) != wanted:
        raise RuntimeError(f"a worker has gridmon {installed}, not {wanted}")
    return attempt(pickled_job)

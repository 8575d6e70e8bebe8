"""Where reconstructions run: on a Dask cluster if there is one, and on this machine whenever that fails."""

import logging
import os
import pickle
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Self

from monitor.service.logs import Throttle
from monitor.service.workers.cluster import Cluster, UnavailableError
from monitor.service.workers.pool import Finished, Pool, Runnable

log = logging.getLogger(__name__)

JOB_LIMIT_S = 1200.0
"""A job that runs longer is taken to hang. It is ten times the benchmark's limit for 500 meters; a grid has 600."""
MAX_JOBS = 64
"""Handed to the workers at once. A fleet's grids tend to ask together, and only the rest can be swapped out."""
MAX_CLUSTER_JOBS = 64
"""Jobs that one process has on the cluster at once. A thread waits for each."""


class Workers:
    """Runs up to `grids` jobs at once, since a grid asks for one at a time. Raises InputError if Dask is missing.

    `spare_cores` are left to the caller: the daemon's ingestion needs one.
    """

    def __init__(self, grids: int, scheduler: str | None = None, *, spare_cores: int = 1) -> None:
        self._cluster = Cluster(scheduler) if scheduler else None
        self._local_size = max(1, min(grids, _cores() - spare_cores))
        self._pool = Pool(self._local_size)
        self._threads = ThreadPoolExecutor(MAX_CLUSTER_JOBS if scheduler else self._local_size, "job")
        self._throttle = Throttle(log)
        self._unfinished: set[Future[Finished]] = set()
        self._stopping = False

    def __enter__(self) -> Self:
        if not self._cluster:
            self._pool.warm_up()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._pool.close()
        if self._cluster:
            self._cluster.close()
        self._threads.shutdown()

    @property
    def has_room(self) -> bool:
        return len(self._unfinished) < MAX_JOBS

    def capacity(self) -> int:
        """How many jobs can run at once. It asks the scheduler, and raises UnavailableError if that is of no use."""
        return min(self._cluster.threads(), MAX_CLUSTER_JOBS) if self._cluster else self._local_size

    def submit(self, job: Runnable, limit_s: float = JOB_LIMIT_S) -> Future[Finished]:
        """Queue a job. If its worker dies or hangs, the future raises BrokenExecutor and it can be submitted again."""
        future = self._threads.submit(self._run, job, limit_s)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def _run(self, job: Runnable, limit_s: float) -> Finished:
        try:
            answer = self._answer(pickle.dumps(job, pickle.HIGHEST_PROTOCOL), limit_s)
        except BrokenExecutor as error:
            self._warn("worker", str(error))
            raise
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _answer(self, pickled_job: bytes, limit_s: float) -> Finished | Exception:
        if self._cluster:
            try:
                return self._cluster.run(pickled_job, limit_s)
            except UnavailableError as error:
                # Waiting for it would hold the grid's snapshots back, and in the end every grid's.
                self._warn("cluster", f"{error}; reconstructing on this machine")
        return self._pool.run(pickled_job, limit_s)

    def _warn(self, kind: str, text: str) -> None:
        if not self._stopping:
            self._throttle.log(kind, text)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

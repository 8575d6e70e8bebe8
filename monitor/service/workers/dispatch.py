"""Where reconstructions run: on a Dask cluster if there is one, and on this machine whenever that fails."""

import logging
import os
import pickle
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any, Self

from monitor.service.logs import Throttle
from monitor.service.workers.cluster import Cluster, UnavailableError
from monitor.service.workers.parts import Batch, Divisible, Split
from monitor.service.workers.pool import SHORT_S, Finished, Pool, Runnable, settle

log = logging.getLogger(__name__)

JOB_LIMIT_S = 1200.0
"""A job that runs longer is taken to hang. It is ten times the benchmark's limit for 500 meters; a grid has 600."""
MAX_JOBS = 64
"""Short ones handed over at once. A fleet's grids tend to ask together, and only the rest can be swapped out."""
MAX_CLUSTER_JOBS = 64
"""Jobs that one process has on the cluster at once. A thread waits for each."""
MAX_DIVIDED_JOBS = 2
"""Areas that are reconstructed at once. Each fills all workers, and has its readings in memory twice."""


class Workers:
    """Runs the jobs of so many `grids`. Raises InputError if Dask is missing.

    `spare_cores` are left to the caller: the daemon's ingestion needs one. The `short_lane` is one more worker, which
    no long job can hold. A batch that waits for all its jobs has no use for it.
    """

    def __init__(
        self, grids: int, scheduler: str | None = None, *, spare_cores: int = 1, short_lane: bool = True
    ) -> None:
        self._cluster = Cluster(scheduler) if scheduler else None
        self._local_size = max(1, min(grids, _cores() - spare_cores))
        self._pool = Pool(self._local_size, short_lane=short_lane)
        self._short_lane, self._spare_cores = short_lane, spare_cores
        self._dividers = ThreadPoolExecutor(MAX_DIVIDED_JOBS, "parts")
        self._threads = ThreadPoolExecutor(MAX_CLUSTER_JOBS, "job")
        self._throttle = Throttle(log)
        self._on_cluster: dict[Future[Finished], float] = {}
        """From when each job there counts as long, on the monotonic clock."""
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
        self._dividers.shutdown()
        self._threads.shutdown()

    @property
    def has_room(self) -> bool:
        """Whether to submit another job. Long ones do not count, however many of them wait."""
        return self._pool.short_jobs + (0 if self._cluster_is_held() else len(self._on_cluster)) < MAX_JOBS

    def capacity(self) -> int:
        """How many jobs can run at once. It asks the scheduler, and raises UnavailableError if that is of no use."""
        return min(self._cluster.threads(), MAX_CLUSTER_JOBS) if self._cluster else self._local_size

    def submit(self, job: Runnable, limit_s: float = JOB_LIMIT_S, *, long: bool = False) -> Future[Finished]:
        """Queue a job. If its worker dies or hangs, the future raises BrokenExecutor and it can be submitted again.

        One that is known to be `long` never enters the short lane. Any other may be started more than once.
        The parts of one that can be split are shared among the workers.
        """
        future: Future[Finished] = Future()
        if isinstance(job, Divisible):
            self._dividers.submit(self._run_divided, job, limit_s, future)
            return future
        future.add_done_callback(self._note_end)
        if self._cluster and (long or not self._cluster_is_held()):
            self._on_cluster[future] = time.monotonic() + (0.0 if long else SHORT_S)
            self._threads.submit(self._run_on, self._cluster, job, limit_s, future, long)
        else:
            self._pool.submit(job, limit_s, future, long=long)
        return future

    def run_all(self, jobs: Sequence[Runnable], limit_s: float = JOB_LIMIT_S) -> tuple[list[Any], float]:
        """Wait for their results, in their order, and the time that they ran in all. Raises what any of them does."""
        self._pool.widen(_cores() - self._spare_cores)
        futures = [self.submit(batch, limit_s, long=True) for batch in Batch.of(jobs)]
        try:
            finished = [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
        return [result for one in finished for result in one.outcome], sum(one.duration_s for one in finished)

    def _run_divided(self, job: Divisible, limit_s: float, future: Future[Finished]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                plan, split_s = self.submit(Split(job), limit_s, long=True).result()
                results, parts_s = self.run_all(plan.jobs, limit_s)
                settle(future, Finished(plan.joined(results), split_s + parts_s))
            except Exception as error:
                settle(future, error)

    def _cluster_is_held(self) -> bool:
        """Whether our long jobs take all its workers. Dask cannot preempt them, so a short job then runs here."""
        if not self._cluster or not self._short_lane:
            return False
        now_s = time.monotonic()
        long_jobs = sum(long_from_s <= now_s for long_from_s in self._on_cluster.copy().values())
        return long_jobs >= min(self._cluster.last_threads, MAX_CLUSTER_JOBS)

    def _run_on(self, cluster: Cluster, job: Runnable, limit_s: float, future: Future[Finished], long: bool) -> None:
        if not future.set_running_or_notify_cancel():
            return
        try:
            answer = cluster.run(pickle.dumps(job, pickle.HIGHEST_PROTOCOL), limit_s)
        except UnavailableError as error:
            # Waiting for it would hold the grid's snapshots back, and in the end every grid's.
            self._warn("cluster", f"{error}; reconstructing on this machine")
            del self._on_cluster[future]
            self._pool.submit(job, limit_s, future, long=long)
            return
        except Exception as error:
            answer = error
        del self._on_cluster[future]
        settle(future, answer)

    def _note_end(self, future: Future[Finished]) -> None:
        if future.cancelled():
            self._on_cluster.pop(future, None)
        elif isinstance(error := future.exception(), BrokenExecutor):
            self._warn("worker", str(error))

    def _warn(self, kind: str, text: str) -> None:
        if not self._stopping:
            self._throttle.log(kind, text)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

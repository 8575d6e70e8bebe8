"""The speed-up from a second Dask worker."""

import multiprocessing
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.estimation.meters import job_of
from benchmarks.table import Row, seconds
from monitor.service.workers.dispatch import Workers
from simulators import low_voltage
from tests.support.clusters import DaskCluster

JOBS, HOUSES = 40, 49
LEAST_SPEED_UP = 1.5
"""Of two cores, the scheduler and the client take a share."""


def rows(scale: float) -> Iterator[Row]:
    count, (job, _) = max(2, round(JOBS * scale)), job_of(low_voltage(HOUSES))
    peer_s, times_s = count * seconds(job.run, repeats=2), []
    with TemporaryDirectory() as folder, DaskCluster(Path(folder)) as cluster, Workers(count, cluster.url) as workers:
        cluster.start(workers=0)
        for size in (1, 2):
            cluster.add_workers(1)
            for jobs in (size, count):  # The first few warm the workers up.
                start_s = time.perf_counter()
                for future in [workers.submit(job) for _ in range(jobs)]:
                    future.result()
            times_s.append(time.perf_counter() - start_s)
        if multiprocessing.active_children():
            raise RuntimeError("the cluster failed, and jobs ran on the local pool")
    one_s, two_s = times_s
    yield Row(
        f"{count} reconstructions of {HOUSES + 1} meters on two Dask workers",
        f"{two_s:.1f} s, {one_s / two_s:.2f} times as fast as one",
        f"one worker: {one_s:.1f} s; no Dask: {peer_s:.1f} s",
        f"{LEAST_SPEED_UP} times",
        one_s > LEAST_SPEED_UP * two_s,
    )

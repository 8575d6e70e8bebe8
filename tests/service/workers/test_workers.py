import multiprocessing
import os
import signal
import sys
from concurrent.futures import BrokenExecutor

import pytest

from monitor.core.errors import InputError
from monitor.service.workers import cluster as cluster_module
from monitor.service.workers import pool
from monitor.service.workers.dispatch import MAX_JOBS, Workers
from tests.service.fakes import Gated
from tests.support.clusters import DaskCluster, Signing
from tests.support.servers import eventually


def signed(folder, count):
    """The process ids of the workers that have begun a `Signing` job, once there are that many."""
    return eventually(lambda: len(ids := [int(path.stem) for path in folder.glob("*.pid")]) >= count and ids)


def worker_id(workers, folder):
    return workers.submit(Gated(folder)).result(60).outcome


def test_a_killed_worker_fails_its_own_job_alone(tmp_path):
    with Workers(2, spare_cores=-1) as workers:
        futures = [workers.submit(Signing(tmp_path)) for _ in range(2)]
        victim, survivor = signed(tmp_path, 2)
        os.kill(victim, signal.SIGKILL)
        (broken,) = eventually(lambda: [future for future in futures if future.done()])
        (tmp_path / "gate").touch()
        assert isinstance(broken.exception(), BrokenExecutor)
        assert [future.result().outcome for future in futures if future is not broken] == [survivor]


def test_a_frozen_worker_is_ended_and_replaced(tmp_path):
    with Workers(1) as workers:
        frozen = worker_id(workers, tmp_path)
        os.kill(frozen, signal.SIGSTOP)
        with pytest.raises(BrokenExecutor, match="without an answer"):
            workers.submit(Signing(tmp_path, ballast=bytes(10**7)), limit_s=0.2).result(60)
        replacement = worker_id(workers, tmp_path)
        os.kill(replacement, signal.SIGSTOP)
    for ended in (frozen, replacement):
        with pytest.raises(ProcessLookupError):
            os.kill(ended, 0)


def test_a_short_job_passes_any_number_of_long_ones_and_an_idle_pool_shrinks_to_one(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "IDLE_S", 0.1)
    others = set(multiprocessing.active_children())
    with Workers(1) as workers:
        futures = [workers.submit(Gated(tmp_path / "gate"), long=True) for _ in range(2 * MAX_JOBS)]
        assert workers.has_room
        short = worker_id(workers, tmp_path)
        assert [future.running() for future in futures] == [True] + [False] * (2 * MAX_JOBS - 1)
        assert len(set(multiprocessing.active_children()) - others) <= 3
        assert futures.pop().cancel()
        (tmp_path / "gate").touch()
        assert futures[0].result(60).outcome != short
        assert all(future.result(60) for future in futures)
        eventually(lambda: len(set(multiprocessing.active_children()) - others) == 1)


def test_jobs_that_prove_long_give_way_to_a_short_one_and_still_finish(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "SHORT_S", 0.2)
    monkeypatch.setattr("monitor.service.workers.dispatch.MAX_JOBS", 1)
    others = set(multiprocessing.active_children())
    with Workers(1) as workers:
        first = workers.submit(Gated(tmp_path / "first"))
        rest = [workers.submit(Gated(tmp_path / "rest")) for _ in range(3)]
        assert not workers.has_room
        eventually(lambda: workers.has_room)
        monkeypatch.setattr(pool, "SHORT_S", 60)
        assert worker_id(workers, tmp_path)
        assert len(set(multiprocessing.active_children()) - others) <= 3
        (tmp_path / "rest").touch()
        assert all(future.result(60) for future in rest), "one that was preempted need not wait for the long lane"
        assert not first.done()
        (tmp_path / "first").touch()
        assert first.result(60)


def test_jobs_that_wait_or_run_fail_when_the_workers_stop(tmp_path):
    with Workers(1) as workers:
        futures = [workers.submit(Gated(tmp_path / "gate")) for _ in range(4)]
    assert all(isinstance(future.exception(60), BrokenExecutor) for future in futures)


def test_a_short_job_runs_here_while_long_ones_hold_the_cluster(tmp_path):
    with DaskCluster(tmp_path) as cluster, Workers(2, cluster.url) as workers:
        cluster.start(workers=1)
        futures = [workers.submit(Gated(tmp_path / "gate"), long=True) for _ in range(MAX_JOBS + 1)]
        assert workers.has_room
        assert worker_id(workers, tmp_path) not in cluster.worker_ids
        (tmp_path / "gate").touch()
        assert {future.result(60).outcome for future in futures} == cluster.worker_ids


def test_a_scheduler_without_dask_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install .\.\[dask\]"):
        Workers(1, "tcp://127.0.0.1:1")


def test_jobs_outlive_an_absent_scheduler_a_killed_worker_and_a_lost_scheduler(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cluster_module, "RETRY_S", 0)
    monkeypatch.setattr(cluster_module, "PATIENCE_S", 2)
    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir(), second.mkdir()
    with DaskCluster(tmp_path) as cluster, Workers(2, cluster.url) as workers:
        local = worker_id(workers, tmp_path)
        assert "no Dask scheduler answers" in caplog.text

        cluster.start(workers=2)
        future = workers.submit(Signing(first))
        (victim,) = signed(first, 1)
        assert victim in cluster.worker_ids
        os.kill(victim, signal.SIGKILL)
        (first / "gate").touch()
        assert {future.result(60).outcome} == cluster.worker_ids - {victim}
        with pytest.raises(FileNotFoundError):
            workers.submit(Signing(tmp_path / "nowhere")).result(60)

        future = workers.submit(Signing(second))
        signed(second, 1)
        cluster.stop()
        (second / "gate").touch()
        assert future.result(60).outcome == local

        cluster.start(workers=1)
        eventually(lambda: worker_id(workers, tmp_path) in cluster.worker_ids)

import os
import signal
import sys
from concurrent.futures import BrokenExecutor

import pytest

from monitor.core.errors import InputError
from monitor.service.workers import cluster as cluster_module
from monitor.service.workers.dispatch import Workers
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

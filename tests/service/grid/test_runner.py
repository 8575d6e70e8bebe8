import os
from concurrent.futures import BrokenExecutor

import numpy as np
import pytest

from monitor.core.reading import Channel, Snapshot
from monitor.service.grid.runner import Runner
from monitor.service.store.swap import TrackerSwap
from monitor.service.workers.dispatch import Workers
from tests.service.fakes import FakeTracker, Fatal, Gated
from tests.support.servers import eventually


@pytest.fixture(scope="module")
def workers():
    with Workers(1) as pool:
        yield pool


def loaded(tracker, workers):
    runner = Runner(tracker, (), workers, TrackerSwap(None), tracker.results.append)
    for number in range(5):
        runner.add(Snapshot(number, (Channel("0"),), np.zeros((1, 6))), 0.0)
    return runner


def advance(runner):
    runner.tend_job()
    while runner.can_feed:
        runner.feed()


def finish(runner):
    eventually(lambda: advance(runner) or not runner.waiting_readings)


def test_snapshots_wait_for_a_job_that_another_process_runs(workers, tmp_path):
    tracker = FakeTracker(job=Gated(tmp_path / "gate"))
    runner = loaded(tracker, workers)
    advance(runner)
    assert (len(tracker.fed), runner.waiting_readings) == (2, 3)
    (tmp_path / "gate").touch()
    finish(runner)
    assert [snapshot.time_ns for snapshot in tracker.fed] == [0, 1, 2, 3, 4]
    assert len(tracker.results) == 1
    assert tracker.outcomes != [os.getpid()]


def test_a_replaced_job_is_followed_by_its_replacement(workers, tmp_path):
    tracker = FakeTracker(job=Gated(tmp_path / "gate"))
    runner = loaded(tracker, workers)
    advance(runner)
    tracker.job = Fatal(spent=tmp_path)
    (tmp_path / "gate").touch()
    finish(runner)
    assert tracker.outcomes == ["survived"]


def test_a_job_outlives_the_death_of_its_worker(workers, tmp_path):
    tracker = FakeTracker(job=Fatal(spent=tmp_path / "spent"))
    finish(loaded(tracker, workers))
    assert tracker.outcomes == ["survived"]


def test_a_job_that_kills_every_worker_is_given_up(workers):
    finish(loaded(tracker := FakeTracker(job=Fatal()), workers))
    assert ([type(result) for result in tracker.results], tracker.outcomes) == ([BrokenExecutor], [])


def test_leaving_the_pool_ends_a_job_that_would_never_end(tmp_path):
    with Workers(1) as pool:
        future = pool.submit(Gated(tmp_path / "never"))
    assert isinstance(future.exception(), BrokenExecutor)

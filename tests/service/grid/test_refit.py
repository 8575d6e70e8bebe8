"""A grid is learned again from its archive while the old model keeps watch."""

import shutil
from concurrent.futures import Future
from dataclasses import replace

import pytest

from monitor.core.errors import InputError
from monitor.core.options import Options
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.archive.replay import Replay
from monitor.service.mqtt.message import Message
from monitor.service.workers.pool import Finished
from monitor.topology.job import Job
from simulators import ReversedCurrent
from tests.service.grid.deliveries import changes
from tests.service.store.bench import AMID, BACK, LENGTH, SETTINGS, THERE, bench, stream, told, unbroken
from tests.service.store.pin import Sample, pmus

OTHER = replace(SETTINGS, options=Options())
"""The root is no longer given, which changes what the rows mean."""


class Held:
    """Runs a reconstruction at once, and a replay when it is released."""

    has_room = True

    def __init__(self, run, kind=Replay):
        self.kind, self.held = kind, []
        run.workers.submit = self.submit

    def submit(self, job, *_, **__):
        self.held.append((job, future := Future()))
        if not isinstance(job, self.kind):
            self.release(self.held.pop())
        return future

    def release(self, entry=None):
        job, future = entry or self.held.pop(0)
        future.set_result(Finished(job.run(), 0.0))


def configure(run, settings):
    run.pipeline.configure(settings)
    run.step()


def live(run, start, stop):
    """Each snapshot arrives a period after the one before."""
    for number in range(start, stop):
        run.inbox.put([Message(*message, timestamp=900.0 * number) for message in stream()[number]])
        run.step()


def alerts(events):
    return told(event for event in events if event.kind != "model_ready")


@pytest.mark.parametrize("on_disk", [True, False], ids=["on disk", "in memory"])
@pytest.mark.parametrize("at", [20, 150, THERE + 1, AMID, THERE + 4, BACK + 50])
def test_new_settings_lose_neither_the_model_nor_an_open_incident(tmp_path, on_disk, at):
    with bench(tmp_path if on_disk else None) as run:
        run.feed(0, at)
        configure(run, OTHER)
        assert not run.pipeline.report().refitting
        run.feed(at, LENGTH)
        assert alerts(run.fresh) == alerts(run.events()) == alerts(unbroken()[0])
        assert (run.pipeline.report().changes, run.pipeline.report().errors) == (2, 0)


def test_new_settings_take_effect_at_a_restart_after_the_journal_has_been_replayed(tmp_path):
    with bench(tmp_path) as run:
        run.feed(0, 150)
        run.checkpoint()
        run.feed(150, AMID)
    with bench(tmp_path, replace(SETTINGS, options=Options(root="0", method="wiener"))) as run:
        assert run.pipeline.model.method == "wiener"
        run.feed(AMID, LENGTH)
        events = [event for event in run.events() if event.kind != "model_ready"]
        assert {one.id for one in events if one.state == "resolved"} == {one[0] for one in alerts(unbroken()[0])}


@pytest.mark.parametrize("change", [{"lateness_s": 3600.0}, {"period_s": 900.0}, {"archive_days": 30}])
def test_a_setting_that_changes_no_reading_needs_no_refit(change):
    with bench(None) as run:
        run.feed(0, AMID)
        workers = Held(run)
        configure(run, replace(SETTINGS, **change))
        run.feed(AMID, LENGTH)
        assert (workers.held, told(run.fresh)) == ([], told(unbroken()[0]))


def test_another_period_aligns_the_archive_anew():
    with bench(None, replace(SETTINGS, period_s=1800.0)) as run:
        run.feed(0, 150)
        assert run.pipeline.report().progress.snapshots < 80
        configure(run, replace(SETTINGS, period_s=900.0))
        run.feed(150, LENGTH)
        assert (alerts(run.fresh), run.pipeline.report().progress.snapshots) == (alerts(unbroken()[0]), LENGTH)


@pytest.mark.parametrize("released_at", [AMID, THERE + 4, BACK - 10])
def test_the_old_model_raises_live_alerts_for_as_long_as_the_refit_takes(released_at):
    with bench(None) as run:
        live(run, 0, 150)
        workers = Held(run)
        configure(run, OTHER)
        live(run, 150, 151)
        live(run, 151, released_at)
        assert run.pipeline.report().refitting
        assert alerts(run.fresh) == alerts(unbroken()[0])[: len(alerts(run.fresh))] != []
        workers.release()
        live(run, released_at, LENGTH)
        assert not run.pipeline.report().refitting
        assert alerts(run.fresh) == alerts(run.events()) == alerts(unbroken()[0])


def test_a_backlog_waits_for_the_refit_and_a_restart_takes_it_up_again(tmp_path):
    with bench(tmp_path) as run:
        run.feed(0, 150)
        Held(run)
        configure(run, OTHER)
        run.feed(150, BACK)
        assert (alerts(run.fresh), run.pipeline.report().progress.snapshots) == ([], 151)
        run.checkpoint()
    with bench(tmp_path, OTHER) as run:
        run.feed(BACK, LENGTH)
        assert (alerts(run.events()), run.pipeline.report().refitting) == (alerts(unbroken()[0]), False)


def test_a_live_alert_does_not_wait_for_a_routine_refit_and_a_kill_changes_nothing(tmp_path):
    with bench(tmp_path) as run:
        live(run, 0, 60)
        workers = Held(run, Job)
        live(run, 60, THERE + 4)
        before = run.fresh
        assert workers.held
        assert [one[:3] for one in alerts(before)] == [one[:3] for one in alerts(unbroken()[0])[:2]]
    with bench(tmp_path) as run:
        assert (run.fresh, run.pipeline.report().events) == ([], tuple(before))


@pytest.mark.parametrize("kind", [Job, Replay])
@pytest.mark.parametrize("failures", [1, 3])
def test_a_failed_refit_keeps_the_model_and_is_tried_again(monkeypatch, kind, failures):
    monkeypatch.setattr("monitor.service.grid.refit_schedule.FIRST_RETRY_S", 0)
    with bench(None) as run:
        run.feed(0, 60)
        workers = Held(run, kind)
        configure(run, OTHER if kind is Replay else SETTINGS)
        for number in range(60, LENGTH):
            while workers.held:
                if (failures := failures - 1) >= 0:
                    workers.held.pop()[1].set_exception(MemoryError())
                else:
                    workers.release()
                run.step()
            run.feed(number, number + 1)
            assert run.pipeline.model.status != "learning"
        assert failures < 0
        assert (alerts(run.fresh), run.pipeline.report().refitting) == (alerts(unbroken()[0]), False)


def test_a_fault_of_the_tracker_resolves_its_incidents_and_the_archive_restores_the_model(monkeypatch):
    monkeypatch.setattr("monitor.service.grid.refit_schedule.FIRST_RETRY_S", 0)
    with bench(None) as run:
        run.feed(0, AMID)
        with monkeypatch.context() as patch:
            patch.setattr("monitor.engine.tracker.GridTracker._take", lambda *_: patch.undo() or 1 / 0)
            run.feed(AMID, AMID + 1)
        run.feed(AMID + 1, LENGTH)
        report = run.pipeline.report()
        assert (report.errors, report.model.status, report.progress.open_incidents) == (1, "identified", ())
        assert changes(run.fresh)[-1] == changes(unbroken()[0])[-1]


def test_an_excluded_device_keeps_its_incident():
    sample = Sample(pmus(170, ReversedCurrent("3", start=100, stop=140)), 0)
    with sample.opened(None) as run:
        run.feed(0, 120)
        configure(run, OTHER)
        run.feed(120, 170)
        events = [event for event in run.events() if event.kind != "model_ready"]
        assert [(one.id, one.state) for one in events] == [
            (events[0].id, x) for x in ("detected", "located", "resolved")
        ]


def test_with_too_little_in_the_archive_the_old_model_goes_on(tmp_path, caplog):
    with bench(tmp_path) as run:
        run.feed(0, 150)
        run.checkpoint()
    shutil.rmtree(tmp_path / "archive")
    with bench(tmp_path, OTHER) as run:
        run.feed(150, LENGTH)
        assert alerts(run.events()) == alerts(unbroken()[0])
    assert "the old model goes on" in caplog.text


def test_with_no_checkpoint_left_the_archive_gives_the_model(tmp_path):
    with bench(tmp_path) as run:
        run.feed(0, BACK - 20)
        run.checkpoint()
        run.checkpoint()
    for path in tmp_path.glob("checkpoints/*"):
        path.write_bytes(b"")
    with bench(tmp_path) as run:
        assert run.pipeline.model.status == "identified"
        run.feed(BACK - 20, LENGTH)
        assert alerts(run.events()) == alerts(unbroken()[0])


def test_relearning_from_a_time_leaves_out_what_is_older_from_then_on():
    with bench(None) as run:
        run.feed(0, BACK - 1)
        run.do(lambda: run.pipeline.relearn(parse_time("2026-03-05T01:00Z")))
        assert run.pipeline.model.status == "learning"
        configure(run, OTHER)
        assert run.pipeline.model.status == "learning"
        run.do(lambda: run.pipeline.relearn(0))
        run.feed(BACK - 1, LENGTH)
        assert alerts(run.events()) == alerts(unbroken()[0])
        with pytest.raises(InputError, match="no readings are stored from 2100"):
            run.do(lambda: run.pipeline.relearn(parse_time("2100-01-01T00:00Z")))


@pytest.mark.parametrize(("since_ns", "late", "replays"), [(0, False, 1), (0, True, 2), (1, False, 2)])
def test_relearning_keeps_a_refit_of_the_same_readings_that_is_under_way(since_ns, late, replays):
    with bench(None) as run:
        live(run, 0, 100)
        withheld, *others = (Message(*message, timestamp=900.0 * 100) for message in stream()[100])
        run.inbox.put(others)
        live(run, 101, 150)
        workers = Held(run)
        run.do(lambda: run.pipeline.relearn(0))
        run.inbox.put([withheld] * late)
        run.do(lambda: run.pipeline.relearn(since_ns))
        assert len(workers.held) == replays
        workers.release(workers.held.pop())
        live(run, 150, LENGTH)
        assert (changes(run.fresh), run.pipeline.report().refitting) == (changes(unbroken()[0]), False)

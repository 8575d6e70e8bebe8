"""A grid that is saved and restored goes on as if it had not been."""

from dataclasses import replace

import pytest

from monitor.core.errors import InputError
from monitor.service.store.storage import opened
from tests.service.store.bench import AMID, BACK, LENGTH, SETTINGS, THERE, bench, told, unbroken


def assert_as_unbroken(run):
    events, report = unbroken()
    assert [event.state for event in events if event.kind == "topology_change"].count("resolved") == 2
    assert told(run.events()) == told(events)
    volatile = {"lag_s": 0, "archive_bytes": 0, "archived_readings": 0}
    assert run.pipeline.report()._replace(**volatile) == report._replace(**volatile)
    assert sum(len(table.rows) for table in run.pipeline.archive.read()) == report.readings


@pytest.mark.parametrize("saved_at", [2, 20, AMID, BACK + 50], ids=["held", "learning", "incident", "after"])
def test_a_checkpoint_and_the_journal_give_the_unbroken_run(tmp_path, saved_at):
    with bench(tmp_path) as run:
        run.feed(0, saved_at)
        run.checkpoint()
        run.feed(saved_at, saved_at + 30)
    with bench(tmp_path) as run:
        assert run.fresh == []
        run.feed(saved_at + 30, LENGTH)
        assert_as_unbroken(run)


def test_a_job_and_the_snapshots_that_wait_for_it_are_saved(tmp_path):
    with bench(tmp_path) as run:
        run.workers.stalled = True
        run.feed(0, THERE + 5)
        assert run.pipeline.waiting_readings
        run.checkpoint()
        run.checkpoint()
    assert list((tmp_path / "journal").iterdir()) == []
    with bench(tmp_path) as run:
        run.feed(THERE + 5, LENGTH)
        assert_as_unbroken(run)


@pytest.mark.parametrize("memory_bytes", [0, 1 << 30], ids=["on disk", "in memory"])
def test_a_grid_that_is_swapped_out_between_snapshots_misses_nothing(tmp_path, monkeypatch, memory_bytes):
    unbroken()
    monkeypatch.setattr("monitor.service.pipeline.checkpoint_scheduler.RESIDENT_BYTES", 0)
    monkeypatch.setattr("monitor.service.store.swap.MEMORY_BYTES", memory_bytes)
    with bench(tmp_path) as run:
        run.feed(0, AMID)
        assert run.pipeline._processor.runner._tracker is None
        assert len(list(tmp_path.glob("resting/*"))) == (0 if memory_bytes else 1)
        run.checkpoint()
    with bench(tmp_path) as run:
        run.feed(AMID, LENGTH)
        assert_as_unbroken(run)


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-1] + b"?", lambda _: b""])
def test_a_damaged_checkpoint_falls_back_and_loses_nothing(tmp_path, caplog, monkeypatch, damage):
    monkeypatch.setattr("monitor.service.store.journal.SEGMENT_BYTES", 10_000)
    with bench(tmp_path) as run:
        for start in (0, 110, 220):
            run.feed(start, start + 110)
            run.checkpoint()
        kept_bytes = sum(path.stat().st_size for path in tmp_path.glob("journal/*"))
        assert kept_bytes < 0.4 * run.storage.journal.written_bytes
    (newest,) = tmp_path.glob("checkpoints/*.newest")
    newest.write_bytes(damaged := damage(newest.read_bytes()))
    with bench(tmp_path) as run:
        run.feed(330, LENGTH)
        assert_as_unbroken(run)
        assert run.storage.errors.count == 1
    (kept,) = tmp_path.glob("checkpoints/*.damaged-*")
    assert kept.read_bytes() == damaged
    assert f"kept as {kept}; going on from the one before" in caplog.text


@pytest.mark.parametrize(("place", "reported"), [(-5, 0), (20, 1)], ids=["torn end", "damaged start"])
def test_a_flaw_in_the_journal_costs_only_its_own_batch(tmp_path, place, reported):
    with bench(tmp_path) as run:
        run.journal(0, 20)
    (segment,) = tmp_path.glob("journal/*")
    data = segment.read_bytes()
    segment.write_bytes(data[:place] if place < 0 else data[:place] + b"?" + data[place + 1 :])
    with bench(tmp_path) as run:
        assert (run.pipeline.report().readings, run.storage.errors.count) == (19 * 6, reported)


def test_a_silence_reported_before_a_kill_is_resolved_after_it(tmp_path):
    with bench(tmp_path) as run:
        run.feed(0, 20)
        run.step(heard_until_s=1e12)
        run.step(heard_until_s=1e12)
    with bench(tmp_path) as run:
        run.feed(20, 22)
        assert [event.state for event in run.events() if event.kind == "data_stale"] == ["detected", "resolved"]


def test_a_damaged_history_is_kept_and_a_new_one_begun(tmp_path):
    (tmp_path / "history.sqlite").write_bytes(b"no database" * 100)
    with bench(tmp_path) as run:
        run.feed(0, THERE)
        assert [event.kind for event in run.events()] == ["model_ready"]
    assert [path.stat().st_size for path in tmp_path.glob("history.sqlite.damaged-*")] == [1100]


def test_a_second_daemon_is_refused(tmp_path):
    with opened(tmp_path), pytest.raises(InputError, match="another gridmon is using"), opened(tmp_path):
        pass


def test_another_sensitivity_keeps_what_was_learned(tmp_path):
    with bench(tmp_path) as run:
        run.feed(0, BACK)
        run.checkpoint()
        learned = run.pipeline.model
    with bench(tmp_path, replace(SETTINGS, options=replace(SETTINGS.options, false_alerts_per_year=5))) as run:
        assert (run.pipeline.model.status, run.pipeline.model.lines) == ("identified", learned.lines)

"""However readings arrive, all are used, and they give the same model and the same incidents."""

import random
import time
from dataclasses import replace

import pytest

from monitor.core.clock import iso
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.config.settings import GridConfig
from tests.service.grid.deliveries import PERIOD_NS, batches, by_device, changes, message, rejected, send, singly
from tests.service.store.bench import BACK, LENGTH, SETTINGS, THERE, bench, told, unbroken

READINGS = 6 * LENGTH


def assert_same_model(run, exactly=False):
    model, expected = run.pipeline.model, unbroken()[1].model
    assert model.status == "identified"
    for line, other in zip(model.lines, expected.lines, strict=True):
        assert (line.from_bus, line.to_bus) == (other.from_bus, other.to_bus)
        assert line.r_ohm == pytest.approx(other.r_ohm, abs=0 if exactly else 3 * other.r_std_ohm)


def fall_quiet(run, monkeypatch):
    monkeypatch.setattr("monitor.service.grid.processor.QUIET_S", -1e13)
    run.step()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("how", [{}, {"together": True}, {"one_by_one": True}], ids=["apart", "together", "one by one"])
@pytest.mark.parametrize("size", [16, 48])
def test_batches_are_all_used_with_no_setting_and_raise_the_alerts_of_a_prompt_stream(size, how, seed):
    with bench(None) as run:
        send(run, batches(size, seed, **how))
        report = run.pipeline.report()
        assert (report.readings, rejected(run)) == (READINGS, {})
        assert changes(run.fresh) == changes(unbroken()[0])
        assert not any(event.kind == "data_stale" for event in run.fresh)
        assert size * 900 <= report.lateness_s <= 2.5 * size * 900
        assert_same_model(run)


@pytest.mark.parametrize("seed", range(6))
def test_stray_batches_delay_nothing_and_reach_the_next_refit(seed):
    with bench(None) as run:
        send(run, batches(16, seed, strays=0.05))
        assert (run.pipeline.report().readings, rejected(run)) == (READINGS, {})
        assert [one[1:] for one in changes(run.fresh)] == [one[1:] for one in changes(unbroken()[0])]
        assert not any(event.kind != "data_stale" for event in run.pipeline.report().progress.open_incidents)
        assert_same_model(run)


@pytest.mark.parametrize("seed", range(3))
def test_readings_that_overtake_each_other_by_hours_are_put_in_order(seed):
    rng, messages = random.Random(seed), singly(range(LENGTH))
    with bench(None) as run:
        send(run, [messages[at] for at in sorted(range(READINGS), key=lambda at: at / 6 + rng.uniform(0, 12))])
        assert (run.pipeline.report().readings, rejected(run)) == (READINGS, {})
        assert [one[1:] for one in changes(run.fresh)] == [one[1:] for one in changes(unbroken()[0])]


ORDERS = {
    "backwards": lambda: singly(reversed(range(LENGTH))),
    "shuffled": lambda: random.Random(0).sample(singly(range(LENGTH)), READINGS),
    "shuffled batches": lambda: random.Random(1).sample(sent := batches(48, 0), len(sent)),
    "by device": lambda: [message(topic, readings) for topic, readings in by_device().items()],
    "by device, singly": lambda: [message(topic, one) for topic, readings in by_device().items() for one in readings],
    "history last": lambda: singly([*range(380, LENGTH), *range(380)]),
}


@pytest.mark.parametrize("order", ORDERS)
def test_any_order_gives_the_same_model(order, monkeypatch):
    with bench(None) as run:
        send(run, ORDERS[order](), at_once=200)
        fall_quiet(run, monkeypatch)
        assert (run.pipeline.report().readings, rejected(run)) == (READINGS, {})
        assert_same_model(run)
        assert changes(run.fresh) == []


def test_history_sent_after_live_readings_goes_to_the_history_and_the_live_ones_are_judged_by_it():
    with bench(None) as run:
        send(run, singly([*range(BACK - 20, BACK - 10), *range(BACK - 20), *range(BACK - 10, LENGTH)]))
        assert changes(run.fresh) == changes(unbroken()[0])[1:]
        assert changes(run.events()) == changes(unbroken()[0])


def test_a_change_that_only_late_readings_show_is_an_alert_once():
    with bench(None) as run:
        send(run, singly([*range(THERE - 5), *range(BACK + 5, BACK + 20)]))
        assert changes(run.fresh) == []
        send(run, singly([*range(THERE - 5, BACK + 5), *range(BACK + 20, LENGTH)]))
        assert changes(run.fresh) == changes(run.events()) == changes(unbroken()[0])


def test_only_a_reading_older_than_the_archive_is_late():
    with bench(None, replace(SETTINGS, archive_days=2)) as run:
        send(run, singly(range(BACK, LENGTH)))
        send(run, singly([BACK - 1, BACK + 1, 10]))
        assert (run.pipeline.report().readings, rejected(run)) == (6 * 101, {"repeated": 6, "late": 6})


@pytest.mark.parametrize(("lateness_s", "snapshots"), [(None, 28), (0, 30), (9000, 20)])
def test_a_configured_lateness_decides_how_long_a_snapshot_waits(lateness_s, snapshots):
    with bench(None, replace(SETTINGS, lateness_s=lateness_s)) as run:
        send(run, [one for at, one in enumerate(singly(range(30))) if at not in (6 * 20, 6 * 28)])
        assert run.pipeline.report().progress.snapshots == snapshots


def test_a_device_is_silent_by_its_own_habit():
    sent, topic = batches(16, 0), "gridmon/north/readings/3"
    with bench(None) as run:
        send(run, [one for at, one in enumerate(sent[:70]) if at < 40 or one.topic != topic])
        assert [(one.state, one.buses) for one in run.fresh if one.kind == "data_stale"] == [("detected", ("3",))]


def test_backlogs_that_come_device_by_device_are_waited_for():
    backlogs = [message(topic, readings[150:250]) for topic, readings in by_device().items()]
    with bench(None) as run:
        send(run, [*singly(range(150)), *backlogs, *singly(range(250, LENGTH))], at_once=1)
        assert told(run.fresh) == told(unbroken()[0])


@pytest.mark.parametrize("saved_at", [None, 30, 90, 125])
@pytest.mark.parametrize("at_once", [1, 1000], ids=["live", "backlog"])
def test_late_readings_give_the_same_events_in_a_backlog_and_after_a_kill(tmp_path, saved_at, at_once):
    sent = batches(16, 3, strays=0.1)
    with bench(None) as run:
        send(run, sent, at_once=1)
        expected, report = told(run.events()), run.pipeline.report()
    assert report.reconstructions > unbroken()[1].reconstructions
    with bench(tmp_path) as run:
        send(run, sent[: saved_at or 0], at_once)
        if saved_at:
            run.checkpoint()
        send(run, sent[saved_at or 0 : 130], at_once)
    with bench(tmp_path) as run:
        send(run, sent[125:], at_once)
        assert told(run.events()) == expected
        assert (run.pipeline.report().readings, run.pipeline.model.lines) == (READINGS, report.model.lines)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("count", "ahead"), [(5, 96 * 365), (40, 96 * 30), (5, 96 * 3650), (20, 96)])
def test_the_grid_follows_its_clocks_back_and_names_the_cause(tmp_path, count, ahead, restart):
    with bench(tmp_path) as run:
        send(run, singly(range(120)) + singly(range(120, 120 + count), ahead))
        run.checkpoint()
        send(run, [] if restart else singly(range(120 + count, LENGTH)))
    with bench(tmp_path) as run:
        send(run, singly(range(120 + count, LENGTH)) if restart else [])
        clocks, *transfers = changes(run.events())
        assert (clocks[1], clocks[-1], transfers) == ("sensor_fault", "clock_offset", changes(unbroken()[0]))
        assert (rejected(run), run.pipeline.report().progress.open_incidents) == ({}, ())
        assert run.storage.history.model("north") == run.pipeline.model
        stamps = run.do(lambda: [time_ns for table in run.pipeline.archive.read() for time_ns in table.rows["time_ns"]])
        assert stamps[::6] == [parse_time(one["time"]) for one in by_device()["gridmon/north/readings/0"]]


def test_clocks_that_began_in_the_future_are_followed_back_to_the_present():
    start_ns = parse_time(by_device()["gridmon/north/readings/0"][0]["time"])
    sent = singly(range(120), ahead=96 * 365) + singly(range(120, LENGTH))
    for at, one in enumerate(sent):
        one.arrival_ns = start_ns + at // 6 * PERIOD_NS
    with bench(None) as run:
        send(run, sent)
        assert changes(run.fresh)[1:] == changes(unbroken()[0])
        assert changes(run.fresh)[0][-1] == "clock_offset"


@pytest.mark.parametrize("order", [list, reversed])
def test_readings_that_fill_a_true_gap_are_no_fault_of_the_clocks(order):
    with bench(None) as run:
        send(run, singly([*range(80), *range(180, 190), *order(range(80, 180)), *range(190, LENGTH)]))
        assert changes(run.fresh) == changes(unbroken()[0])
        assert run.pipeline.report().progress.snapshots == LENGTH


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_wild_stamps_of_all_devices_leave_no_trace(count):
    with bench(None) as run:
        send(run, singly(range(120)) + singly(range(120, 120 + count), 96 * 365) + singly(range(120 + count, LENGTH)))
        assert (changes(run.fresh), rejected(run)) == (changes(unbroken()[0]), {"ahead": 6 * count})


def test_names_that_are_seen_once_take_no_place():
    now = by_device()["gridmon/north/readings/0"][100]
    junk = [message(f"gridmon/north/readings/junk-{number}", now) for number in range(3000)]
    with bench(None) as run:
        send(run, singly(range(100)) + junk + singly(range(100, LENGTH)), at_once=100)
        assert told(run.fresh) == told(unbroken()[0])
        assert len(run.pipeline.report().last_seen_ns) == 6
        run.do(lambda: run.pipeline.relearn(0))
        assert_same_model(run)


def test_a_lone_device_is_heard_at_once():
    readings = [{"time": iso(time.time_ns() + tick * PERIOD_NS), "vm_v": 230} for tick in range(10)]
    with bench(None, GridConfig()) as run:
        send(run, [message("gridmon/north/readings/a", one) for one in readings], at_once=1)
        assert run.pipeline.report().progress.snapshots == 10

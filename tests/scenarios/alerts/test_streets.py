"""The life of incidents in a street of smart meters that is watched by its stored readings."""

import numpy as np
import pytest

from monitor.engine.batch import identify
from monitor.engine.states import State
from tests.support.streets import (
    ONSET,
    between,
    day_of,
    delayed,
    edited,
    frozen,
    joining,
    repaired,
    scaled,
    scenario,
    silent,
    snapshots,
    stamped_ahead,
    watched,
)

REPAIR = 11.2
WHOLE_LIFE = ["detected", "located", "resolved"]
WRONG_CLOCKS = {"kind": "wrong-clocks", "seed": 2, "days": 13}


def life(incident):
    return [event.state for event in incident]


def named(incident):
    return incident[-1].kind, set(incident[-1].buses)


def expected(fault, **settings):
    (one,) = scenario(fault, **settings).expected
    return one.kind, one.buses


def meters_of(tracker):
    return {bus.id for bus in tracker.model.buses if not bus.hidden}


@pytest.mark.parametrize(
    ("fault", "settings"),
    [("phase-move", {}), ("bad-joint", {}), ("new-feed", {"kind": "wrong-clocks", "seed": 3, "days": 14})],
)
def test_a_change_and_its_undoing_are_each_named_with_their_meters(fault, settings):
    tracker, incidents = watched(repaired(fault, REPAIR, **settings))
    assert tracker.state is State.MONITORING_READINGS
    assert [(life(one), named(one)) for one in incidents] == [(WHOLE_LIFE, expected(fault, **settings))] * 2
    assert ONSET < day_of(incidents[0][0].time) < REPAIR < day_of(incidents[1][0].time)


@pytest.mark.parametrize("settings", [{}, WRONG_CLOCKS], ids=["half-metered", "wrong clocks"])
def test_a_neutral_fault_is_open_until_its_repair_which_is_no_alert(settings):
    (incident,) = watched(repaired("failing-neutral", REPAIR, **settings))[1]
    assert (life(incident), named(incident)) == (WHOLE_LIFE, expected("failing-neutral", **settings))
    assert day_of(incident[-1].time) > REPAIR


def test_a_bypass_outlasts_its_pauses_a_refit_and_a_gap_and_is_resolved_three_days_after_it_has_gone():
    settings = {"days": 18, "day": 2.3}
    assert scenario("bypass", **settings).faults[0].hours == (18, 6)
    stream = repaired("bypass", 14.25, **settings)
    tracker, (incident,) = watched(between(stream, -1, 8.4) + between(stream, 12.4))
    assert (life(incident), named(incident)) == (WHOLE_LIFE, expected("bypass", **settings))
    assert day_of(incident[-1].time) == pytest.approx(14.25 + 3, abs=0.25)
    assert tracker.monitor.learned_s > 3 * 86400


@pytest.mark.parametrize(
    ("fault", "seed", "day"), [("failing-neutral", 1, 3.3), ("failing-neutral", 1, ONSET), ("bypass", 1, 3.3)]
)
def test_synchronous_meters_name_a_neutral_fault_and_a_bypass_too(fault, seed, day):
    settings = {"kind": "means", "seed": seed, "day": day, "days": day + 4.5 if fault == "bypass" else day + 2}
    tracker, (incident, *repair) = watched(repaired(fault, day + 1.3, **settings))
    assert not tracker.monitor
    assert (life(incident), named(incident)) == (WHOLE_LIFE, expected(fault, **settings))
    assert day_of(incident[-1].time) > day + 1.3
    assert not tracker.log.open
    assert not any("located" in life(one) for one in repair)


@pytest.mark.parametrize(
    ("cause", "spoil"),
    [
        ("frozen", frozen),
        ("reversed_current", lambda *place: scaled(*place, power=-1)),
        ("unit_step", lambda *place: scaled(*place, power=1000)),
        ("unit_step", lambda *place: scaled(*place, volts=1000)),
        ("erratic", lambda *place: scaled(*place, volts=0)),
        ("erratic", lambda *place: delayed(*place, periods=4)),
    ],
    ids=["frozen", "reversed", "1000 times the power", "1000 times the voltage", "no voltage", "its clock jumps"],
)
def test_a_faulty_meter_is_set_aside_until_it_reads_true(cause, spoil):
    incidents = watched(spoil(between(snapshots(), -1, 11.5), {"h11"}, ONSET, 10))[1]
    (incident,) = (one for one in incidents if one[-1].kind == "sensor_fault")
    assert (life(incident), incident[-1].buses, incident[-1].cause) == (WHOLE_LIFE, ("h11",), cause)
    assert ONSET < day_of(incident[1].time) < ONSET + 0.5
    assert day_of(incident[2].time) > 10
    assert len(incidents) == 1


def test_a_frozen_meter_is_not_taken_for_one_on_another_phase():
    (incident,) = watched(frozen(between(snapshots(**WRONG_CLOCKS), -1, 9), {"h10"}, ONSET, 10))[1]
    assert (incident[-1].cause, incident[-1].buses) == ("frozen", ("h10",))


def test_an_outage_and_its_restoration_are_reported_at_once():
    stream = scaled(between(snapshots(), -1, 9), street := {"h11", "h9"}, ONSET, 7.8, volts=0, power=0)
    tracker, (lost,) = watched(between(stream, -1, 7.7))
    assert set(tracker.progress().without_supply) == street
    (regained,) = watched(between(stream, 7.7), tracker=tracker)[1]
    for incident, day, words in ((lost, ONSET, "lost supply"), (regained, 7.8, "regained supply")):
        assert (life(incident), named(incident)) == (WHOLE_LIFE, ("topology_change", street))
        assert day_of(incident[1].time) == pytest.approx(day, abs=0.03)
        assert words in incident[1].summary
    assert tracker.progress().without_supply == ()


@pytest.mark.parametrize("days", [0.25, 4])
def test_a_gap_in_all_readings_raises_nothing_and_a_later_fault_is_found(days):
    stream = snapshots("phase-move", day=13)
    (incident,) = watched(between(stream, -1, 5) + between(stream, 5 + days))[1]
    assert (named(incident), day_of(incident[0].time) > 13) == (expected("phase-move", day=13), True)


def test_a_meter_that_joins_is_placed_with_no_alert():
    tracker, incidents = watched(between(joining(snapshots(), "h11", 3), -1, 6))
    assert (meters_of(tracker), incidents) == (scenario().metered, [])


def test_a_meter_that_falls_silent_is_stale_and_after_a_week_has_left():
    tracker, incidents = watched(silent(silent(between(snapshots(), -1, 12), {"h11"}, 2, 3), {"h11"}, 4))
    assert [named(one) for one in incidents] == [("data_stale", {"h11"})] * 2
    assert [day_of(one[-1].time) for one in incidents] == pytest.approx([3, 11], abs=0.02)
    assert meters_of(tracker) == scenario().metered - {"h11"}


def test_a_meter_that_reports_rarely_is_not_stale():
    stream = between(snapshots(), -1, 3)
    rare = edited(stream, {"h11"}, -1, 3, lambda number, rows: np.nan if number % 16 else stream[number].values[rows])
    assert watched(rare)[1] == []


@pytest.mark.parametrize(("start", "stop", "days"), [(0.5, 0.8, 30), (3, 3.5, 1 / 8), (3, 5, 7000)])
def test_clocks_that_all_jump_ahead_and_back_are_reported_and_the_watch_goes_on(start, stop, days):
    clocks, moved = watched(stamped_ahead(between(snapshots("phase-move"), -1, 9), start, stop, days))[1]
    assert (life(clocks), clocks[-1].cause) == (WHOLE_LIFE, "clock_offset")
    assert named(moved) == expected("phase-move")


def test_an_idle_feeder_teaches_nothing_and_raises_nothing_and_is_then_learned():
    stream = snapshots(loads="idle-at-first", days=10)
    tracker, idle = watched(between(stream, -1, 7))
    assert (tracker.model.status, tracker.model.lines) == ("learning", ())
    assert idle + watched(between(stream, 7), tracker=tracker)[1] == []
    assert any(line.certain for line in tracker.model.lines)


@pytest.mark.parametrize("day", [ONSET, 15])
def test_identify_gives_the_grid_as_it_is_at_the_end(day):
    street = scenario("bad-joint", day=day)
    (fault,), model = street.faults, identify(snapshots("bad-joint", day=day), street.options)
    (service,) = (line for line in model.lines if line.to_bus == fault.bus)
    assert service.r_ohm > fault.ohms

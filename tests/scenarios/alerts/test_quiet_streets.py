"""What is unusual in a street, and yet no fault."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.core.clock import WEEK_S
from monitor.engine.checkpoint import restored, stored
from monitor.engine.states import State
from tests.support.streets import DAY_NS, ONSET, between, scaled, scenario, snapshots, snapshots_of, watched


def test_a_replaced_meter_raises_nothing_and_stays_in_use():
    tracker, incidents = watched(scaled(snapshots(), {"h11"}, ONSET, np.inf, volts=0.993))

    assert incidents == []
    assert not tracker.monitor.detector.faults.set_aside


def test_the_hours_of_a_night_are_not_taken_for_a_laboratory():
    settings = {"kind": "trailing-voltage", "days": 1}
    tracker, incidents = watched(snapshots(**settings), scenario(**settings).options)

    assert tracker.state is State.MONITORING_READINGS
    assert incidents == []


@pytest.mark.parametrize("restarts", [False, True])
def test_clocks_that_drift_apart_are_learned_again_with_a_time_base_and_stay_watched(restarts):
    settings = {"kind": "means", "days": 16, "drift_s_per_day": 6}
    stream = snapshots(**settings)
    tracker, incidents = watched(between(stream, -1, 2), scenario(**settings).options)
    assert tracker.state is State.MONITORING

    for snapshot in between(stream, 2):
        incidents += [event for event in tracker.feed(snapshot) if event.kind != "model_ready"]
        assert tracker.watching
        if restarts and tracker.job:
            tracker = restored(stored(tracker))

    assert tracker.state is State.MONITORING_READINGS
    assert all(bus.timing or bus.hidden for bus in tracker.model.buses)
    assert incidents == []


def test_clocks_that_stay_together_stay_tested_snapshot_by_snapshot_on_a_bounded_store():
    settings = {"kind": "means", "days": 40}
    tracker, incidents = watched(snapshots(**settings), scenario(**settings).options)

    assert (tracker.state, incidents) == (State.MONITORING, [])
    assert WEEK_S < tracker.time_base_check.readings.whole().span_s <= 3 * WEEK_S


def test_a_home_that_stood_empty_brings_on_a_reconstruction():
    street = scenario(days=85, seed=7, kind="wrong-clocks")
    street = replace(street, loads=replace(street.loads, empty_share=0.01))
    stream = snapshots_of(street)
    (back,) = (home.empty_days.stop for home in street.homes.values() if home.empty_days)
    tracker, _ = watched(between(stream, -1, back), street.options)
    assert tracker.monitor.refit_ns > tracker.log.now_ns + 3 * DAY_NS

    tracker, incidents = watched(between(stream, back, back + 1), tracker=tracker)

    assert tracker.monitor.refit_ns < tracker.log.now_ns + DAY_NS
    assert incidents == []

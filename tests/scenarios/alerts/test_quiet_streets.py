"""What is unusual in a street, and yet no fault."""

import numpy as np

from monitor.engine.states import State
from tests.support.streets import ONSET, between, scaled, scenario, snapshots, watched


def test_a_replaced_meter_raises_nothing_and_stays_in_use():
    tracker, incidents = watched(scaled(snapshots(), {"h11"}, ONSET, np.inf, volts=0.993))

    assert incidents == []
    assert not tracker.monitor.detector.faults.set_aside


def test_the_hours_of_a_night_are_not_taken_for_a_laboratory():
    settings = {"kind": "trailing-voltage", "days": 1}
    tracker, incidents = watched(snapshots(**settings), scenario(**settings).options)

    assert tracker.state is State.MONITORING_READINGS
    assert incidents == []


def test_clocks_that_drift_apart_are_learned_again_with_a_time_base():
    settings = {"kind": "means", "days": 16, "drift_s_per_day": 12}
    stream = snapshots(**settings)
    tracker, incidents = watched(between(stream, -1, 2), scenario(**settings).options)
    assert tracker.state is State.MONITORING

    tracker, later = watched(between(stream, 2), tracker=tracker)

    assert tracker.state is State.MONITORING_READINGS
    assert all(bus.timing or bus.hidden for bus in tracker.model.buses)
    assert incidents + later == []

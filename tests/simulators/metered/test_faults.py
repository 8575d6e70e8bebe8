from dataclasses import replace

import numpy as np
import pytest

from monitor.core.errors import InputError
from simulators import FAULTS, BadJoint, Bypass, FailingNeutral, NewFeed, PhaseMove, branches, street
from simulators.grids.zbus import impedance_matrix

STREETS = [street(kind, houses=20, days=1, metered_share=0.8) for kind in ("means", "trunk")]
each_street = pytest.mark.parametrize("quiet", STREETS, ids=["services", "trunk"])


def added_ohms(scenario):
    before, after = (impedance_matrix(scenario.feeder_at(day), scenario.points[3:]) for day in (0, 1))
    return after - before


def the_day(scenario):
    return list(scenario.states())[1]


@each_street
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_shows_from_its_minute_on_and_leaves_the_homes_readings_of_power_alone(quiet, name):
    scenario = quiet.with_fault(name, day=1 / 24)
    if name == "bypass":
        scenario = replace(scenario, faults=[replace(scenario.faults[0], hours=(0, 24))])
    (volts, va), (quiet_v, quiet_va), (expected,) = the_day(scenario), the_day(quiet), scenario.expected
    assert np.flatnonzero(np.abs(volts - quiet_v).max(axis=1) > 0.005)[0] == 60
    assert np.array_equal(va[:, 3:], quiet_va[:, 3:])
    assert expected.onset_ns - quiet.start_ns == 3600e9
    assert frozenset() < expected.buses < quiet.metered


@each_street
@pytest.mark.parametrize(("name", "kind"), [("bad-joint", "impedance_change"), ("failing-neutral", "neutral_fault")])
def test_ohms_are_added_between_all_homes_behind_the_fault_and_no_others(quiet, name, kind):
    scenario = quiet.with_fault(name, day=0.5)
    homes = scenario.faults[0].homes(quiet.feeder)
    behind = np.array([point.bus in homes for point in scenario.points[3:]])
    assert added_ohms(scenario) == pytest.approx(0.15 * np.outer(behind, behind))
    assert (scenario.expected[0].kind, scenario.expected[0].buses) == (kind, homes & quiet.metered)
    assert (len(homes) == 1) == (name == "bad-joint")


@each_street
def test_a_new_feed_keeps_the_street_together_and_changes_the_tree(quiet):
    scenario = quiet.with_fault("new-feed", day=0.5)
    before, after = (branches(scenario.feeder_at(day), quiet.metered).keys() for day in (0, 1))
    assert scenario.expected[0].buses in before & after
    assert before != after
    assert scenario.feeder_at(1).parents()[scenario.faults[0].bus] == scenario.faults[0].source


def test_a_moved_home_follows_its_new_phase():
    scenario = STREETS[0].with_fault("phase-move", day=0.5)
    (move,), (volts, _) = scenario.faults, the_day(scenario)
    home_v = volts[:, scenario.points.index((move.bus, None, None))]
    nearest = ["abc"[np.abs(volts[minute, :3] - home_v[minute]).argmin()] for minute in (719, 720)]
    assert nearest == [scenario.feeder.phases[move.bus], move.phase]


def test_the_head_meter_sees_a_bypass_in_its_hours():
    scenario = replace(STREETS[0], faults=[Bypass("h4", day=0.125, hours=(18, 6))])
    more_w = (the_day(STREETS[0])[1] - the_day(scenario)[1])[:, :3].real.sum(axis=1).reshape(24, 60).mean(axis=1)
    assert more_w == pytest.approx([0] * 3 + [3000] * 3 + [0] * 12 + [3000] * 6, rel=0.05, abs=1)
    assert scenario.expected[0].kind == "unmetered_load"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (BadJoint("j1", day=0), "no home j1"),
        (Bypass("h1", day=1), "outside the recording"),
        (FailingNeutral("sub", day=0), "no line feeds"),
        (NewFeed("j1", "j2", day=0), "cannot get a new feed"),
        (PhaseMove("h1", STREETS[0].feeder.phases["h1"], day=0), "already"),
    ],
)
def test_an_impossible_fault_is_refused(fault, cause):
    with pytest.raises(InputError, match=cause):
        replace(STREETS[0], faults=[fault])

from collections import Counter

import numpy as np
import pytest

from simulators import Branch, Feeder, Homes, Scenario, Switching, branches, low_voltage, moved, street_move


@pytest.mark.parametrize("three_phase", [False, True])
@pytest.mark.parametrize("houses", [1, 2, 25, 500])
def test_a_feeder_of_any_size_has_houses_at_its_leaves_and_keeps_its_voltage(houses, three_phase):
    feeder = low_voltage(houses, seed=houses, three_phase=three_phase)
    parents = feeder.parents()
    assert len(parents) == len(feeder.lines) == len(feeder.buses) - 1
    assert parents.keys() - parents.values() == set(feeder.customers) == {f"h{k + 1}" for k in range(houses)}
    for volts, _ in Scenario(feeder, snapshots=96, period_s=900, loads=Homes()).phasors():
        np.testing.assert_allclose(abs(volts), 230, rtol=0.1)


def test_houses_are_spread_over_the_phases_and_coupling_differs_by_cable():
    feeder = low_voltage(63, three_phase=True, three_phase_houses=3)
    assert Counter(feeder.phases.values()) == dict.fromkeys("abc", 20)
    assert np.ptp([abs(feeder.mutual[line] / ohms) for line, ohms in feeder.lines.items()]) > 0.1


def test_flats_share_a_voltage():
    feeder = low_voltage(10, flats=2)
    shared = [line for line, ohms in feeder.lines.items() if not ohms]
    ((volts, amps),) = Scenario(feeder, snapshots=5, loads=Homes()).phasors()
    assert len(shared) == 2
    for one, other in shared:
        np.testing.assert_array_equal(volts[:, feeder.column(one)], volts[:, feeder.column(other)])
    np.testing.assert_allclose(amps.sum(axis=1), 0, atol=1e-10)


def test_a_street_move_feeds_about_a_quarter_of_the_houses_another_way():
    feeder = low_voltage(60)
    move = street_move(feeder)
    assert 10 <= len(moved(feeder, move)) <= 20
    assert len(feeder.switched(move).parents()) == len(feeder.parents())


def test_the_reduced_tree_joins_lines_that_the_meters_cannot_tell_apart():
    lines = {("0", "1"): 1, ("1", "2"): 2, ("1", "3"): 4, ("3", "4"): 8, ("3", "5"): 16, ("2", "6"): 0}
    feeder = Feeder(buses=tuple("0123456"), nominal_v=230, lines=lines, peak_va=dict.fromkeys("2456", 1))
    forked = {frozenset("26"): Branch(2, 0), frozenset("4"): Branch(12, 0)}
    assert branches(feeder, "246") == forked
    assert branches(feeder, "0246") == {**forked, frozenset("246"): Branch(1, 0)}
    assert moved(feeder, Switching(opened=[("1", "3")])) == {"4", "5"}

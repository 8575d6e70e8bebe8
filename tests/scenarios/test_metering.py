"""Streets as utilities meter them, and odd but ordinary files."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.cli.inspection import inspect
from monitor.core.reading import Channel
from tests.support.branches import branches, certain_but_wrong, meters_of, resistance_errors, share_found, told
from tests.support.learning import learned, places, recorded, with_channels, with_values


def grouped_by_phase(model, feeder):
    pairs = {(bus.phase, feeder.phases[bus.id]) for bus in model.buses if bus.phase}
    return len(pairs) == len({found for found, _ in pairs}) == len({true for _, true in pairs})


@pytest.mark.parametrize("kind", ["half-metered", "half-metered-no-head"])
def test_half_of_the_homes_give_their_tree(kind):
    scenario, history = recorded(kind, houses=23, days=30, seed=348)
    model = learned(scenario, history, root=None)
    assert (model.root == "sub") == scenario.metering.head
    assert grouped_by_phase(model, scenario.feeder)  # Two of these meters have a phase to themselves.
    assert share_found(model, scenario.feeder) > 0.9
    assert sum(line.certain for line in model.lines) > len(model.lines) / 2
    assert not certain_but_wrong(model, scenario.feeder)
    assert told(model, "no meter reports")


def test_meters_on_the_trunk_are_joined_to_each_other():
    scenario, history = recorded("trunk", three_phase=False)
    model = learned(scenario, history)
    assert share_found(model, scenario.feeder) == 1
    assert not any(bus.hidden for bus in model.buses)
    assert sum(line.certain for line in model.lines) > 0.8 * len(model.lines)


@pytest.mark.parametrize("share", [1, 0.5])
def test_the_root_is_found_and_a_reversed_meter_named(share):
    scenario, history = recorded("reversed", metered_share=share)
    model = learned(scenario, history, root=None)
    (backward,) = (meter.channel.bus for meter in scenario.meters if meter.reversed)
    assert model.root == "sub"
    assert told(model, f"Check the wiring and units at {backward} (its current reads -")
    assert not certain_but_wrong(model, scenario.feeder)


@pytest.mark.parametrize("kind", ["means", "wrong-clocks"])
def test_the_order_and_the_names_of_the_buses_do_not_matter(kind):
    scenario, history = recorded(kind, seed=1)
    other = with_channels(history, np.random.default_rng(0).permutation(len(history.channels)))
    other = replace(other, channels=tuple(one._replace(bus=one.bus[::-1]) for one in other.channels))
    first, second = branches(learned(scenario, history)), branches(learned(scenario, other, root="bus"))
    second = {frozenset(bus[::-1] for bus in meters): line for meters, line in second.items()}
    assert second.keys() == first.keys()
    for meters, line in first.items():
        assert second[meters].certain == line.certain
        assert second[meters].r_ohm == pytest.approx(line.r_ohm, abs=line.r_std_ohm / 3)


def test_periods_of_15_and_30_and_60_minutes_give_one_tree():
    scenario, history = recorded()
    values = np.full_like(history.values, np.nan)
    for k, channel in enumerate(history.channels):
        count = 1 if channel.bus == "sub" else (1, 2, 4)[k % 3]
        values[count - 1 :: count, k] = history.values[:, k].reshape(-1, count, 3).mean(axis=1)
    model = learned(scenario, replace(history, values=values))
    assert told(model, "Readings come every 15 minutes to 60 minutes")
    assert not told(model, "no meter reports") + told(model, "another instant")
    assert share_found(model, scenario.feeder) == 1
    assert abs(resistance_errors(model, scenario.feeder)).max() < 3


def test_stamps_that_jitter_by_seconds_change_nothing():
    scenario, history = recorded()
    offsets_s = np.random.default_rng(0).integers(-5, 6, (*history.values.shape[:2], 1)).repeat(2, axis=2)
    model = learned(scenario, replace(history, offsets_s=offsets_s.astype("f")))
    assert (model.warnings, share_found(model, scenario.feeder)) == ((), 1)


def test_a_head_meter_may_measure_the_flow_on_its_line():
    scenario, history = recorded(three_phase=False)
    powers = np.s_[:, places(history, "sub"), 1:]
    channels = tuple(Channel("sub", None, "j1") if one.bus == "sub" else one for one in history.channels)
    model = learned(scenario, replace(with_values(history, powers, -history.values[powers]), channels=channels))
    assert (model.status, share_found(model, scenario.feeder)) == ("identified", 1)


@pytest.mark.parametrize(("absent", "stays"), [(np.s_[:850], True), (np.s_[100:], False)], ids=["joins", "leaves"])
def test_a_meter_that_is_absent_for_most_of_the_time_bends_nothing(absent, stays):
    scenario, history = recorded()
    model = learned(scenario, with_values(history, (absent, places(history, "h3"))))
    assert ("h3" in meters_of(model)) == stays
    assert share_found(model, scenario.feeder) == 1


def test_a_meter_may_be_alone_on_its_phase():
    scenario, history = recorded()
    others = [bus for bus, phase in scenario.feeder.phases.items() if phase == "c"][1:]
    model = learned(scenario, with_channels(history, places(history, *scenario.metered - set(others))))
    assert grouped_by_phase(model, scenario.feeder)
    assert share_found(model, scenario.feeder) == 1


def test_two_meters_on_different_phases_give_the_reason_for_no_model():
    scenario, history = recorded()
    homes = {phase: bus for bus, phase in scenario.feeder.phases.items()}
    model = learned(scenario, with_channels(history[:100], places(history, homes["a"], homes["b"])), root=None)
    assert (model.status, model.lines) == ("learning", ())
    assert told(model, "only between meters on the same phase")


@pytest.mark.parametrize("count", [1, 2, 5, 20])
def test_a_few_snapshots_are_too_little_data(count):
    scenario, history = recorded()
    assert told(learned(scenario, history[:count]), "Too little data")
    assert inspect("street", history[:count].snapshots(), scenario.options, {}).time_base is None


def test_without_a_head_meter_a_phase_s_place_along_the_trunk_is_no_wrong_claim():
    scenario, history = recorded(head=False)
    homes = [bus for bus, phase in scenario.feeder.phases.items() if phase != "c"]
    model = learned(scenario, with_channels(history, places(history, *homes)))
    assert grouped_by_phase(model, scenario.feeder)
    assert sum(line.certain for line in model.lines) >= len(homes) / 2
    assert not certain_but_wrong(model, scenario.feeder)

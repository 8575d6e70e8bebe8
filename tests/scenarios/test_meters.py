"""Low-voltage feeders from smart meters: what is learned, what is admitted, and which changes are told."""

import re
from dataclasses import replace

import numpy as np
import pytest

from monitor.core.reading import VM
from simulators import low_voltage, moved, street_move, with_transformer
from tests.support.branches import (
    DAY,
    branches,
    certain_but_wrong,
    metered,
    meters_of,
    resistance_errors,
    share_found,
    told,
)
from tests.support.truth import edited, learn, replay

FEEDER = low_voltage(14)


@pytest.mark.parametrize("head", [True, False], ids=["head meter", "none"])
@pytest.mark.parametrize("reactive", [True, False], ids=["q", "no q"])
def test_a_fortnight_gives_the_tree(head, reactive):
    model = learn(metered(FEEDER, 14, head=head, reactive=reactive))
    assert share_found(model, FEEDER) == 1
    assert not certain_but_wrong(model, FEEDER)
    assert (model.root == "sub") == head
    assert any(line.x_ohm is not None for line in model.lines) == reactive
    assert bool(told(model, "Without q_var")) != reactive


@pytest.mark.parametrize("devices", [{"error": 0.01}, {"step_v": 1, "head": False}], ids=str)
def test_error_bars_and_certainty_are_honest(devices):
    errors = []
    for seed in range(3):
        feeder = low_voltage(12, seed=seed)
        model = learn(metered(feeder, 5, seed=seed, **devices))
        assert not certain_but_wrong(model, feeder)
        assert not told(model, "The voltages move with")
        errors += list(resistance_errors(model, feeder))
    assert len(errors) > 30
    assert np.mean(np.abs(errors) < 2) > 0.85


def test_averaged_power_gives_no_wrong_certain_line():
    model = learn(metered(FEEDER, 7, averaged=True))
    assert share_found(model, FEEDER) > 0.9
    assert not certain_but_wrong(model, FEEDER)


def test_houses_that_export_are_no_root():
    scenario = metered(FEEDER, 14, head=False)
    model = learn(replace(scenario, loads=replace(scenario.loads, pv_share=1)))
    assert model.root not in meters_of(model)
    assert share_found(model, FEEDER) == 1


def test_coarse_steps_give_a_full_guess_and_advice():
    model = learn(metered(FEEDER, 3, step_v=1, head=False))
    assert (model.status, meters_of(model)) == ("partial", set(FEEDER.customers))
    assert not certain_but_wrong(model, FEEDER)
    for advice in ("12 days in all would halve", "steps of 1 V", "A meter at the supply", "A meter at junction-"):
        assert told(model, advice)


def test_four_times_the_data_halve_the_error_bars_as_advised():
    short, long = (branches(learn(metered(FEEDER, days, step_v=1))) for days in (4, 16))
    ratios = [long[meters].r_std_ohm / short[meters].r_std_ohm for meters in short.keys() & long.keys()]
    assert np.median(ratios) == pytest.approx(0.5, abs=0.1)


def test_vacant_houses_are_named_and_their_cables_not_made_up():
    feeder = low_voltage(14, vacant=2)
    model = learn(metered(feeder, 14))
    assert not certain_but_wrong(model, feeder)
    (advice,) = told(model, "Too little is drawn")
    for house in (house for house, peak in feeder.peak_va.items() if not peak):
        assert f" {house} " in advice
        line = branches(model).get(frozenset([house]))
        assert line is None or line.r_ohm is None


def test_meters_on_one_bus_have_no_ohms_between_them():
    feeder = low_voltage(14, flats=3)
    model = learn(metered(feeder, 14))
    assert share_found(model, feeder) == 1
    for pair in (set(line) for line, ohms in feeder.lines.items() if not ohms):
        between = [line for meters, line in branches(model).items() if len(meters & pair) == 1]
        assert all(line.r_ohm < 4 * line.r_std_ohm for line in between)


def test_a_noisy_meter_widens_only_its_own_error_bar():
    scenario, rng = metered(FEEDER, 14), np.random.default_rng(0)

    def noisy(_, values):
        values[5, VM] += rng.normal(0, 0.5)

    model = learn(edited(scenario, noisy))
    before, after = branches(learn(scenario)), branches(model)
    growth = {meters: after[meters].r_std_ohm / before[meters].r_std_ohm for meters in after.keys() & before.keys()}
    assert growth[frozenset([scenario.channels[5].bus])] > 5
    assert np.median(list(growth.values())) < 1.2
    assert not certain_but_wrong(model, FEEDER)


@pytest.mark.parametrize(("head", "house"), [(True, "h4"), (True, "h14"), (False, "h9")])
def test_an_unmetered_house_is_noticed_and_placed_and_bends_nothing(head, house):
    model = learn(metered(FEEDER, 10, head=head, unmetered=[house]))
    assert model.status == "partial"
    assert not certain_but_wrong(model, FEEDER)
    assert share_found(model, FEEDER) > 0.9
    (warning,) = told(model, "no meter reports")
    parents = FEEDER.parents()
    near = {parents[house], parents[parents[house]]}
    neighbours = [other for other in meters_of(model) - {"sub"} if near & {parents[other], parents[parents[other]]}]
    assert set(neighbours) & set(re.findall(r"h\d+", warning.partition("at or near")[2]))


@pytest.mark.parametrize("head", [True, False], ids=["head meter", "none"])
def test_a_new_house_joins_with_no_alert_and_the_earlier_data_still_count(head):
    # It is built on day 10: until then its neighbours are all there is.
    before = metered(replace(FEEDER, peak_va={**FEEDER.peak_va, "h9": 1e-9}), 10, head=head, joins={"h9": 10 * DAY})
    after = list(metered(FEEDER, 12, head=head, joins={"h9": 10 * DAY}))[10 * DAY :]
    events, model = replay([*before, *after])
    assert events == []
    assert "h9" in meters_of(model)
    assert not certain_but_wrong(model, FEEDER)
    assert service_error(model) < 0.7 * service_error(learn(after))


@pytest.mark.parametrize("head", [True, False], ids=["head meter", "none"])
def test_a_house_that_gets_a_meter_raises_no_alert(head):
    events, model = replay(metered(FEEDER, 8, head=head, joins={"h9": 5 * DAY}))
    assert events == []
    assert "h9" in meters_of(model)
    assert not certain_but_wrong(model, FEEDER)


@pytest.mark.parametrize("head", [True, False], ids=["head meter", "none"])
def test_a_meter_leaves_with_no_false_alert_and_the_earlier_data_still_count(head):
    scenario = list(metered(FEEDER, 14, head=head, leaves={"h9": 5 * DAY}))
    events, model = replay(scenario)
    assert [(event.kind, event.state, event.buses) for event in events] == [
        ("data_stale", state, ("h9",)) for state in ("detected", "resolved")
    ]
    assert "h9" not in meters_of(model)
    assert not certain_but_wrong(model, FEEDER)
    assert service_error(model) < 0.7 * service_error(learn(scenario[12 * DAY :]))


def service_error(model):
    return np.median([line.r_std_ohm for meters, line in branches(model).items() if len(meters) == 1])


@pytest.mark.parametrize("devices", [{"step_v": 1}, {"averaged": True}, {"reactive": False}], ids=str)
def test_a_quiet_feeder_raises_no_alert(devices):
    assert replay(metered(FEEDER, 10, **devices))[0] == []


@pytest.mark.parametrize(("period_s", "head"), [(900, True), (900, False), (3600, True)])
def test_a_moved_street_is_told_within_4_readings_and_named_within_48(period_s, head):
    move, onset = street_move(FEEDER), 5 * DAY + 40
    scenario = replace(metered(FEEDER, 6.5, script={onset: move}, head=head), period_s=period_s)
    events, model = replay(scenario)
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert onset <= scenario.number(events[0].time) <= onset + 4
    assert scenario.number(events[1].time) <= onset + 48
    assert set(events[1].buses) == moved(FEEDER, move)
    assert not certain_but_wrong(model, FEEDER.switched(move))


def test_a_head_meter_may_sit_before_the_transformer():
    feeder = with_transformer(replace(FEEDER, nominal_v=6350, ties={}), "j1", ratio=230 / 6350)
    feeder = replace(feeder, lines=FEEDER.lines)
    model = learn(metered(feeder, 14))
    assert share_found(model, feeder) == 1
    levels = {bus.id: bus.level_v for bus in model.buses}
    assert (levels["sub"], levels["h1"]) == pytest.approx((6350, 230), rel=0.03)
    assert abs(resistance_errors(model, feeder)).max() < 4

"""Readings held against the true state, minute by minute."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.errors import InputError
from simulators import KINDS, Metering, street
from simulators.metered.metering import REGISTER_LIMIT_WH

EXACT = street(houses=6, days=2, step_v=0, noise_v=0, voltage_error=0, power_error=0)
HOME = max(EXACT.homes.values(), key=lambda home: home.solar_w).bus
VOLTS, VA = (np.vstack(days)[:, EXACT.points.index((HOME, None, None))] for days in zip(*EXACT.states(), strict=True))
TRUE = {"vm_v": np.abs(VOLTS).astype(float), "p_w": VA.real.astype(float), "q_var": VA.imag.astype(float)}
MINUTES_S = np.arange(len(VA)) * 60 - DAY_S


def metered(meter=None, **metering):
    return replace(EXACT, metering=replace(EXACT.metering, **metering), adjustments={HOME: meter or {}})


def series(scenario, field, bus=HOME):
    stamps_ns, values = scenario.readings().series(bus, field)
    return (stamps_ns - scenario.start_ns) // SECOND_NS, values


def spot(field, times_s):
    return np.interp(times_s, MINUTES_S, TRUE[field])


def mean(values, stops_s, period_s=900):
    """By adding up single seconds."""
    seconds = np.repeat(values, 60)
    return np.array([seconds[stop - period_s : stop].mean() for stop in stops_s + DAY_S + 30])


@pytest.mark.parametrize("offset_s", [0, 7, -130, 7200, -36_000])
def test_a_mean_covers_the_interval_that_ends_at_the_stamp_less_the_clock_s_offset(offset_s):
    for field, within in (("vm_v", 1e-4), ("p_w", 0.51), ("q_var", 0.51)):
        stamps_s, values = series(metered({"clock_offset_s": offset_s}), field)
        assert stamps_s.tolist() == list(range(0, 2 * DAY_S, 900))
        assert values == pytest.approx(mean(TRUE[field], stamps_s - offset_s), abs=within)


def test_spot_values_at_a_meter_s_own_instant_with_a_drifting_clock_and_a_trailing_voltage():
    scenario = metered(voltage="spot", power="spot", own_instant=True, drift_s_per_day=100, voltage_lag_s=20)
    meter, (stamps_s, volts), (_, watts) = scenario.meter(HOME), series(scenario, "vm_v"), series(scenario, "p_w")
    true_s = stamps_s - meter.clock_offset_at(stamps_s - meter.clock_offset_at(stamps_s))
    assert set(stamps_s % 900) == {meter.instant_s}
    assert len({meter.instant_s for meter in scenario.meters}) == 7
    assert abs(true_s[-1] - stamps_s[-1]) > 5
    assert volts == pytest.approx(spot("vm_v", true_s - 20), abs=1e-3)
    assert watts == pytest.approx(spot("p_w", true_s), abs=0.6)


@pytest.mark.parametrize(("stamped", "voltage_shift_s"), [("power", 0), ("all", 900)])
def test_stamps_at_the_interval_s_start(stamped, voltage_shift_s):
    scenario = metered(power="energy", start_stamped_share=1, start_stamped=stamped)
    stamps_s, energy_wh = series(scenario, "energy_wh")
    assert energy_wh == pytest.approx(mean(TRUE["p_w"], stamps_s + 900) / 4, abs=1)
    assert series(scenario, "vm_v")[1] == pytest.approx(mean(TRUE["vm_v"], stamps_s + voltage_shift_s), abs=1e-4)
    assert not scenario.meter("sub").power_stamped_at_start


def test_import_and_export_are_counted_apart_within_an_interval():
    scenario = metered(power="energy", import_export=True)
    (stamps_s, drawn), (_, fed) = series(scenario, "energy_import_wh"), series(scenario, "energy_export_wh")
    assert drawn == pytest.approx(mean(np.maximum(TRUE["p_w"], 0), stamps_s) / 4, abs=1)
    assert fed == pytest.approx(mean(np.maximum(-TRUE["p_w"], 0), stamps_s) / 4, abs=1)
    assert ((drawn > 0) & (fed > 0)).any()


def test_a_register_adds_up_the_energy_until_it_is_reset_or_its_meter_replaced():
    meter = {"reset_s": 50_000, "replaced_s": 100_000, "new_power_gain": 1.1, "new_voltage_gain": 1.1}
    scenario = metered(meter, power="register")
    stamps_s, register_wh = series(scenario, "register_wh")
    energy_wh = mean(TRUE["p_w"], stamps_s) / 4 * np.where(stamps_s > 100_000, 1.1, 1)
    reset, replaced = 1 + np.flatnonzero(np.abs(np.diff(register_wh) - energy_wh[1:]) > 1)
    assert stamps_s[[reset, replaced]].tolist() == [50_400, 100_800]
    assert register_wh[0] == pytest.approx(scenario.meter(HOME).register_start_wh, abs=1)
    assert register_wh[reset] == pytest.approx(mean(TRUE["p_w"], stamps_s[[reset]], 400)[0] / 9, abs=1)
    assert register_wh[replaced] == pytest.approx(scenario.meter(HOME).new_register_wh, abs=2000)
    assert series(scenario, "vm_v")[1][replaced:].min() > 245


def test_the_registers_that_are_said_to_roll_over_do():
    scenario = metered(power="register", rollover_share=0.5)
    falls = {bus: np.diff(series(scenario, "register_wh", bus)[1]).min() for bus in scenario.homes}
    rolled = {bus for bus, fall in falls.items() if fall < -0.99 * REGISTER_LIMIT_WH}
    assert rolled == {meter.channel.bus for meter in scenario.meters if meter.rolls_over}
    assert len(rolled) == 3


def test_gains_a_reversed_meter_noise_and_rounding():
    scenario = metered({"reversed": True}, voltage_error=0.01, power_error=0.05, noise_v=0.1)
    meter, (stamps_s, watts) = scenario.meter(HOME), series(scenario, "p_w")
    assert watts == pytest.approx(-meter.power_gain * mean(TRUE["p_w"], stamps_s), abs=0.51)
    errors = series(scenario, "vm_v")[1] - meter.voltage_gain * mean(TRUE["vm_v"], stamps_s)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(meter.noise_v, rel=0.2)
    assert set(series(metered(step_v=0.5), "vm_v")[1] % 1) == {0, 0.5}


@pytest.mark.parametrize(("rows", "an_hour"), [("together", 8), ("voltage-apart", 10), ("fields-apart", 14)])
def test_fields_at_different_periods_and_in_separate_rows(rows, an_hour):
    scenario = metered(voltage_period_s=600, rows=rows)
    readings, (stamps_s, volts) = scenario.readings(), series(scenario, "vm_v")
    assert len(readings.values) == an_hour * 48 * 9
    assert (np.diff(readings.time_ns) >= 0).all()
    assert volts == pytest.approx(mean(TRUE["vm_v"], stamps_s, 600), abs=1e-4)


def test_lost_rows_and_unmetered_homes():
    assert len(metered(lost=0.2).readings().values) == pytest.approx(0.8 * 192 * 9, rel=0.05)
    half = street("half-metered-no-head", houses=10, days=1)
    assert {channel.bus for channel in half.readings().channels} == half.metered < set(half.homes)
    assert (len(half.metered), half.options.root, EXACT.options.root) == (5, None, "sub")


def test_wrong_clocks_are_drawn_for_homes_alone():
    scenario = street("wrong-clocks", houses=60, days=1)
    offsets_s = np.abs([meter.clock_offset_s for meter in scenario.meters])
    assert (offsets_s[:3].max(), (offsets_s > 3000).sum(), (offsets_s <= 120).sum()) == (0, 3, 60)
    assert sum(meter.power_stamped_at_start for meter in scenario.meters) == 20


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_fills_its_fields_and_repeats_itself(kind):
    scenario = street(kind, houses=5, days=0.5)
    first, second = scenario.readings(), scenario.readings()
    assert np.array_equal(first.values, second.values, equal_nan=True)
    assert not np.isnan(first.values).all(axis=0).any()
    assert not np.isnan(first.values).all(axis=1).any()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Metering(period_s=7), "divides a day"),
        (lambda: Metering(lost=2), "between 0 and 1"),
        (lambda: Metering(import_export=True), "import and export"),
        (lambda: Metering(reset_share=0.1), "only registers"),
        (lambda: metered({"clock_offset_s": DAY_S}), "under a day"),
        (lambda: replace(EXACT, adjustments={"j1": {}}), "j1 has no meter"),
        (lambda: street("weekly"), "none of means"),
    ],
)
def test_impossible_metering_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()

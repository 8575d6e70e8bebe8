from dataclasses import replace

import numpy as np
import pytest

from monitor.core.clock import SECOND_NS
from simulators import HomeLoads, StreetScenario, Supply, low_voltage, street
from simulators.wander import Wander

FEEDER = low_voltage(20, vacant=1)


def drawn(days, step_s=300, **loads):
    """The scenario, and its volt-amperes by day, step and home."""
    scenario = StreetScenario(FEEDER, days=days, step_s=step_s, loads=HomeLoads(**loads))
    return scenario, np.array([va[:, 1:] for _, va in scenario.states()])[1:-1]


def test_loads_move_within_a_minute_share_an_evening_peak_and_vary_in_power_factor():
    _, va = drawn(4, step_s=20, solar_share=0, car_share=0)
    assert 250 < va.real.mean() < 700
    assert (np.ptp(va.real.reshape(4, -1, 3, 20), axis=2) > 1000).sum() > 200
    by_hour = va.real.reshape(4, 24, -1).mean(axis=(0, 2))
    assert by_hour[18:21].mean() > 2.5 * by_hour[2:5].mean()
    assert abs(np.corrcoef(va.real.ravel(), va.imag.ravel())[0, 1]) < 0.6


def test_solar_roofs_share_one_sky_and_a_vacant_house_draws_nothing():
    scenario, va = drawn(6)
    solar_w = np.array([home.solar_w for home in scenario.homes.values()])
    sun_w = (drawn(6, solar_share=0)[1] - va).real
    assert not sun_w[..., solar_w == 0].any()
    assert not sun_w[:, :60].any()
    assert np.corrcoef(sun_w[:, 132:156, solar_w > 0].reshape(6 * 24, -1).T).min() > 0.9
    assert [not va[..., place].any() for place in range(20)] == [not home.size for home in scenario.homes.values()]


def test_the_rhythm_follows_the_time_of_day_whenever_the_recording_starts():
    scenario, va = drawn(2)
    later = replace(scenario, start_ns=scenario.start_ns + 6 * 3600 * SECOND_NS)
    assert np.array_equal(list(later.states())[1][1][:, 1:], va.reshape(-1, 20)[72 : 72 + 288])


def test_load_grows_with_the_season():
    _, va = drawn(20, step_s=1200, solar_share=0, car_share=0, seasonal_ratio=4, season_days=20)
    assert va[-4:].real.mean() > 1.6 * va[:4].real.mean()


def test_cars_appear_and_a_house_stands_empty():
    scenario, va = drawn(16, step_s=600, solar_share=0, car_share=0, new_car_share=0.2)
    charging_w = (va - drawn(16, step_s=600, solar_share=0, car_share=0)[1]).real.max(axis=1)
    for place, home in enumerate(scenario.homes.values()):
        days = np.flatnonzero(charging_w[:, place])
        assert home.car_from_day <= days[0] if len(days) else home.car_from_day == np.inf
    assert charging_w.max() == 7000
    scenario, va = drawn(9, solar_share=0, empty_share=0.05)
    ((place, home),) = [(place, home) for place, home in enumerate(scenario.homes.values()) if home.empty_days]
    assert va[home.empty_days[1:], :, place].real.max() < 400 < va[-1, :, place].real.max()


def test_a_feeder_stands_idle_at_first():
    idle, busy = np.split(drawn(2, idle_days=1.5)[1].reshape(-1, 20), [432])
    assert not idle.any()
    assert busy.any(axis=1).all()


def test_the_mains_of_a_long_three_phase_street_keep_its_voltage_within_a_tenth():
    lowest_v = [min(np.abs(volts).min() for volts, _ in street(seed=seed, days=1).states()) for seed in (18, 20, 22)]
    assert min(lowest_v) > 207


def test_the_supply_steps_by_one_tap():
    days = Supply(wander=0).days(FEEDER, 60, np.random.default_rng(0))
    steps = np.abs(np.diff(np.vstack([next(days) for _ in range(10)])[:, 0].real)) / 230
    assert steps[steps > 0] == pytest.approx(0.0125)
    assert 50 < (steps > 0).sum() < 110


def test_a_wander_without_a_loop_is_the_same():
    one, other = (Wander(2, 900, 60, np.random.default_rng(0)) for _ in range(2))
    assert np.vstack([one.take_at_once(1440), one.take_at_once(5)]) == pytest.approx(other.take(1445), abs=1e-9)

"""Energies and registers, from readings to the powers in snapshots."""

import random

import numpy as np
import pytest

from monitor.core.reading import P, Q
from tests.support.metering import aligned, reading, stamped

QUARTERS = range(0, 600, 15)


def powers(readings, **options):
    """Meter m's watts by minute, beside two meters that report a voltage every five, and the rejections."""
    last = round((max(readings).time_ns - min(readings).time_ns) / 6e10)
    others = [reading(minute, bus, vm_v=230) for minute in range(0, last + 1, 5) for bus in "ab"]
    snapshots, reasons, _ = aligned(sorted(others + readings, key=lambda one: one.time_ns), in_order=True, **options)
    assert all(one.values.shape[1] == 6 for one in snapshots)
    return {minute: round(watts, 3) for (_, minute), watts in stamped(snapshots, P).items()}, reasons


def register(values, name="register_wh"):
    return powers([reading(minute, "m", **{name: value}) for minute, value in zip(QUARTERS, values, strict=True)])


def steady(watts, minutes, without=()):
    return {minute: watts for minute in minutes if minute not in without}


def test_an_energy_is_the_mean_power_of_its_interval_even_after_lost_readings():
    minutes = [minute for minute in QUARTERS if minute not in (15, 150, 300, 315, 330)]
    assert powers([reading(minute, "m", energy_wh=250) for minute in minutes]) == (steady(1000, minutes), {})


def test_jittered_stamps_change_neither_an_energys_interval_nor_a_registers_power():
    rng = random.Random(0)
    minutes = [minute + rng.randrange(60) / 60 for minute in QUARTERS]
    found, reasons = powers([reading(minute, "m", energy_wh=250) for minute in minutes])
    assert (list(found.values()), reasons) == ([1000] * 40, {})
    found, reasons = powers([reading(minute, "m", register_wh=100 * minute) for minute in minutes])
    assert (list(found.values()), reasons) == ([6000] * 39, {})


@pytest.mark.parametrize("kind", ["energy_wh", "register_wh"])
@pytest.mark.parametrize(("period", "lost"), [(5, 1), (10, 1), (20, 1), (30, 4), (60, 4)])
def test_a_reprogrammed_meter_is_followed(kind, period, lost):
    minutes = [*range(0, 301, 15), *range(300 + period, 1500, period)]
    energies = np.diff(minutes, prepend=-15) * 10
    values = energies if kind == "energy_wh" else energies.cumsum()
    found, reasons = powers([reading(at, "m", **{kind: value}) for at, value in zip(minutes, values, strict=True)])
    if kind == "energy_wh" and period >= 30:  # Nothing tells the first long interval from a lost reading.
        del found[300 + period]
    assert set(found.values()) == {600}
    assert len(found) >= len(minutes) - lost - 1
    assert reasons.keys() <= {"no_interval"}


def test_a_meter_that_reports_more_often_than_the_tick_gets_no_wrong_power():
    readings = [reading(minute, "m", energy_wh=10) for minute in range(300)]
    found, reasons = powers(readings, period_s=300)
    assert (set(found.values()), len(found), reasons.keys()) == ({600}, 61, {"repeated"})


def test_a_gap_in_a_register_gives_no_power():
    readings = [reading(minute, "m", register_wh=minute**2) for minute in QUARTERS if minute not in (150, 300, 315)]
    expected = {minute: 60 * (2 * minute - 15) for minute in QUARTERS[1:] if minute not in (150, 165, 300, 315, 330)}
    assert powers(readings) == (expected, {"no_interval": 2})


@pytest.mark.parametrize("modulus", [10**5, 10**6, 10**9, 2**16, 2**32, 1000 * 2**16])
@pytest.mark.parametrize(("name", "step"), [("register_import_wh", 300), ("register_wh", 300), ("register_wh", -300)])
def test_a_register_rolls_over(modulus, name, step):
    values = (np.arange(40) - 20.5) * step % modulus
    assert register(values, name) == (steady(4 * step, QUARTERS[1:]), {})


@pytest.mark.parametrize("name", ["register_wh", "register_import_wh"])
@pytest.mark.parametrize(("before", "after"), [(4e6, 0), (9e3, 0), (4e6, 3.2e6), (4e6, 7e6), (9.9e5, 0)])
def test_a_reset_or_a_new_meter_costs_one_interval(name, before, after):
    values = np.r_[before + 300 * np.arange(20), after + 300 * np.arange(20)]
    assert register(values, name) == (steady(1200, QUARTERS[1:], [300]), {"register_jump": 1})


def test_one_garbled_value_costs_two_intervals():
    values = np.where(np.arange(40) == 20, 2**32 - 1, 5e6 + 300 * np.arange(40))
    assert register(values) == (steady(1200, QUARTERS[1:], [300, 315]), {"register_jump": 2})


def test_a_net_register_may_fall_and_an_idle_home_may_start_to_charge():
    watts = [20] * 10 + [-4000] * 10 + [22_000] * 19
    assert register(np.r_[0, np.cumsum(watts) / 4] + 2000) == (dict(zip(QUARTERS[1:], watts, strict=True)), {})


def test_a_large_load_is_believed_from_the_start_or_once_it_lasts():
    assert register(5e5 * np.arange(40)) == (steady(2e6, QUARTERS[1:]), {})
    found, reasons = register(1e7 + 5e5 * np.arange(-19, 21).clip(0))
    assert (found[285], 300 in found, found[315], reasons) == (0, False, 2e6, {"register_jump": 1})


@pytest.mark.parametrize("kind", ["energy", "register"])
def test_import_and_export_may_come_apart_and_need_each_other(kind):
    readings = [
        reading(minute, "m", **{f"{kind}_{way}_{unit}": step * (minute / 15 if kind == "register" else 1)})
        for minute in QUARTERS
        for way, unit, step in [("import", "wh", 100), ("export", "wh", 400), ("import", "varh", 50)]
        if (minute, way) != (300, "export")
    ]
    without = [0, 300, 315] if kind == "register" else [300]
    assert powers(readings)[0] == steady(-1200, QUARTERS, without)
    assert {one.values[0, Q] for one in aligned(readings)[0]} == {200}


def test_import_and_export_of_different_periods_give_no_power():
    readings = [reading(minute, "m", energy_import_wh=100) for minute in QUARTERS]
    readings += [reading(minute, "m", energy_export_wh=100) for minute in QUARTERS[::4]]
    assert [minute for minute in powers(readings)[0] if minute > 0] == []


def test_a_measured_power_is_not_patched_with_energy_until_it_has_stopped():
    readings = [
        reading(minute, "m", register_wh=25 * minute, **{"p_w": 700} if minute < 300 and minute != 150 else {})
        for minute in QUARTERS
    ]
    assert powers(readings) == (steady(700, range(0, 300, 15), [150]) | steady(1500, range(450, 600, 15)), {})


def test_repeated_and_overtaken_readings_change_nothing():
    readings = [reading(minute, bus, vm_v=230, register_wh=minute**2) for minute in QUARTERS for bus in "abm"]
    expected = stamped(aligned(readings)[0], P)
    readings[62], readings[65] = readings[65], readings[62]
    readings.insert(80, readings[77])
    snapshots, reasons, _ = aligned(readings)
    assert (stamped(snapshots, P), reasons, len(expected)) == (expected, {"repeated": 1}, 3 * 39)

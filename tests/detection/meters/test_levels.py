from dataclasses import replace

import numpy as np
import pytest

from tests.support.watches import HOME, alert_limit, culprits, edited, history, watch_after


def shift_after(readings, hours):
    watch = watch_after(readings, hours)
    shift, metering = watch.shift(alert_limit(watch)), watch.model.metering
    return shift and (shift.cause, metering.buses[metering.meter_bus[shift.meter]], shift.size)


@pytest.mark.parametrize("hours", range(0, 40, 8))
def test_a_quiet_street_shows_no_shift_and_no_joint(hours):
    watch = watch_after(history(), hours)

    assert watch.shift(alert_limit(watch)) is None
    assert not watch.shows_joint(alert_limit(watch))


def test_a_bypass_is_placed_with_its_current():
    (bus,) = culprits("bypass")

    assert shift_after(history("bypass"), 10) == ("load", bus, pytest.approx(3000 / 230, rel=0.15))


def test_a_load_of_a_few_hours_is_no_bypass():
    assert shift_after(history("bypass"), 4) is None


def test_a_voltage_that_is_read_too_high_is_told_from_a_load():
    readings = edited(HOME, lambda values: values * [1.02, 1, 1])

    assert shift_after(readings, 10) == ("voltage", HOME, pytest.approx(4.6, rel=0.1))


def test_a_step_within_the_accuracy_class_is_a_replaced_meter():
    assert shift_after(edited(HOME, lambda values: values * [0.993, 1, 1]), 10)[:2] == ("replaced", HOME)


def test_a_small_step_in_a_voltage_is_a_replaced_meter():
    readings = edited(HOME, lambda values: values * [1.002, 1, 1])

    assert shift_after(readings, 10) == ("replaced", HOME, pytest.approx(0.002 * 235, rel=0.2))


def test_a_bad_joint_is_no_fault_of_its_meter():
    watch = watch_after(history("bad-joint"), 18)

    assert watch.shows_joint(alert_limit(watch))
    assert watch.shift(alert_limit(watch)) is None


def test_a_replaced_meter_is_no_bad_joint():
    watch = watch_after(edited(HOME, lambda values: values * [0.993, 1, 1]), 18)

    assert not watch.shows_joint(alert_limit(watch))


def test_a_meter_that_was_replaced_before_its_load_stood_still_is_no_bad_joint():
    watch = watch_after(history(), 18)
    metering, rows = watch.model.metering, np.tile(watch.model.means, (2 * watch.levels.rows, 1))
    meter, current = metering.columns_of(HOME)[:2]
    rows[watch.levels.rows :, current] += 8
    rows -= (rows - watch.model.means) @ (
        np.linalg.pinv(watch.model.mapping * ~metering.load_columns) @ watch.model.mapping
    ).T
    joint, replaced = rows.copy(), rows.copy()
    joint[watch.levels.rows :, meter] -= 0.8
    replaced[:, meter] -= 0.8

    assert [replace(watch, rows=one).shows_joint(alert_limit(watch)) for one in (joint, replaced)] == [True, False]

"""Histories, and the common intervals that their readings are brought to."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.core.clock import SECOND_NS
from monitor.core.reading import Channel
from monitor.measurement.timing.history import History
from monitor.measurement.timing.rows import ABSENT_ROWS, absences
from monitor.measurement.timing.timebase import POWER, VOLTAGE, TimeBase
from tests.support.learning import with_channels, with_values
from tests.support.metering import START

VALUES = (np.random.default_rng(0).normal(size=(48, 3, 3)) + np.array([230, 500, 100])).astype("f")
HISTORY = History(tuple(map(Channel, "xyz")), START + 900 * SECOND_NS * np.arange(48), VALUES)


def test_synchronous_readings_are_their_own_intervals():
    time_base = TimeBase.as_stamped(HISTORY)
    intervals = time_base.intervals(HISTORY)
    assert time_base.synchronous
    assert not time_base.interpolated.any()
    assert intervals.ends_s == pytest.approx(HISTORY.times_ns / SECOND_NS, abs=1e-3)
    assert intervals.values == pytest.approx(VALUES)


def test_a_shift_makes_a_reading_stand_for_a_later_interval():
    shifts_s = np.zeros((2, 3))
    shifts_s[POWER, 1] = 900
    time_base = TimeBase.as_stamped(HISTORY).shifted(shifts_s)
    intervals = time_base.intervals(HISTORY)
    assert not time_base.synchronous
    assert intervals.values[1:, 1, 1:] == pytest.approx(VALUES[:-1, 1, 1:])
    assert intervals.values[:, 1, 0] == pytest.approx(VALUES[:, 1, 0])
    assert np.argwhere(intervals.missing).tolist() == [[0, 1, POWER]]


def test_voltages_and_powers_of_different_periods_meet_in_the_longer():
    history = with_values(HISTORY, np.s_[::2, :, 1:])
    time_base = TimeBase.as_stamped(history)
    assert (time_base.period_s, *time_base.periods_s[:, 0]) == (1800, 900, 1800)


def test_a_meter_s_own_instant_is_found_from_its_stamps():
    offsets_s = np.zeros((48, 3, 2), "f")
    offsets_s[:, 0] = 225
    time_base = TimeBase.as_stamped(replace(HISTORY, offsets_s=offsets_s))
    assert time_base.fractions == pytest.approx([0.25, 0, 0])
    assert time_base.interpolated == pytest.approx([0.25, 0, 0])


def test_earlier_clocks_carry_over_with_their_drift_and_a_new_channel_has_none():
    earlier = replace(TimeBase.as_stamped(with_channels(HISTORY[:8], [0, 1])), drifts=np.array([0, 1e-3]))
    later = TimeBase.as_stamped(HISTORY).following(earlier)
    assert later.shifts_s[VOLTAGE] == pytest.approx([0, 1e-3 * (later.origin_s - earlier.origin_s), 0])
    assert later.origin_s > earlier.origin_s


@pytest.mark.parametrize("volts", [0, 100])
def test_a_voltage_without_supply_or_in_a_sag_is_no_reading(volts):
    assert with_values(HISTORY, np.s_[5, 2, 0], volts).voltage.counts.tolist() == [48, 48, 47]


def test_a_history_survives_snapshots_and_joining():
    joined = History.joined([with_channels(HISTORY[:10], [0, 1]), History.of(list(HISTORY[10:].snapshots()))])
    np.testing.assert_array_equal(joined.values, with_values(HISTORY, np.s_[:10, 2]).values)
    np.testing.assert_array_equal(joined.times_ns, HISTORY.times_ns)


def test_only_a_long_run_of_losses_is_an_absence():
    missing = np.zeros((20, 2))
    missing[3 : 3 + ABSENT_ROWS, 0] = missing[3 : 2 + ABSENT_ROWS, 1] = 1
    assert absences(missing).sum(axis=0).tolist() == [ABSENT_ROWS, 0]

import numpy as np
import pytest

from monitor.estimation.bad_data import clean, stationary_count, without_steps
from monitor.estimation.regression import solve
from simulators import RegulatorTap, Scenario
from tests.estimation.test_regression import FEEDER, rows_of


def test_cleaning_restores_lost_and_wild_readings_with_no_model():
    metering, rows = rows_of(Scenario(FEEDER, snapshots=90))
    spoiled, lost = rows.copy(), np.random.default_rng(0).random((90, 12)) < 0.03
    spoiled[np.c_[lost, lost]] = np.nan
    spoiled[10, 3] *= 1.02
    spoiled[50, 12 + 7] *= 1000
    error = abs(clean(metering, spoiled).rows - rows)
    assert error[:, :12].max() < 5e-4 * metering.volts  # the spike was forty times that
    assert error[50, 12 + 7] < 0.2 * abs(rows[50, 12 + 7])  # as near as the voltages can tell


@pytest.mark.parametrize(("at", "count"), [(None, 90), (10, 0), (45, 45), (80, 45)])
def test_a_change_amid_the_rows_shows(at, count):
    script = {at: FEEDER.transfers()[0]} if at else {}
    assert stationary_count(*rows_of(Scenario(FEEDER, snapshots=90, script=script))) == count


def test_a_regulator_s_steps_are_taken_out():
    taps = [RegulatorTap("3", 1.00625, start=start, stop=start + 20) for start in (20, 70)]
    metering, rows = rows_of(Scenario(FEEDER, snapshots=120, episodes=taps))
    before, after = (
        solve(metering, x, 120).noise.variance[:12].max() for x in (rows, without_steps(metering, rows, 1))
    )
    assert after < before / 100

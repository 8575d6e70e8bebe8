import numpy as np
import pytest

from monitor.core.options import Options
from monitor.estimation.bad_data import clean, stationary_count
from monitor.estimation.moments import Moments
from monitor.estimation.regression import regress
from monitor.measurement.inference import infer_measurement_model
from simulators import Pmus, Scenario, radial

FEEDER = radial(12)


def rows_of(scenario):
    snapshots = list(scenario)
    metering = infer_measurement_model(snapshots, Options())
    return metering, np.array([metering.row(snapshot.values) for snapshot in snapshots])


def test_each_voltage_gets_its_own_noise_level():
    metering, rows = rows_of(Scenario(FEEDER, snapshots=2000))
    rows[:, 5] += 1e-4 * metering.volts * (np.random.default_rng(0).standard_normal((2000, 2)) @ [1, 1j])
    noise = regress(metering, Moments.of(metering.centred(rows))).noise
    relative = np.sqrt(noise.variance[:12]) / metering.volts
    assert relative[5] == pytest.approx(1e-4, rel=0.1)
    np.testing.assert_allclose(np.delete(relative, 5), 1e-5, rtol=0.1)
    assert noise.rho == 0


def test_the_memory_of_the_noise_is_found():
    metering, rows = rows_of(Scenario(FEEDER, snapshots=2000, period_s=1, devices=Pmus(correlation_s=5)))
    assert regress(metering, Moments.of(metering.centred(rows))).noise.rho == pytest.approx(np.exp(-0.2), abs=0.03)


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

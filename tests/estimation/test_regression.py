from dataclasses import replace

import numpy as np
import pytest

from monitor.core.options import Options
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


@pytest.mark.parametrize(("share", "unmetered"), [(0, False), (0.002, True), (0.1, True)])
def test_unmetered_load_is_found_however_small(share, unmetered):
    feeder = replace(FEEDER, peak_va={**FEEDER.peak_va, "11": share * sum(FEEDER.peak_va.values())})
    metering, rows = rows_of(Scenario(feeder, snapshots=1000, devices=Pmus(at=FEEDER.buses[:11])))
    assert regress(metering, Moments.of(metering.centred(rows))).has_unmetered_load == unmetered


def test_a_noisy_head_meter_is_no_unmetered_load():
    metering, rows = rows_of(Scenario(FEEDER, snapshots=1000))
    rows[:, metering.head_columns] *= 1 + 0.01 * np.random.default_rng(0).standard_normal((1000, 1))
    assert not regress(metering, Moments.of(metering.centred(rows))).has_unmetered_load

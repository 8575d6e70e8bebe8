import numpy as np
import pytest

from monitor.estimation.moments import Moments
from monitor.estimation.parameters.calibration import scale_std
from monitor.estimation.parameters.wls import fit_lines
from monitor.estimation.regression import regress
from monitor.topology.weighted_data import WeightedData
from tests.support.estimators import FEEDER, usual

OHMS = np.array([list(FEEDER.lines.values())])


def calibrated(errors=1, recorded=None):
    metering = usual().metering
    moments = Moments.of(metering.centred(usual().rows * errors))
    data = WeightedData.of(regress(metering, moments), metering.uncentred(moments.rows()), moments.count)
    return data.calibrated(fit_lines(data.problem, usual().true_graph), recorded)[1]


def test_the_instruments_gains_are_found_but_for_their_mean():
    errors = 1 + np.random.default_rng(0).normal(0, 0.003, (2, 8))
    network = calibrated(errors.ravel())
    true = network.gains.reshape(2, 8) * errors
    np.testing.assert_allclose(true / true.mean(axis=1, keepdims=True), 1, atol=5e-4)
    assert scale_std(network) == pytest.approx(errors.std() * np.sqrt(2 / 8), rel=0.7)


def test_perfect_instruments_are_taken_as_such():
    assert scale_std(calibrated()) < 1e-5


@pytest.mark.parametrize(("factor", "held"), [(1, True), (2, False)])
def test_a_recorded_impedance_stands_unless_the_readings_dispute_it(factor, held):
    recorded = np.where(np.arange(7) == 2, factor * OHMS, np.nan)
    found = calibrated(recorded=recorded).ohms[0, 2]
    assert (abs(found / recorded[0, 2] - 1) < 1e-5) == held
    assert found == pytest.approx(OHMS[0, 2], rel=0.01)

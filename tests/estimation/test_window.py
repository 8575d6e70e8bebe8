import numpy as np
import pytest

from monitor.core.options import Options
from monitor.estimation.moments import Moments, RollingCovariance
from monitor.estimation.regression import regress
from monitor.estimation.window import CarriedMoments, Window, window_length
from monitor.measurement.inference import infer_measurement_model
from tests.support.estimators import usual
from tests.support.truth import only


@pytest.mark.parametrize(("period_s", "length"), [(0.02, 4_320_000), (60, 20_000), (3600, 8766)])
def test_a_window_spans_between_a_day_and_a_year(period_s, length):
    assert window_length(period_s) == pytest.approx(length)


def test_a_restart_drops_the_rows_and_remembers_how_many_there_were():
    window = Window(usual().metering, RollingCovariance(1000))
    for checked in usual().checked(usual().later(70)):
        window.add(checked.imputed)
    assert window.moments().count == 70
    window.restart()
    assert (window.count, window.count_before_change, window.length) == (0, 70, 1000)


def test_moments_carried_to_the_same_meters_in_another_order_give_the_same_regression():
    snapshots = list(only(usual().snapshots, "07654321"))
    new = infer_measurement_model(snapshots, Options())
    direct = Moments.of(new.centred(np.array([new.row(snapshot.values) for snapshot in snapshots])))
    carried = CarriedMoments(usual().metering, usual().moments).remapped(new, direct)
    np.testing.assert_allclose(regress(new, carried).slopes, regress(new, direct).slopes, atol=1e-5)


def test_too_few_new_rows_carry_nothing_over():
    few = Moments.of(usual().metering.centred(usual().rows[:5]))
    assert CarriedMoments(usual().metering, usual().moments).remapped(usual().metering, few) is None

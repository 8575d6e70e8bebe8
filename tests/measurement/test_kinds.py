"""One set of checks for every kind of measurement, and what each has of its own."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import Channel
from monitor.ingest.python_input import snapshots_of
from monitor.measurement.angle import AngleModel
from monitor.measurement.channels import ChannelMap
from monitor.measurement.inference import infer_measurement_model
from monitor.measurement.levels import level_ratios
from monitor.measurement.magnitude import MagnitudeModel
from monitor.measurement.phasor import PhasorModel
from monitor.network.graph import Graph
from tests.scenarios.test_methods import ANGLES, BUSES, ENDS, METERS, OHMS, PMUS, VOLTS, measured

KINDS = {PhasorModel: PMUS, MagnitudeModel: METERS, AngleModel: ANGLES}
every_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.kind)


def inferred(kind):
    snapshots = snapshots_of(BUSES, measured(KINDS[kind], 30), None, lambda _: None)
    metering = infer_measurement_model(snapshots, Options(root="sub", nominal_v=VOLTS))
    return metering, np.array([metering.row(snapshot.values) for snapshot in snapshots])


@every_kind
def test_the_fields_decide_the_kind_and_its_rows_obey_the_one_equation(kind):
    metering, rows = inferred(kind)
    factors = Graph(len(BUSES), 0, np.array(ENDS)).distribution_factors(OHMS)
    impedance = (factors * metering.as_values(OHMS.real, OHMS.imag)[:, None]) @ factors.T
    predicted = (metering.current_regressors(rows[:, metering.meters :]) @ impedance).sum(axis=(0, 1))
    drops = rows[:, :1] - rows[:, : metering.meters]
    assert type(metering) is kind
    np.testing.assert_allclose(predicted, drops, atol=(1e-4 if kind.exact else 1e-2) * abs(drops).max())


@every_kind
def test_ohms_come_back_from_a_fit_s_values_as_far_as_the_kind_gives_them(kind):
    metering = inferred(kind)[0]
    r, x, *mutual = metering.as_ohms(metering.as_values(OHMS.real, OHMS.imag))
    np.testing.assert_array_equal(x, OHMS.imag)
    np.testing.assert_array_equal(r, OHMS.real * (np.nan if kind is AngleModel else 1))
    assert np.isnan(mutual).all()


@every_kind
def test_centring_can_be_undone_and_a_lost_channel_spoils_only_its_own_columns(kind):
    metering, rows = inferred(kind)
    np.testing.assert_allclose(metering.uncentred(metering.centred(rows)), rows)
    values = snapshots_of(BUSES, measured(KINDS[kind], 30), None, lambda _: None)[0].values.copy()
    values[3] = np.nan
    assert np.flatnonzero(np.isnan(metering.row(values))).tolist() == metering.columns_of(BUSES[3]).tolist()


def test_rows_of_angles_follow_the_nominal_voltage():
    old = inferred(AngleModel)[0]
    assert replace(old, volts=2 * VOLTS).rescaling(old, np.ones(3)).tolist() == [2, 2, 2]


def test_a_bus_with_no_current_of_its_own_draws_the_sum_of_its_lines_flows():
    channels = [Channel("a", to="b"), Channel("b", to="c"), Channel("c")]
    found = ChannelMap.of(channels, np.ones(3, bool), np.ones(3, bool))
    assert dict(zip((bus for bus, _ in found.meters), found.current.tolist(), strict=True)) == {
        "a": [-1, 0, 0],
        "b": [1, -1, 0],
        "c": [0, 0, 1],
    }


def test_a_transformer_s_ratio_is_that_at_no_load():
    amps = np.random.default_rng(0).uniform(50, 300, (200, 3)) * [0, 0.01, 1]
    volts = np.c_[np.full(200, 7200.0), 7200 - amps[:, 1], 240 - 0.02 * amps[:, 2]]
    np.testing.assert_allclose(level_ratios(volts, amps, 0), [1, 1, 240 / 7200], rtol=1e-6)

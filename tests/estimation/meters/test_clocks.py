"""Each kind of time base is found with the right sign, and none where the readings are synchronous."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import PHASES, Channel
from monitor.engine.batch import identify
from monitor.measurement.timing.history import History
from simulators import low_voltage, street
from tests.support.branches import certain_but_wrong, metered, told
from tests.support.learning import data_of, learned, recorded


def timed(model):
    return [bus for bus in model.buses if not bus.hidden]


@pytest.mark.parametrize("kind", ["means", "energy", "half-metered", "half-metered-no-head", "trunk", "reversed"])
def test_synchronous_readings_get_no_clocks(kind):
    assert data_of(*recorded(kind)).aligned.time_base.synchronous


@pytest.mark.parametrize("count", [40, 63, 100])
def test_few_synchronous_readings_get_no_clocks(count):
    history = History.of(list(metered(low_voltage(5, seed=3, three_phase=True), 5, seed=3, head=False))[:count])
    assert data_of(street(head=False, houses=5), history).aligned.time_base.synchronous


@pytest.mark.parametrize("head", [True, False], ids=["head meter", "none"])
def test_offsets_from_a_minute_to_hours_are_how_far_the_stamps_are_ahead(head):
    offsets_s = {"h1": 120, "h3": -60, "h4": 3600, "h8": -7200, "h9": 1000}
    adjustments = {bus: {"clock_offset_s": offset_s} for bus, offset_s in offsets_s.items()}
    scenario = replace(street(houses=12, days=10, seed=1, head=head), adjustments=adjustments)
    model = learned(scenario)
    for bus in timed(model):
        assert bus.clock_offset_s == pytest.approx(offsets_s.get(bus.id, 0), abs=30)
    (warning,) = told(model, "time zone")
    assert "h4 (+1 h) and h8 (-2 h)" in warning
    assert not certain_but_wrong(model, scenario.feeder)


def test_a_drift_is_what_a_clock_gains_and_the_offset_is_that_at_the_end():
    drifts = {"h1": 15, "h4": -15}
    adjustments = {bus: {"drift_s_per_day": drift} for bus, drift in drifts.items()}
    model = learned(replace(street(houses=12, days=10, seed=1), adjustments=adjustments))
    for bus in timed(model):
        assert bus.timing.drift_s_per_day == pytest.approx(drifts.get(bus.id, 0), rel=0.3)
        assert bus.clock_offset_s == pytest.approx(10 * drifts.get(bus.id, 0), rel=0.3)
    assert told(model, "2 clocks drift")


@pytest.mark.parametrize("seed", [1, 2])
def test_every_power_that_is_stamped_at_its_start_is_found_beside_a_head_meter(seed):
    scenario, history = recorded("wrong-clocks", seed=seed)
    model = learned(scenario, history)
    found = {bus.id for bus in timed(model) if bus.timing.power_stamp == "start"}
    assert found == {meter.channel.bus for meter in scenario.meters if meter.power_stamped_at_start}
    assert not told(model, "no meter reports")


@pytest.mark.parametrize(("share", "stamp"), [(0, "end"), (1, "start")])
def test_a_spot_voltage_is_told_from_a_mean_power_with_either_stamp(share, stamp):
    model = learned(*recorded("spot-voltage", start_stamped_share=share, head=False))
    timings = {(x.timing.voltage, x.timing.power, x.timing.power_stamp, x.timing.voltage_lag_s) for x in timed(model)}
    assert timings == {("spot", "mean", stamp, 0)}
    assert told(model, "At every meter the voltage is a spot value")


def test_each_meter_s_own_instant_is_told():
    scenario, history = recorded("own-instant", days=4)
    model = learned(scenario, history)
    errors_s = [(bus.timing.instant_s - scenario.meter(bus.id).instant_s) % 300 for bus in timed(model)]
    assert np.ptp(errors_s) < 1
    assert not any(bus.clock_offset_s for bus in model.buses)
    assert told(model, "at another instant than most")


def test_a_voltage_that_trails_by_part_of_a_period_has_a_positive_lag():
    model = learned(*recorded("trailing-voltage", days=1))
    assert [bus.timing.voltage_lag_s for bus in timed(model)] == pytest.approx([20] * 13, abs=5)
    assert told(model, "At every meter the voltage trails the power")


def laboratory_line(period_s, lag):
    """A line of 0.4 Ω with a three-phase meter at either end, and a balanced load that is switched ten times."""
    rng = np.random.default_rng(0)
    watts = np.repeat(rng.permutation(11) * 400.0, 40)[:, None] + rng.normal(0, 3, (440, 3))
    head_v = 230 + rng.normal(0, 0.01, watts.shape).cumsum(axis=0) - 0.1 * watts / 230
    load_v = head_v / 2 + np.sqrt(head_v**2 / 4 - 0.4 * watts)
    volts = np.roll(np.c_[head_v, load_v] + rng.normal(0, 0.03, (440, 6)), lag, axis=0).round(1)
    values = np.stack([volts, np.c_[-watts * head_v / load_v, watts].round(), np.nan * volts], axis=2, dtype="f")
    channels = tuple(Channel(bus, phase) for bus in ("head", "load") for phase in PHASES)
    return History(channels, (1_772_409_600 + period_s * np.arange(440)) * 10**9, values)[2:]


@pytest.mark.parametrize(("period_s", "lag"), [(1, 0), (1, 2), (10, 1)])
def test_a_voltage_that_trails_by_whole_readings_is_found_from_few_steps(period_s, lag):
    model = identify(laboratory_line(period_s, lag).snapshots(), Options())
    assert [bus.timing.voltage_lag_s for bus in model.buses] == pytest.approx([period_s * lag] * 2, abs=0.1)
    assert model.lines[0].r_ohm == pytest.approx(0.4, rel=0.02)
    assert model.status == "identified"


def test_the_side_lobe_of_a_spot_voltage_is_no_lag():
    assert not told(learned(*recorded("spot-voltage", seed=11)), "stamped at the start")

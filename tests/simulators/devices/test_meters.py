import csv
import io
from dataclasses import replace

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.reading import VM, Channel, P, Q
from simulators import Homes, Rephasing, Scenario, SmartMeters, low_voltage, write_csv

EXACT = SmartMeters(step_v=0, noise_v=0, error=0)


def scenario(devices, feeder=None, snapshots=960, **more):
    return Scenario(feeder or low_voltage(8), snapshots=snapshots, period_s=900, devices=devices, loads=Homes(), **more)


def values(*arguments, **keywords):
    return np.array([snapshot.values for snapshot in scenario(*arguments, **keywords)])


@pytest.mark.parametrize("step_v", [0.1, 1])
def test_voltages_are_rounded_to_the_step(step_v):
    exact, stepped = (values(replace(EXACT, step_v=step))[..., VM] / step_v for step in (0, step_v))
    np.testing.assert_allclose(stepped, np.round(exact), rtol=0, atol=1e-9)


def test_each_meter_has_a_fixed_error_and_a_noise_level_of_its_own():
    errors = values(SmartMeters(step_v=0))[..., VM] - values(EXACT)[..., VM]
    assert 0.2 < errors.mean(axis=0).std() < 0.9
    assert 1.5 * errors.std(axis=0).min() < errors.std(axis=0).max() < 0.08


def test_meters_with_a_seed_keep_their_errors_in_another_scenario():
    erring = replace(EXACT, error=0.002, seed=4)
    one, other = (values(erring, seed=seed)[0, :, VM] / values(EXACT, seed=seed)[0, :, VM] for seed in (1, 2))
    np.testing.assert_allclose(one, other)
    assert np.ptp(one) > 1e-3


def test_houses_are_spiky_share_a_rhythm_and_export():
    watts = values(EXACT, low_voltage(40, vacant=3))[:, 1:, P]
    lived_in = watts[:, watts.any(axis=0)]
    hourly = watts.reshape(10, 24, -1).mean(axis=(0, 2))
    assert lived_in.shape[1] == 37
    assert np.median(lived_in.max(axis=0) / abs(lived_in).mean(axis=0)) > 6
    assert hourly[19] > 2 * hourly[3]
    assert 3 < (watts.min(axis=0) < -500).sum() < 20


def test_averaged_power_no_longer_explains_the_spot_voltage():
    def unexplained_v(devices):
        readings = values(devices)
        design, drop = np.c_[readings[:, 1:, P], readings[:, 1:, Q]], readings[:, 0, VM] - readings[:, -1, VM]
        return (drop - design @ np.linalg.lstsq(design, drop)[0]).std()

    assert unexplained_v(EXACT) < 0.02 < 0.1 < unexplained_v(replace(EXACT, averaged=True))


def test_what_is_not_measured_is_left_out():
    sparse = scenario(SmartMeters(head=False, reactive=False, unmetered=["h2"]), low_voltage(3), 1)
    stream = io.StringIO()
    write_csv(sparse, stream)
    assert sparse.channels == (Channel("h1"), Channel("h3"))
    assert stream.getvalue().startswith("time,bus,vm_v,p_w\n")


def test_meters_join_and_leave_in_snapshots_and_in_the_recording():
    feeder = replace(low_voltage(3, three_phase=True), phases={"h2": "a", "h3": "b"})
    story = scenario(SmartMeters(head=False, joins={"h1": 2}, leaves={"h3": 1}), feeder, 4)
    snapshots, stream = list(story), io.StringIO()
    write_csv(story, stream)
    assert [len(snapshot.channels) for snapshot in snapshots] == [2, 2, 5, 5]
    assert snapshots[2].channels is snapshots[3].channels
    rows = [row["bus"] + row["phase"] for row in csv.DictReader(io.StringIO(stream.getvalue()))]
    assert rows == ["h2", "h3", "h2", *["h2", "h1a", "h1b", "h1c"] * 2]


def test_a_house_that_changes_phase_takes_its_load_along_and_keeps_its_label():
    feeder = replace(low_voltage(1, three_phase=True), phases={"h1": "a"})
    devices, script = replace(EXACT, named_phases=True), {10: Rephasing("h1", "c")}
    watts = values(devices, feeder, 20, script=script)[..., P]
    np.testing.assert_array_equal(watts[:, 3], values(devices, feeder, 20)[:, 3, P])
    assert abs(watts[:, :3]).argmax(axis=1).tolist() == [0] * 10 + [2] * 10
    assert scenario(devices, feeder, script=script).channels[3] == Channel("h1", "a")
    with pytest.raises(InputError, match="no single-phase customer"):
        scenario(devices, feeder, script={1: Rephasing("sub", "b")})

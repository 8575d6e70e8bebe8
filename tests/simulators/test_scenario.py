import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from monitor.core.clock import SECOND_NS, iso
from monitor.core.errors import InputError
from monitor.core.reading import IA, IM, VA, VM, P, Q
from simulators import Households, Pmus, Scenario, Switching, ieee33, radial

TRANSFER = Switching(opened=[("6", "7")], closed=[("7", "20")])


def values(snapshots):
    return np.array([snapshot.values for snapshot in snapshots])


def powers(scenario):
    return np.concatenate([volts * amps.conj() for volts, amps in scenario.phasors()])[:, 1:]


def correlation(one, other):
    return np.corrcoef(one.ravel(), other.ravel())[0, 1]


def test_the_seed_alone_decides_the_stream():
    endless = Scenario(ieee33(), devices=Pmus(correlation_s=100))
    short = replace(endless, snapshots=700)
    np.testing.assert_array_equal(values(short), values(short))
    np.testing.assert_allclose(values(short), values(islice(endless, 700)), rtol=1e-10, atol=1e-12)
    assert not np.allclose(values(short)[..., IM], values(replace(short, seed=1))[..., IM], rtol=0.01)


def test_a_switching_shows_in_exactly_its_snapshots_and_leaves_the_loads_alone():
    quiet = Scenario(ieee33(), snapshots=900)
    switched = replace(quiet, script={300: TRANSFER, 601: TRANSFER.undone()})
    differs = abs(values(quiet) - values(switched))[..., VM].max(axis=1) > 1e-6
    assert np.flatnonzero(differs).tolist() == list(range(300, 601))
    np.testing.assert_allclose(powers(quiet), powers(switched), rtol=1e-9)
    closed = [("7", "20") in switched.feeder_at(number).lines for number in (299, 300, 600, 601)]
    assert closed == [False, True, True, False]


def test_a_wrong_script_is_refused_at_once_with_all_its_problems():
    with pytest.raises(InputError) as caught:
        Scenario(ieee33(), snapshots=10, script={2: TRANSFER, 10: Switching(opened=[("6", "7")])})
    assert caught.value.problems == (
        "snapshot 10: the change lies outside the recording",
        "snapshot 10: cannot open line 6-7: it is open already",
    )


def test_sixty_frames_a_second_do_not_drift_and_share_their_channels():
    scenario = Scenario(radial(3), snapshots=601, period_s=1 / 60)
    first, *_, before_last, last = scenario
    assert last.time_ns - first.time_ns == 10 * SECOND_NS
    assert scenario.number(iso(before_last.time_ns)) == 599
    assert first.channels is last.channels


@pytest.mark.parametrize(("correlation_s", "memory"), [(0, 0), (120, np.exp(-0.5))])
def test_pmu_noise_has_the_stated_size_and_memory(correlation_s, memory):
    exact = Scenario(ieee33(), snapshots=2000, devices=Pmus(noise=0))
    truth = values(exact)
    measured = values(replace(exact, devices=Pmus(noise=1e-4, current_noise=1e-3, correlation_s=correlation_s)))
    assert np.isnan(measured[..., [P, Q]]).all()
    for field, sigma in ((VM, 1e-4), (VA, 1e-4), (IM, 1e-3), (IA, 1e-3)):
        error = (measured - truth)[..., field] / (truth[..., field] if field in (VM, IM) else 1)
        assert error.std() == pytest.approx(sigma, rel=0.02)
        assert correlation(error[1:], error[:-1]) == pytest.approx(memory, abs=0.02)


def test_homes_share_a_daily_rhythm_yet_differ():
    feeder = ieee33()
    power = powers(Scenario(feeder, snapshots=24 * 30, period_s=3600, loads=Households(pv_share=0)))
    share = power.real / np.array(list(feeder.peak_va.values())).real
    assert 0 < share.min() < share.max() < 1
    assert share[19::24].mean() > 2 * share[3::24].mean()
    between_buses = np.corrcoef(share.T)[np.triu_indices(32, 1)]
    assert 0 < between_buses.min() < between_buses.max() < 0.8
    assert between_buses.mean() > 0.2
    assert 0.5 < correlation(power.real[:, 0], power.imag[:, 0]) < 0.95


def test_panels_export_by_day_only():
    exporting = powers(Scenario(ieee33(), snapshots=24 * 10, period_s=3600, loads=Households(pv_share=1))).real < 0
    assert exporting[12::24].mean() > 0.3
    assert not exporting[0::24].any()


def test_loads_move_less_between_closer_snapshots():
    steps = [
        np.diff(powers(Scenario(radial(10), snapshots=500, period_s=period_s)).real, axis=0).std()
        for period_s in (1 / 60, 1, 60, 3600)
    ]
    assert 0 < steps[0] < steps[1] < steps[2] < steps[3]


def test_loads_can_stand_still():
    power = powers(Scenario(ieee33(), snapshots=50, period_s=3600, loads=Households(variation=0)))
    np.testing.assert_allclose(power / power[0], 1, rtol=1e-10)


def test_memory_does_not_grow_with_the_stream():
    def peak_bytes(snapshots):
        tracemalloc.start()
        for _ in Scenario(radial(200), snapshots=snapshots):
            pass
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    assert peak_bytes(3000) < 1.2 * peak_bytes(300)

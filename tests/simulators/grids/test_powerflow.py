from dataclasses import replace

import numpy as np
import pandapower
import pandapower.networks
import pytest

from monitor.core.errors import InputError
from simulators import Switching, ieee33, radial
from simulators.grids.powerflow import PowerFlow


def peak(feeder):
    return np.array([[feeder.peak_va.get(bus, 0) for bus in feeder.buses]], complex)


def solve(feeder, load):
    return PowerFlow(feeder).solve(load, np.full(len(load), feeder.nominal_v))


@pytest.mark.parametrize(
    ("switching", "nanofarads"),
    [
        pytest.param(Switching(), 0, id="radial"),
        pytest.param(Switching(opened=[("6", "7")], closed=[("7", "20")]), 0, id="transfer"),
        pytest.param(Switching(closed=ieee33().ties), 0, id="mesh"),
        pytest.param(Switching(opened=[("5", "25")]), 0, id="outage"),
        pytest.param(Switching(closed=[("8", "14")]), 300, id="cables"),
    ],
)
def test_ieee33_agrees_with_pandapower(switching, nanofarads):
    net = pandapower.networks.case33bw()
    net.line["c_nf_per_km"] = float(nanofarads)
    feeder = ieee33().switched(switching)
    feeder = replace(feeder, charging_s=dict.fromkeys(feeder.lines, 2 * np.pi * net.f_hz * nanofarads * 1e-9))
    operated = [set(map(int, line)) for line in switching.opened + switching.closed]
    net.line["in_service"] ^= np.array([{line.from_bus, line.to_bus} in operated for line in net.line.itertuples()])
    pandapower.runpp(net, tolerance_mva=1e-11, numba=False)
    result = net.res_bus.fillna(0)

    (volts,), (amps,) = solve(feeder, peak(feeder))

    expected = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    np.testing.assert_allclose(volts / feeder.nominal_v, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(3 * volts * amps.conj() / 1e6, result.p_mw + 1j * result.q_mvar, rtol=0, atol=1e-8)


def test_each_snapshot_obeys_ohms_and_kirchhoffs_laws():
    feeder = radial(60, seed=3)
    feeder = feeder.switched(Switching(closed=feeder.ties))
    load = peak(feeder) * np.random.default_rng(0).uniform(-1, 1, (20, 60))
    volts, amps = solve(feeder, load)
    arriving = np.zeros_like(amps)
    for (one, other), ohms in feeder.lines.items():
        flow = (volts[:, int(one)] - volts[:, int(other)]) / ohms
        arriving[:, int(one)] -= flow
        arriving[:, int(other)] += flow
    np.testing.assert_allclose(arriving, amps, rtol=0, atol=1e-8)
    np.testing.assert_allclose((volts * amps.conj())[:, 1:], load[:, 1:], rtol=1e-11)


@pytest.mark.parametrize("feeder", [ieee33(), radial(2)], ids=["ieee33", "one line"])
def test_opening_the_head_line_leaves_only_the_root_live(feeder):
    volts, amps = solve(feeder.switched(Switching(opened=[("0", "1")])), peak(feeder))
    assert volts[0, 0] == feeder.nominal_v
    assert not volts[:, 1:].any()
    assert not amps.any()


def test_a_load_past_collapse_is_refused():
    with pytest.raises(InputError, match="voltage collapses"):
        solve(ieee33(), 10 * peak(ieee33()))

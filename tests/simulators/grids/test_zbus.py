from dataclasses import replace

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.reading import Channel
from simulators import StreetScenario, Supply, ends, low_voltage, meshed, on_trunk
from simulators.grids.powerflow import PowerFlow
from simulators.grids.zbus import ZBusFlow


@pytest.mark.parametrize(
    "feeder",
    [low_voltage(20, flats=2), low_voltage(20, three_phase=True, three_phase_houses=2), on_trunk(20, three_phase=True)],
)
def test_it_agrees_with_the_nodal_power_flow(feeder):
    scenario = StreetScenario(feeder, days=1, step_s=600, supply=Supply())
    volts, va = next(scenario.states())
    width, columns = feeder.conductors, [feeder.column(bus, phase) for bus, phase, _ in scenario.points]
    load = np.zeros((len(va), len(feeder.buses) * width), complex)
    load[:, columns[width:]] = va[:, width:]
    true_v, true_a = PowerFlow(feeder).solve(load, volts[:, :width].astype(complex))
    assert np.abs(volts - true_v[:, columns]).max() < 1e-3
    assert np.abs(va - (true_v * true_a.conj())[:, columns]).max() < 1


def test_the_source_s_impedance_lies_ahead_of_the_root():
    volts, va = ZBusFlow(on_trunk(1), [Channel("h1")], 0.1).solve(np.array([[2000]]), np.array([[230]]))
    assert volts[0, 0] == pytest.approx(230 + 0.1 * np.conj(va[0, 0] / volts[0, 0]))
    assert volts[0, 0].real < 229.2


def test_what_it_cannot_solve_is_refused():
    feeder, points = low_voltage(12), [Channel("h1")]
    with pytest.raises(InputError, match="radial"):
        ZBusFlow(meshed(feeder), points)
    with pytest.raises(InputError, match="capacitor"):
        ZBusFlow(replace(feeder, capacitors_s={"h1": 1}), points)
    with pytest.raises(InputError, match="collapses"):
        ZBusFlow(feeder, points).solve(np.array([[1e6]]), np.array([[230]]))


def test_on_a_trunk_short_lines_lead_from_house_to_house():
    feeder = on_trunk(40, three_phase=True)
    assert set(feeder.parents()) == set(feeder.customers)
    assert ends("sub", "h1") in feeder.lines
    assert np.median([ohms.real for ohms in feeder.lines.values()]) < 0.02

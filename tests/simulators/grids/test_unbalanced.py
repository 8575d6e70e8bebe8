from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import root

from monitor.core.reading import IA, IM, VA, VM
from simulators import Pmus, Scenario, low_voltage, meshed, radial, unbalanced, with_junctions, with_transformer
from simulators.grids.powerflow import PowerFlow

SUPPLY = np.array([1.02, 1.0, 1.01]) * np.exp(-2j * np.pi / 3 * np.arange(3))


def nodal_volts(feeder, load):
    """Newton's method on the dense nodal equations, with each line's matrix written out."""
    size = 3 * len(feeder.buses)
    admittance = np.zeros((size, size), complex)
    for line, own in feeder.lines.items():
        mutual, skew = feeder.mutual[line], feeder.skew.get(line, 0)
        near, outer = mutual + 0.5j * skew * mutual.imag, mutual - 1j * skew * mutual.imag
        siemens = np.linalg.inv([[own, near, outer], [near, own, near], [outer, near, own]])
        where = [3 * feeder.buses.index(bus) + phase for bus in line for phase in range(3)]
        admittance[np.ix_(where, where)] += np.block([[siemens, -siemens], [-siemens, siemens]])

    def mismatch(unknown):
        volts = np.r_[SUPPLY * feeder.nominal_v, unknown.view(complex)]
        return (admittance @ volts + np.conj(load / volts))[3:].view(float)

    solution = root(mismatch, np.tile(SUPPLY * feeder.nominal_v, size // 3 - 1).view(float), tol=1e-13)
    volts = np.r_[SUPPLY * feeder.nominal_v, solution.x.view(complex)]
    return volts, -admittance @ volts


def phasors(feeder, **pmus):
    scenario = Scenario(feeder, snapshots=5, devices=Pmus(noise=0, **pmus))
    values = np.array([snapshot.values for snapshot in scenario])
    return scenario.channels, *(
        values[..., size] * np.exp(1j * values[..., angle]) for size, angle in ((VM, VA), (IM, IA))
    )


@pytest.mark.parametrize(
    "feeder",
    [low_voltage(9, three_phase=True, three_phase_houses=2), meshed(unbalanced(radial(9), skew=0.15))],
    ids=["houses", "untransposed mesh"],
)
def test_three_phases_agree_with_a_nodal_solve(feeder):
    load = feeder.peaks() * np.random.default_rng(0).uniform(-0.3, 0.8, 3 * len(feeder.buses))
    (volts,), (amps,) = PowerFlow(feeder).solve(load[None], SUPPLY[None] * feeder.nominal_v)
    expected_volts, expected_amps = nodal_volts(feeder, load)
    np.testing.assert_allclose(volts, expected_volts, rtol=1e-9)
    np.testing.assert_allclose(amps, expected_amps, rtol=0, atol=1e-6)


def test_under_balanced_load_transposed_lines_show_their_positive_sequence():
    plain = radial(8)
    coupled = unbalanced(plain)
    expected, _ = PowerFlow(plain).solve(plain.peaks()[None], np.array([plain.nominal_v]))
    volts, _ = PowerFlow(coupled).solve(coupled.peaks()[None], plain.nominal_v * (SUPPLY / abs(SUPPLY))[None])
    np.testing.assert_allclose(volts[:, ::3], expected, rtol=1e-11)


def test_a_transformer_scales_and_turns_what_lies_behind_it():
    plain = radial(5)
    stepped = with_transformer(plain, "3", ratio=0.1, shift_deg=150)
    ratio = np.where(np.isin(plain.buses, ["3", "4"]), 0.1 * np.exp(1j * np.radians(150)), 1)
    (_, volts, amps), (_, plain_volts, plain_amps) = phasors(stepped), phasors(plain)
    np.testing.assert_allclose(volts, plain_volts * ratio, rtol=1e-11)
    np.testing.assert_allclose(volts * amps.conj(), plain_volts * plain_amps.conj(), rtol=1e-10)
    assert stepped.lines["2", "3"] == pytest.approx(plain.lines["2", "3"] / 100)


def test_the_currents_into_a_bus_s_lines_sum_to_minus_what_it_draws():
    feeder = with_transformer(unbalanced(radial(12), skew=0.1), "9")
    feeder = replace(feeder, charging_s=dict.fromkeys(feeder.lines, 1e-5))
    (places, _, drawn), (channels, _, flows) = phasors(feeder), phasors(feeder, flows=True)
    at = np.array([[channel[:2] == place[:2] for place in places] for channel in channels])
    np.testing.assert_allclose(flows @ at, -drawn, rtol=0, atol=1e-6)
    assert len(channels) == 6 * (len(feeder.lines) + len(feeder.ties))


def test_junctions_draw_nothing_and_can_go_without_a_pmu():
    feeder = with_junctions(radial(30))
    metered = np.isin(feeder.buses, (feeder.root, *feeder.customers))
    (_, volts, amps), (channels, seen, _) = phasors(feeder), phasors(feeder, at={feeder.root, *feeder.customers})
    assert 0 < len(channels) < 30
    assert not amps[:, ~metered].any()
    np.testing.assert_array_equal(seen, volts[:, metered])

"""What the loads do not excite is not stated, and nor is what no wire could be."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import PHASES, Channel
from monitor.engine.batch import identify
from monitor.measurement.timing.history import History
from simulators import StreetScenario, low_voltage
from tests.support.branches import branches, certain_but_wrong, told
from tests.support.learning import learned, recorded, with_values

OWN_OHM, MUTUAL_OHM = 0.2 + 0.08j, 0.08 + 0.02j


def line_model(*, balanced=False, one_power_factor=False):
    """Of a cable with a three-phase meter at either end."""
    rng, shape = np.random.default_rng(0), (500, 1 if balanced else 3)
    turns = np.exp(-2j * np.pi / 3 * np.arange(3))
    active = rng.uniform(1, 10, shape)
    amps = (active - 1j * (0.3 * active if one_power_factor else rng.uniform(0, 4, shape))) * turns
    head_v = (230 + rng.normal(0, 0.5, (500, 3))) * turns
    load_v = head_v - amps @ (MUTUAL_OHM + (OWN_OHM - MUTUAL_OHM) * np.eye(3))
    va = np.c_[-head_v * amps.conj(), load_v * amps.conj()]
    volts = abs(np.c_[head_v, load_v]) + rng.normal(0, 0.05, (500, 6))
    values = np.stack([volts, va.real.round(), va.imag.round()], axis=2, dtype="f")
    channels = tuple(Channel(bus, phase) for bus in ("head", "load") for phase in PHASES)
    history = History(channels, (1_772_409_600 + 900 * np.arange(500)) * 10**9, values)
    (line,) = identify(history.snapshots(), Options(root="head")).lines
    return line


def test_loads_that_vary_freely_give_every_value():
    line = line_model()
    found = [line.r_ohm, line.x_ohm, line.r_mutual_ohm, line.x_mutual_ohm]
    assert found == pytest.approx([OWN_OHM.real, OWN_OHM.imag, MUTUAL_OHM.real, MUTUAL_OHM.imag], abs=0.005)


def test_balanced_load_gives_the_positive_sequence_and_no_mutual_impedance():
    line = line_model(balanced=True)
    assert complex(line.r_ohm, line.x_ohm) == pytest.approx(OWN_OHM - MUTUAL_OHM, abs=0.005)
    assert (line.r_mutual_ohm, line.x_mutual_ohm) == (None, None)


def test_one_power_factor_gives_no_reactance():
    line = line_model(one_power_factor=True)
    assert (line.x_ohm, line.x_std_ohm) == (None, None)
    assert line.r_ohm == pytest.approx(OWN_OHM.real, abs=2 * line.r_std_ohm)


def test_a_vacant_house_has_no_ohms():
    feeder = low_voltage(12, seed=1, vacant=1)
    model = learned(StreetScenario(feeder, days=7, seed=1))
    (house,) = (house for house, peak in feeder.peak_va.items() if not peak)
    line = branches(model)[frozenset([house])]
    assert (line.r_ohm, line.x_ohm, line.certain) == (None, None, False)
    assert told(model, f"Too little is drawn at {house} ")
    assert not certain_but_wrong(model, feeder)


def test_an_idle_feeder_has_no_lines():
    model = learned(*recorded(loads="idle-at-first", days=2))
    assert (model.status, model.lines) == ("learning", ())
    assert told(model, "The loads hardly vary")


def test_constant_powers_give_no_lines_though_their_currents_follow_the_voltage():
    scenario, history = recorded()
    model = learned(scenario, with_values(history[:200], np.s_[..., 1:], history.values[40, :, 1:]))
    assert (model.status, model.lines) == ("learning", ())
    assert told(model, "The loads hardly vary")


@pytest.mark.parametrize("kind", ["trunk", "registers", "half-metered-no-head"])
def test_no_negative_impedance_is_stated(kind):
    model = learned(*recorded(kind))
    stated = [ohms for line in model.lines for ohms in (line.r_ohm, line.x_ohm) if ohms is not None]
    assert min(stated) >= 0


def test_reactive_power_of_the_wrong_sign_gives_no_negative_reactance():
    scenario, history = recorded(three_phase=False)
    model = learned(scenario, replace(history, values=history.values * np.array([1, 1, -1], "f")))
    assert model.status == "partial"
    assert all(line.x_ohm is None or line.x_ohm >= 0 for line in model.lines)

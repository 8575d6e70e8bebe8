import numpy as np
import pytest

from simulators import area
from simulators.areas import sweep
from simulators.areas.layout import ROOT, TRUNK_V, Layout, Site, Transformer
from simulators.areas.sweep import SweepFlow

SOURCE_V = TRUNK_V * np.exp(-2j * np.pi / 3 * np.arange(3))[None]


def test_a_load_drops_the_volts_of_the_ohms_that_it_shares():
    sites = {
        "T": Site(ROOT, 0.02, 0j, ratio=120 / TRUNK_V),
        "joint": Site("T", 0.05, 0j, mutual_ohm=0.03),
        "loaded": Site("joint", 0.01, 0j, taps=("a",)),
        "near": Site("T", 0.01, 0j, taps=("a",)),
        "other phase": Site("joint", 0.01, 0j, taps=("b",)),
        "between": Site("joint", 0.01, 0j, taps=("b", "c")),
    }
    layout = Layout(sites, {"T": Transformer("network", 120)}, dict.fromkeys(list(sites)[2:], 1.0))
    amps = 10
    volts = SweepFlow(layout).solve(np.array([[amps * (120 - amps * 0.08), 0, 0, 0]]), SOURCE_V)
    shifted = abs(SOURCE_V[0, 1] * 120 / TRUNK_V - amps * 0.03)
    assert volts[0] == pytest.approx([120 - amps * 0.08, 120 - amps * 0.02, shifted, 120 * 3**0.5], abs=2e-3)


def test_the_trunk_carries_a_transformers_current_in_its_ratio():
    sites = {"j": Site(ROOT, 90, 0j)} | {
        bus: site
        for name in ("one", "two")
        for bus, site in [
            (name, Site("j", 0j, 0j, taps=("b",), ratio=240 / TRUNK_V)),
            (f"{name}'s home", Site(name, 0j, 0j)),
        ]
    }
    transformers = dict.fromkeys(("one", "two"), Transformer("split-phase", 240))
    layout = Layout(sites, transformers, {"one's home": 1.0, "two's home": 0.5})
    volts = SweepFlow(layout).solve(np.array([[10 * 239, 0]]), SOURCE_V)
    assert volts[0] == pytest.approx([239, 119.5], abs=2e-3)


def test_chunks_of_any_length_give_the_same_volts(monkeypatch):
    town = area(30, days=1, style="mixed")
    whole, _ = next(town.states())
    monkeypatch.setattr(sweep, "CHUNK_VALUES", 7000)
    assert next(town.states())[0] == pytest.approx(whole, abs=2e-3)

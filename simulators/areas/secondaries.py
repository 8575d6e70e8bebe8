"""Generated transformers with what they feed. Each lies at the origin, and is not yet connected to a trunk."""

from collections.abc import Sequence

import numpy as np

from monitor.core.reading import PHASES, Phase
from simulators.areas.layout import ROOT, TRUNK_V, Layout, Site, Transformer
from simulators.grids.feeder import ends
from simulators.grids.streets import MAIN_KM, NOMINAL_V, SERVICE_KM, low_voltage
from simulators.metered.kinds import THREE_PHASE_PEAK_DROP

SPLIT_PHASE_V, LEG_V = 240.0, 120.0
SPLIT_PHASE_R_OHM, SPLIT_PHASE_X_OVER_R = (0.015, 0.03), (0.8, 1.5)
"""At 240 V: transformers of 25 to 50 kVA."""
DROP_OHM_PER_KM, DROP_KM = 1.1 + 0.2j, (0.01, 0.06)
"""A triplex service cable, out and back."""
PEDESTAL_OHM_PER_KM, PEDESTAL_KM, PEDESTAL_HOMES = 0.55 + 0.18j, (0.02, 0.05), 4
"""From so many homes on, half of them share a cable to a pedestal."""
LEG_SHARE, ODD_LEG_SHARE = 0.3, 0.1
"""Of the transformers, those whose meters all report 120 V; and in a mixed area, of the other transformers' meters."""
STREET_OHM, NETWORK_OHM, SIZE_FACTORS = 0.004 + 0.012j, 0.004 + 0.007j, (0.8, 2.0)
"""Of 500 kVA at 230 V and of 150 kVA at 120 V, and the multiples of these that occur."""
THREE_PHASE_HOUSE_SHARE = 0.1
RISER_OHM_PER_KM, RISER_KM = 0.55 + 0.1j, (0.01, 0.04)
"""One conductor of a building's cable. Its neutral is alike."""
NETWORK_TAPS: tuple[tuple[Phase, ...], ...] = ((), ("a", "b"), ("c",), ("b", "c"), ("a",), (), ("a", "c"), ("b",))
"""The connections of a building's meters, in turn."""
RATIO_ERROR = 0.002


def split_phase(name: str, homes: Sequence[str], mixed: bool, rng: np.random.Generator) -> Layout:
    """Each home loads both legs alike."""
    volts = LEG_V if rng.random() < LEG_SHARE else SPLIT_PHASE_V
    referred = (volts / SPLIT_PHASE_V) ** 2
    ohm = rng.uniform(*SPLIT_PHASE_R_OHM) * (1 + 1j * rng.uniform(*SPLIT_PHASE_X_OVER_R))
    sites = {name: _terminals(referred * ohm, volts, rng)}
    pedestal, beyond = f"{name}/j1", len(homes) // 2 * (len(homes) >= PEDESTAL_HOMES)
    if beyond:
        km = rng.uniform(*PEDESTAL_KM)
        sites[pedestal] = Site(name, referred * PEDESTAL_OHM_PER_KM * km, _away(0, km, rng))
    for number, home in enumerate(homes):
        parent, km = pedestal if number < beyond else name, rng.uniform(*DROP_KM)
        sites[home] = Site(parent, referred * DROP_OHM_PER_KM * km, _away(sites[parent].place_km, km, rng))
    odd_share = ODD_LEG_SHARE * (mixed and volts == SPLIT_PHASE_V)
    seen = {home: LEG_V / SPLIT_PHASE_V if rng.random() < odd_share else 1.0 for home in homes}
    return Layout(sites, {name: Transformer("split-phase", volts)}, seen)


def street(name: str, homes: Sequence[str], mixed: bool, rng: np.random.Generator) -> Layout:
    feeder = low_voltage(
        len(homes),
        seed=int(rng.integers(2**32)),
        three_phase=True,
        three_phase_houses=round(THREE_PHASE_HOUSE_SHARE * len(homes)) * mixed,
        peak_drop=THREE_PHASE_PEAK_DROP,
    )
    names = {bus: f"{name}/{bus}" for bus in feeder.buses} | dict(zip(feeder.customers, homes, strict=True))
    names[feeder.root] = name
    sites = {name: _terminals(STREET_OHM * rng.uniform(*SIZE_FACTORS), NOMINAL_V, rng)}
    for bus, parent in feeder.parents().items():
        line, km = ends(parent, bus), rng.uniform(*(SERVICE_KM if bus in feeder.peak_va else MAIN_KM))
        place_km, taps = (
            _away(sites[names[parent]].place_km, km, rng),
            [feeder.phases[bus]] if bus in feeder.phases else [],
        )
        sites[names[bus]] = Site(names[parent], feeder.lines[line], place_km, feeder.mutual[line], tuple(taps))
    return Layout(sites, {name: Transformer("street", NOMINAL_V)}, dict.fromkeys(homes, 1.0))


def network(name: str, homes: Sequence[str], mixed: bool, rng: np.random.Generator) -> Layout:
    """A building at 120/208 V, with meters on three phases, between two, and on one."""
    sites = {name: _terminals(NETWORK_OHM * rng.uniform(*SIZE_FACTORS), LEG_V, rng)}
    turn = int(rng.integers(len(PHASES)))
    for number, home in enumerate(homes):
        km = rng.uniform(*RISER_KM)
        taps = sorted(PHASES[PHASES.index(phase) - turn] for phase in NETWORK_TAPS[number % len(NETWORK_TAPS)])
        sites[home] = Site(name, 2 * RISER_OHM_PER_KM * km, _away(0, km, rng), RISER_OHM_PER_KM * km, tuple(taps))
    return Layout(sites, {name: Transformer("network", LEG_V)}, dict.fromkeys(homes, 1.0))


def _terminals(ohm: complex, volts: float, rng: np.random.Generator) -> Site:
    """Three-phase transformers are connected in star on both sides, so their phases are the trunk's."""
    return Site(ROOT, ohm, 0j, ratio=volts / TRUNK_V * rng.normal(1, RATIO_ERROR))


def _away(place_km: complex, km: float, rng: np.random.Generator) -> complex:
    return complex(place_km + km * np.exp(2j * np.pi * rng.random()))

"""A random area: how its homes divide among transformers, and the trunk with its laterals that feeds them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from monitor.core.reading import PHASES, Phase
from simulators.areas import secondaries
from simulators.areas.layout import ROOT, TRUNK_V, Layout, Secondary, Site


class Design(NamedTuple):
    build: Callable[[str, Sequence[str], bool, np.random.Generator], Layout]
    least_homes: int
    most_homes: int
    spacing_km: float
    """From the transformer before it on the lateral."""


DESIGNS: dict[Secondary, Design] = {
    "split-phase": Design(secondaries.split_phase, 1, 8, 0.09),
    "street": Design(secondaries.street, 20, 80, 0.3),
    "network": Design(secondaries.network, 3, 12, 0.12),
}
STYLES: dict[str, dict[Secondary, float]] = {
    "american": {"split-phase": 1},
    "european": {"street": 1},
    "mixed": {"split-phase": 0.5, "street": 0.4, "network": 0.1},
}
"""The share of the homes behind each kind of transformer."""
OHM_PER_KM, MUTUAL_OHM_PER_KM = 0.3 + 0.65j, 0.1 + 0.3j
LATERAL_FACTOR = 2.0
"""A lateral has thinner conductors than the trunk."""
FIRST_KM, TRUNK_KM = 2.0, (0.2, 0.5)
"""From the supply to the first lateral, and on to each next one."""
SINGLE_PHASE_SHARE = 0.5
"""Of the single-phase transformers, those on laterals that have one phase only."""
PEAK_HOME_W, PEAK_DROP = 1500.0, 0.04
"""What the average home draws at the area's peak. A trunk that would then drop more gets thicker conductors."""


def generated(homes: int, style: str, rng: np.random.Generator) -> Layout:
    """The names of homes and transformers are shuffled, so that they tell nothing of the network."""
    shares = np.cumsum([0, *STYLES[style].values()])
    totals = np.diff(np.round(homes * shares).astype(int)).tolist()
    sizes = [
        (DESIGNS[secondary], size)
        for secondary, total in zip(STYLES[style], totals, strict=True)
        for size in _sizes(total, DESIGNS[secondary], rng)
    ]
    home_names = _names("m", homes, rng)
    parts = [
        design.build(name, list(islice(home_names, size)), style == "mixed", rng)
        for name, (design, size) in zip(_names("T", len(sizes), rng), sizes, strict=True)
    ]
    transformers = {name: each for part in parts for name, each in part.transformers.items()}
    seen = {home: share for part in parts for home, share in part.homes.items()}
    sites = _connected(_laterals(parts, rng), rng)
    return _reinforced(Layout(sites, dict(sorted(transformers.items())), dict(sorted(seen.items()))))


def _names(prefix: str, count: int, rng: np.random.Generator) -> Iterator[str]:
    return (f"{prefix}{number + 1:0{len(str(count))}}" for number in rng.permutation(count).tolist())


def _sizes(total: int, design: Design, rng: np.random.Generator) -> Iterator[int]:
    """At least two transformers, if the homes are enough for two."""
    least, left = design.least_homes, total
    while left >= 2 * least and (left == total or left > design.most_homes):
        size = int(rng.integers(least, min(design.most_homes, left - least) + 1))
        left -= size
        yield size
    if left:
        yield left


class _Lateral(NamedTuple):
    parts: list[Layout]
    single_phase: bool


def _laterals(parts: list[Layout], rng: np.random.Generator) -> list[_Lateral]:
    """About as many laterals as each has transformers."""
    length = ceil(sqrt(len(parts)))
    groups: dict[bool, list[Layout]] = {False: [], True: []}
    for number in rng.permutation(len(parts)).tolist():
        (transformer,) = parts[number].transformers.values()
        groups[transformer.secondary == "split-phase" and rng.random() < SINGLE_PHASE_SHARE].append(parts[number])
    laterals = [
        _Lateral(group[first : first + length], single_phase)
        for single_phase, group in groups.items()
        for first in range(0, len(group), length)
    ]
    return [laterals[number] for number in rng.permutation(len(laterals)).tolist()]


def _connected(laterals: list[_Lateral], rng: np.random.Generator) -> dict[str, Site]:
    """The trunk runs east, and the laterals north and south. What has one phase gets the least loaded one."""
    sites: dict[str, Site] = {}
    homes_on = dict.fromkeys(PHASES, 0)

    def junction(parent: str, step_km: complex, factor: float, taps: tuple[Phase, ...] = ()) -> str:
        start_km, length = sites[parent].place_km if parent in sites else 0, factor * abs(step_km)
        name = f"j{len(sites) + 1}"
        sites[name] = Site(parent, OHM_PER_KM * length, start_km + step_km, MUTUAL_OHM_PER_KM * length, taps)
        return name

    def least_loaded(parts: list[Layout]) -> tuple[Phase]:
        phase = min(PHASES, key=homes_on.__getitem__)
        homes_on[phase] += sum(len(part.homes) for part in parts)
        return (phase,)

    trunk = ROOT
    for number, (parts, single_phase) in enumerate(laterals):
        bus = trunk = junction(trunk, rng.uniform(*TRUNK_KM) if number else FIRST_KM, 1)
        lateral_taps = least_loaded(parts) if single_phase else ()
        for part in parts:
            ((name, transformer),) = part.transformers.items()
            step_km = DESIGNS[transformer.secondary].spacing_km * rng.uniform(0.7, 1.3) * 1j * (-1) ** number
            bus = junction(bus, step_km, LATERAL_FACTOR, lateral_taps)
            taps = least_loaded([part]) if transformer.secondary == "split-phase" and not single_phase else ()
            origin_km = sites[bus].place_km
            sites |= {each: site._replace(place_km=origin_km + site.place_km) for each, site in part.sites.items()}
            sites[name] = sites[name]._replace(parent=bus, taps=taps)
    return sites


def _reinforced(layout: Layout) -> Layout:
    buses = layout.below(ROOT)
    fed = dict.fromkeys([ROOT, *buses], 0) | dict.fromkeys(layout.homes, 1)
    for bus in reversed(buses):
        fed[layout.sites[bus].parent] += fed[bus]
    trunk = {bus: layout.sites[bus] for bus in buses if bus not in layout.transformer_of}
    drops = {ROOT: 0.0}
    for bus, site in trunk.items():
        drops[bus] = drops[site.parent] + site.ohm.real * fed[bus] / len(layout.phases[bus]) * PEAK_HOME_W / TRUNK_V**2
    scale = min(1, PEAK_DROP / max(drops.values()))
    thicker = {
        bus: site._replace(ohm=scale * site.ohm, mutual_ohm=scale * site.mutual_ohm) for bus, site in trunk.items()
    }
    return replace(layout, sites={**layout.sites, **thicker})

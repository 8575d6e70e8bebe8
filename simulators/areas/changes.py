"""What a crew may do in an area, at a place that is chosen at random."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.errors import InputError
from monitor.core.reading import PHASES
from simulators.areas.layout import Layout, Secondary, Site
from simulators.grids.streets import MAIN_KM, MAINS
from simulators.metered.placement import STREET_SHARE


class AreaChange(NamedTuple):
    name: str
    day: float
    meters: frozenset[str]
    """Those that it moves."""
    transformers: tuple[str, ...]
    """The one that they were on, and then the one that they go to if that is another."""
    after: Layout


Choices = Iterator[tuple[str, Site]]
"""Buses, each with its new connection."""


def _transformer_phase(layout: Layout, free: list[str], rng: np.random.Generator) -> Choices:
    return (_rephased(layout, name, rng) for name in free if layout.sites[name].taps)


def _meter_phase(layout: Layout, free: list[str], rng: np.random.Generator) -> Choices:
    for name in _of(layout, free, "street"):
        yield from (_rephased(layout, home, rng) for home in _single_phase_homes(layout, name, rng))


def _meter_transformer(layout: Layout, free: list[str], rng: np.random.Generator) -> Choices:
    """The transformer that it leaves keeps a home."""
    for name in _of(layout, free, "split-phase") + _of(layout, free, "street"):
        if len(homes := _single_phase_homes(layout, name, rng)) > 1:
            yield from (
                (home, layout.sites[home]._replace(parent=to)) for home in homes for to in _next(layout, home, free)
            )


def _street_transformer(layout: Layout, free: list[str], rng: np.random.Generator) -> Choices:
    ohm_per_km, neutral = MAINS[0]
    for name in _of(layout, free, "street"):
        least, most = (share * len(layout.homes_at(name)) for share in STREET_SHARE)
        for bus in _shuffled(layout.below(name), rng):
            if max(2, least) < len(layout.homes_at(bus)) <= most:
                tie = ohm_per_km * MAIN_KM[1]
                site = layout.sites[bus]._replace(ohm=tie * (1 + neutral), mutual_ohm=tie * neutral)
                yield from ((bus, site._replace(parent=to)) for to in _next(layout, bus, free))


_CHOICES: dict[str, Callable[[Layout, list[str], np.random.Generator], Choices]] = {
    "transformer-phase": _transformer_phase,
    "meter-transformer": _meter_transformer,
    "meter-phase": _meter_phase,
    "street-transformer": _street_transformer,
}
AREA_CHANGES = tuple(_CHOICES)


def placed(
    name: str, day: float, layout: Layout, metered: Collection[str], used: Collection[str], rng: np.random.Generator
) -> AreaChange:
    """It moves some of the `metered` homes, and keeps off the `used` transformers if it can."""
    if name not in _CHOICES:
        raise InputError(f"no change is called {name}; there are {', '.join(AREA_CHANGES)}")
    for barred in (used, ()):
        free = _shuffled([each for each in layout.transformers if each not in barred], rng)
        for bus, site in _CHOICES[name](layout, free, rng):
            if meters := frozenset(home for home in layout.homes_at(bus) if home in metered):
                after = layout.with_site(bus, site)
                transformers = dict.fromkeys(each.transformer_of[bus] for each in (layout, after))
                return AreaChange(name, day, meters, tuple(transformers), after)
    raise InputError(f"the area has no place for {name}: it needs more meters, or another style")


def _shuffled(buses: Sequence[str], rng: np.random.Generator) -> list[str]:
    return [buses[number] for number in rng.permutation(len(buses)).tolist()]


def _of(layout: Layout, names: list[str], secondary: Secondary) -> list[str]:
    return [name for name in names if layout.transformers[name].secondary == secondary]


def _single_phase_homes(layout: Layout, name: str, rng: np.random.Generator) -> list[str]:
    return _shuffled([home for home in layout.homes_at(name) if len(layout.phases[home]) == 1], rng)


def _rephased(layout: Layout, bus: str, rng: np.random.Generator) -> tuple[str, Site]:
    others = [phase for phase in PHASES if phase not in layout.phases[bus]]
    return bus, layout.sites[bus]._replace(taps=(others[rng.integers(len(others))],))


def _next(layout: Layout, bus: str, free: list[str]) -> list[str]:
    """The nearest terminals or junction of another transformer of the same kind and voltage, if there is one."""
    own = layout.transformer_of[bus]
    alike = {name for name in free if name != own and layout.transformers[name] == layout.transformers[own]}
    joints = (each for each, name in layout.transformer_of.items() if name in alike and each not in layout.homes)
    return [found] if (found := layout.nearest(bus, joints)) else []

"""An area as it truly is: a tree of buses from the supply, through the transformers, to the homes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from monitor.core.reading import PHASES, Channel, Phase

ROOT = "supply"
TRUNK_V = 7200.0
"""Phase to neutral."""

Secondary = Literal["split-phase", "street", "network"]
"""What a transformer feeds: a few homes from one phase, a three-phase street at 230 V, or a building at 120/208 V."""


class Site(NamedTuple):
    """A bus, and the line or transformer that feeds it. The ohms are at the bus's own voltage."""

    parent: str
    ohm: complex
    """Of one phase with its return."""
    place_km: complex
    """East and north of the supply."""
    mutual_ohm: complex = 0j
    taps: tuple[Phase, ...] = ()
    """The phases of the parent that it has, if not all. A home on two is connected between them."""
    ratio: float = 1.0
    """Its voltage at no load over its parent's."""


class Transformer(NamedTuple):
    secondary: Secondary
    secondary_v: float


@dataclass(frozen=True)
class Layout:
    sites: Mapping[str, Site]
    """Every bus but the root."""
    transformers: Mapping[str, Transformer]
    """By the bus of each one's low-voltage terminals."""
    homes: Mapping[str, float]
    """The share of its bus's voltage that each home's meter sees: a half on one leg of a split phase."""

    @cached_property
    def children(self) -> dict[str, list[str]]:
        children = defaultdict(list)
        for bus, site in self.sites.items():
            children[site.parent].append(bus)
        return dict(children)

    def levels(self, top: str = ROOT) -> list[list[str]]:
        """That bus, its children, theirs, and so on."""
        levels = [[top]]
        while following := [child for bus in levels[-1] for child in self.children.get(bus, ())]:
            levels.append(following)
        return levels

    def below(self, top: str) -> list[str]:
        """The buses that it feeds, parents first."""
        return [bus for level in self.levels(top)[1:] for bus in level]

    def homes_at(self, top: str) -> list[str]:
        """Those that the bus feeds, or is."""
        return [bus for bus in (top, *self.below(top)) if bus in self.homes]

    @cached_property
    def phases(self) -> dict[str, tuple[Phase, ...]]:
        phases = {ROOT: PHASES}
        for bus in self.below(ROOT):
            phases[bus] = self.sites[bus].taps or phases[self.sites[bus].parent]
        return phases

    @cached_property
    def transformer_of(self) -> dict[str, str]:
        """For each low-voltage bus."""
        return {bus: name for name in self.transformers for bus in (name, *self.below(name))}

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Only a three-phase meter names phases."""
        return tuple(
            Channel(home, phase) for home in self.homes for phase in (PHASES if self.phases[home] == PHASES else [None])
        )

    def nearest(self, bus: str, among: Iterable[str]) -> str | None:
        others = list(among)
        places = np.array([self.sites[other].place_km for other in others])
        return others[np.argmin(np.abs(places - self.sites[bus].place_km))] if others else None

    def with_site(self, bus: str, site: Site) -> Self:
        return replace(self, sites={**self.sites, bus: site})

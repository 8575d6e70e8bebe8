"""An area's truth, in the terms in which a model of it is judged."""

from collections.abc import Collection
from math import sqrt
from typing import NamedTuple

from monitor.core.model import Line
from monitor.core.reading import Phase
from simulators.areas.layout import ROOT, Layout


class TrueMeter(NamedTuple):
    phase: Phase | None
    """None for a three-phase meter, and for one between two phases."""
    phases: str
    """Such as "b", "ac" or "abc"."""
    transformer: str
    level_v: float


class TrueTransformer(NamedTuple):
    phase: Phase | None
    """None if it has all three."""
    secondary_v: float
    """Its ohms and those of its lines are referred to this, whatever its meters report."""
    ohm: complex
    meters: frozenset[str]
    lines: tuple[Line, ...]
    """From the bus that has its name to the homes, metered or not; parents first."""


class Truth(NamedTuple):
    meters: dict[str, TrueMeter]
    transformers: dict[str, TrueTransformer]
    trunk: tuple[Line, ...]
    """From the supply, parents first, with the line into each transformer's bus."""


def truth_of(layout: Layout, metered: Collection[str]) -> Truth:
    def phase(bus: str) -> Phase | None:
        return layout.phases[bus][0] if len(layout.phases[bus]) == 1 else None

    def meter(home: str) -> TrueMeter:
        phases, transformer = "".join(layout.phases[home]), layout.transformer_of[home]
        level_v = layout.transformers[transformer].secondary_v * layout.homes[home]
        return TrueMeter(phase(home), phases, transformer, round(level_v * sqrt(3), 0) if len(phases) == 2 else level_v)

    def line(bus: str) -> Line:
        site = layout.sites[bus]
        coupled = len(layout.phases[bus]) > 1
        mutual = (float(site.mutual_ohm.real), float(site.mutual_ohm.imag)) if coupled else (None, None)
        own = float(site.ohm.real), float(site.ohm.imag)
        return Line(site.parent, bus, *own, certain=True, r_mutual_ohm=mutual[0], x_mutual_ohm=mutual[1])

    transformers = {
        name: TrueTransformer(
            phase(name),
            transformer.secondary_v,
            complex(layout.sites[name].ohm),
            frozenset(home for home in layout.homes_at(name) if home in metered),
            tuple(map(line, layout.below(name))),
        )
        for name, transformer in layout.transformers.items()
    }
    trunk = tuple(line(bus) for bus in layout.below(ROOT) if layout.transformer_of.get(bus, bus) == bus)
    return Truth({home: meter(home) for home in layout.homes if home in metered}, transformers, trunk)

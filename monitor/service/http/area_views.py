"""What the dashboard is sent of an area, which is too large to draw: a list of transformers, and one at a time."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain

from msgspec.structs import replace

from monitor.core.model import Model
from monitor.service.model_parts import ModelPart, by_transformer

LISTED_TRANSFORMERS = 100
"""The rest are counted, and found by name."""
UNPLACED = ""
"""Stands for the meters that are on no transformer."""


@dataclass(frozen=True)
class Focus:
    """The transformer to draw: by its name, or by all or part of a bus's name or label. By default the first."""

    transformer: str | None = None
    bus: str | None = None


def transformers_view(model: Model, find: str, concerned: Collection[str]) -> dict[str, object]:
    """Those with `find` in their name or in a meter's name or label. The ones that feed `concerned` buses lead."""
    parts = {name: part for name, part in _parts(model).items() if _mentions(part, find)}
    troubled = {name for name, part in parts.items() if any(bus.id in concerned for bus in part.buses)}
    doubts = {name: _doubtful_meters(part) for name, part in parts.items()}
    ranked = sorted(parts, key=lambda name: (name not in troubled, -doubts[name], name))
    rows = [
        {
            "transformer": name,
            "meters": sum(not bus.hidden for bus in parts[name].buses),
            "phases": "".join(sorted({bus.phase for bus in parts[name].buses if bus.phase})),
            "doubtful": doubts[name],
            "concerned": name in troubled,
        }
        for name in ranked[:LISTED_TRANSFORMERS]
    ]
    return {"found": len(ranked), "transformers": rows}


def focused(model: Model, focus: Focus) -> tuple[str, Model]:
    """A transformer's name, and a model of it alone, whose root is the bus of the trunk that feeds it."""
    parts = _parts(model)
    feeding = chain(
        (name for name, part in parts.items() if any(bus.id == focus.bus for bus in part.buses)),
        (name for name, part in parts.items() if _mentions(part, focus.bus or "")),
    )
    name = focus.transformer if focus.transformer in parts else next(feeding, next(iter(parts)))
    part = parts[name]
    above = {line.from_bus for line in part.lines} - {bus.id for bus in part.buses} or {model.root}
    buses = (*(bus for bus in model.buses if bus.id in above), *part.buses)
    return name, replace(model, root=buses[0].id, buses=buses, lines=part.lines)


def _parts(model: Model) -> dict[str, ModelPart]:
    parts = by_transformer(model)
    named = {name: part for name, part in parts.items() if name is not None}
    if (rest := parts.get(None)) and (meters := tuple(b for b in rest.buses if not b.hidden and b.id != model.root)):
        named[UNPLACED] = replace(rest, buses=meters, lines=())
    return named


def _mentions(part: ModelPart, text: str) -> bool:
    sought = text.casefold().strip()
    return any(sought in name.casefold() for bus in part.buses for name in (bus.id, bus.label or ""))


def _doubtful_meters(part: ModelPart) -> int:
    """Those whose transformer is not certain, or their phase if they have one."""
    return sum(
        not (found.transformer_certain and (found.phase_certain or not bus.phase))
        for bus in part.buses
        if (found := bus.assignment)
    )

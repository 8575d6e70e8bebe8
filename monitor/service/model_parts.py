"""An area's model in parts that each fit into a message: one for each transformer, pages of the rest, and an index."""

import zlib
from collections import defaultdict
from typing import NamedTuple

import msgspec

from monitor.core.model import Bus, Line, Model, Proposer, Status
from monitor.service.outputs import to_json

PAGE_BUSES = 150
"""With their lines they take about 60 kB, half of the smallest packet limit in use."""


class ModelPart(msgspec.Struct, frozen=True, kw_only=True):
    """Some of a model's buses, and the lines into them. It has no time, so it stays the same until they change."""

    schema: int = 1
    grid: str
    transformer: str | None
    """None on a page of the trunk, which also has the meters that are on no transformer."""
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]


class ModelIndex(msgspec.Struct, frozen=True, kw_only=True):
    """A model without its buses and lines, and the CRC-32 of the payload of each part that has them."""

    schema: int = 1
    grid: str
    time: str | None
    status: Status
    method: str
    snapshots: int
    root: str
    warnings: tuple[str, ...]
    diagnostics: dict[str, float]
    proposer: Proposer | None
    trunk: tuple[int, ...]
    transformers: dict[str, int]


class Encoded(NamedTuple):
    """The JSON of each part."""

    index: bytes  # type: ignore[assignment]
    trunk: list[bytes]
    transformers: dict[str, bytes]


def is_area(model: Model) -> bool:
    return len({bus.transformer for bus in model.buses} - {None}) > 1


def by_transformer(model: Model) -> dict[str | None, ModelPart]:
    """In the model's order. Each line is in the part of the bus that it leads to."""
    buses: dict[str | None, list[Bus]] = defaultdict(list)
    lines: dict[str | None, list[Line]] = defaultdict(list)
    for bus in model.buses:
        buses[bus.transformer].append(bus)
    owners = {bus.id: bus.transformer for bus in model.buses}
    for line in model.lines:
        lines[owners[line.to_bus]].append(line)
    return {
        name: ModelPart(grid=model.grid, transformer=name, buses=tuple(own), lines=tuple(lines[name]))
        for name, own in buses.items()
    }


def encoded(model: Model) -> Encoded:
    parts = by_transformer(model)
    trunk = [to_json(page) for page in _pages(parts[None])] if None in parts else []
    transformers = {name: to_json(part) for name, part in parts.items() if name is not None}
    shared = {name: getattr(model, name) for name in ModelIndex.__struct_fields__ if name in Model.__struct_fields__}
    checksums = {name: zlib.crc32(payload) for name, payload in transformers.items()}
    index = ModelIndex(**shared, trunk=tuple(map(zlib.crc32, trunk)), transformers=checksums)
    return Encoded(to_json(index), trunk, transformers)


def _pages(part: ModelPart) -> list[ModelPart]:
    pages = []
    for start in range(0, len(part.buses), PAGE_BUSES):
        buses = part.buses[start : start + PAGE_BUSES]
        names = {bus.id for bus in buses}
        lines = tuple(line for line in part.lines if line.to_bus in names)
        pages.append(msgspec.structs.replace(part, buses=buses, lines=lines))
    return pages

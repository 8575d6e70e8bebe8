"""An area's model, transformer by transformer."""

import re
from collections import defaultdict
from typing import NamedTuple

from monitor.core.model import Bus, Line, Model


class Transformer(NamedTuple):
    """`line` leads into it from the trunk, and holds its ohms."""

    name: str
    meters: list[Bus]
    line: Line | None


def transformers_of(model: Model) -> list[Transformer]:
    """Those that feed a meter, in the order of their names."""
    meters: defaultdict[str, list[Bus]] = defaultdict(list)
    for bus in model.buses:
        if bus.transformer and not bus.hidden:
            meters[bus.transformer].append(bus)
    fed_by = {bus.id: bus.transformer for bus in model.buses}
    lines = {
        fed_by.get(line.to_bus): line for line in model.lines if fed_by.get(line.from_bus) != fed_by.get(line.to_bus)
    }
    return [Transformer(name, meters[name], lines.get(name)) for name in sorted(meters, key=_by_number)]


def _by_number(name: str) -> list[tuple[str, int]]:
    """So that T2 comes before T10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]


def unplaced(model: Model) -> list[str]:
    """The meters for which the data gave neither a transformer nor a line."""
    if not any(bus.transformer for bus in model.buses):
        return []
    ends = {end for line in model.lines for end in (line.from_bus, line.to_bus)}
    return [bus.id for bus in model.buses if not (bus.hidden or bus.transformer or bus.id in ends)]

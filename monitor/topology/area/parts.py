"""An area's model in its parts: the trunk, and what each transformer feeds."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from msgspec import structs

from monitor.core.model import Bus, Line, Model


@dataclass(frozen=True)
class Part:
    """A tree. Its lines run outward from the `root`, which is among the `buses`."""

    root: str
    buses: dict[str, Bus]
    lines: tuple[Line, ...] = ()

    @classmethod
    def of(cls, model: Model) -> "Part":
        return cls(model.root, {bus.id: bus for bus in model.buses}, model.lines)

    @classmethod
    def empty(cls, root: str) -> "Part":
        return cls(root, {root: Bus(root, hidden=True)})

    @property
    def meters(self) -> set[str]:
        return {bus.id for bus in self.buses.values() if not bus.hidden}

    def model(self, like: Model) -> Model:
        return structs.replace(like, root=self.root, buses=tuple(self.buses.values()), lines=self.lines, warnings=())

    def renamed(self, names: dict[str, str]) -> "Part":
        if all(old == new for old, new in names.items()):
            return self
        buses = (structs.replace(bus, id=names.get(bus.id, bus.id)) for bus in self.buses.values())
        lines = (
            structs.replace(x, from_bus=names.get(x.from_bus, x.from_bus), to_bus=names.get(x.to_bus, x.to_bus))
            for x in self.lines
        )
        return Part(names.get(self.root, self.root), {bus.id: bus for bus in buses}, tuple(lines))

    def feeding(self, ends: Collection[str]) -> "Part":
        """With only the lines that lead to these buses. Another meter on their way becomes a junction."""
        needed = {self.root, *ends}
        for line in reversed(self.lines):
            if line.to_bus in needed:
                needed.add(line.from_bus)
        buses = {
            name: bus if name in ends or bus.hidden else Bus(name, hidden=True)
            for name, bus in self.buses.items()
            if name in needed
        }
        return Part(self.root, buses, tuple(line for line in self.lines if line.to_bus in needed))


@dataclass
class Parts:
    trunk: Part
    secondaries: dict[str, Part] = field(default_factory=dict)
    feeds: dict[str, Line] = field(default_factory=dict)
    """For each transformer by its name: its low-voltage tree, and the line from the trunk that is the transformer."""

    @classmethod
    def of(cls, model: Model) -> "Parts":
        """Any model but an area's has none."""
        if "transformers" not in model.diagnostics:
            return cls(Part.empty(model.root))
        owner, feeds = {bus.id: bus.transformer for bus in model.buses}, dict[str, Line]()
        buses, lines = defaultdict[str | None, dict[str, Bus]](dict), defaultdict[str | None, list[Line]](list)
        for bus in model.buses:
            buses[bus.transformer][bus.id] = bus
        for line in model.lines:
            if (name := owner[line.to_bus]) and name != owner[line.from_bus]:
                feeds[name] = line
            else:
                lines[name].append(line)
        secondaries = {name: Part(feed.to_bus, buses[name], tuple(lines[name])) for name, feed in feeds.items()}
        return cls(Part(model.root, buses[None], tuple(lines[None])), secondaries, feeds)

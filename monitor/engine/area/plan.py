"""An area that has been divided, and the model that it becomes once its trees are there."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs

from monitor.core.arrays import Index, Real
from monitor.core.model import Bus, Line, Model
from monitor.core.reading import Channel
from monitor.core.wording import unused
from monitor.detection.area.screening import Screen
from monitor.measurement.inference import HIDDEN_ROOT
from monitor.measurement.levels import common_levels
from monitor.measurement.timing.timebase import VOLTAGE, TimeBase
from monitor.topology.area.division import Division
from monitor.topology.area.ohms import SharedOhms
from monitor.topology.area.parts import Part, Parts
from monitor.topology.area.report import joined, meters_of
from monitor.topology.area.trees import TreeJob
from monitor.topology.radial.timing import timing_notes

TRUNK = "The trunk is only a rough guess, between zones of transformers whose voltages are alike."


@dataclass(frozen=True, eq=False)
class Learned:
    """What an area is watched with. The arrays have an entry for each channel."""

    time_base: TimeBase
    usual_v: Real
    division: Division
    screen: Screen
    end_s: float
    three_phase: bool
    notes: tuple[str, ...]
    """The warnings that no move changes."""

    def model(self, like: Model, channels: Sequence[Channel], parts: Parts) -> Model:
        meters = meters_of(channels, self.division, common_levels(self.usual_v), three_phase=self.three_phase)
        for k in np.flatnonzero(shifts_s := self.time_base.shifts_s[VOLTAGE]).tolist():
            meters[channels[k].bus] = structs.replace(meters[channels[k].bus], clock_offset_s=-float(shifts_s[k]))
        model = joined(like, meters, parts)
        return structs.replace(model, warnings=(*model.warnings, *timing_notes(model.buses), *self.notes))


@dataclass(frozen=True, eq=False)
class AreaOutcome:
    model: Model
    learned: Learned | None = None
    """None if there are too few readings, and then the model says so."""


@dataclass(eq=False)
class Plan:
    """An area that has been divided, and the trees that it waits for."""

    like: Model
    learned: Learned | None = None
    channels: tuple[Channel, ...] = ()
    parts: Parts = field(default_factory=lambda: Parts(Part.empty(HIDDEN_ROOT)))
    shared: dict[str, SharedOhms] = field(default_factory=dict)
    """Of each transformer that is refitted."""
    jobs: list[TreeJob] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    """The transformer of each job, but for a last one that is the trunk's."""
    zones: Index | None = None

    def add_trunk(self, job: TreeJob, zones: Index) -> None:
        """After all transformers."""
        self.jobs.append(job)
        self.zones = zones

    def joined(self, results: Sequence[Model | None]) -> AreaOutcome:
        if not (learned := self.learned):
            return AreaOutcome(self.like)
        parts, trees = self.parts, dict(zip(self.names, results, strict=False))
        for name, shared in self.shared.items():
            tree = Part.of(found) if (found := trees.get(name)) else shared.star(unused(name, shared.buses))
            start = parts.feeds[name].from_bus if name in parts.feeds else parts.trunk.root
            parts.secondaries[name], parts.feeds[name] = tree, structs.replace(shared.transformer(tree), from_bus=start)
        if self.zones is not None and (trunk := results[-1]):
            self._take_trunk(Part.of(trunk), dict(zip(learned.division.names, self.zones.tolist(), strict=True)))
        if self.parts.trunk.lines:
            learned = replace(learned, notes=(*learned.notes, TRUNK))
        return AreaOutcome(learned.model(self.like, self.channels, self.parts), learned)

    def _take_trunk(self, tree: Part, zones: dict[str, int]) -> None:
        """Zones are only about where their transformers are, so its lines are guesses, and their ohms far too low."""
        root, parts = self.parts.trunk.root, self.parts
        names = {bus: f"junction-{k}" for k, bus in enumerate((line.to_bus for line in tree.lines), 1)}
        tree = tree.renamed(names | {tree.root: root})
        lines = tuple(Line(line.from_bus, line.to_bus) for line in tree.lines)
        self.parts = replace(parts, trunk=Part(root, {name: Bus(name, hidden=True) for name in tree.buses}, lines))
        for name, zone in zones.items():
            feed = parts.feeds.get(name) or Line(root, "")
            parts.feeds[name] = structs.replace(feed, from_bus=names.get(str(zone), root))

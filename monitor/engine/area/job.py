"""An area's reconstruction as a job: it is divided, each part's tree is a job of its own, and the trees are joined."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs

from monitor.core.arrays import Index, Real
from monitor.core.clock import nanoseconds
from monitor.core.model import Bus, Line, Model
from monitor.core.options import Options
from monitor.core.reading import PHASES, Channel
from monitor.core.wording import unused
from monitor.detection.area.residuals import AreaPredictor
from monitor.detection.area.screening import Screen
from monitor.engine.area.routing import FIRST_SPAN_S, head_meter
from monitor.estimation.area.clocks import late_power_rows, late_rows
from monitor.estimation.area.steps import Steps
from monitor.measurement.inference import HIDDEN_ROOT
from monitor.measurement.levels import common_levels
from monitor.measurement.timing.area import AreaRows, area_time_base, usual_volts
from monitor.measurement.timing.history import History
from monitor.measurement.timing.timebase import VOLTAGE, TimeBase
from monitor.topology.advice import NO_REACTIVE
from monitor.topology.area.division import MIN_STEPS, Divided, Division
from monitor.topology.area.ohms import SharedOhms
from monitor.topology.area.parts import Part, Parts
from monitor.topology.area.prior import Prior
from monitor.topology.area.report import joined, meters_of
from monitor.topology.area.trees import TreeJob
from monitor.topology.area.trunk import zone_readings, zones_of
from monitor.topology.radial.timing import timing_notes

NO_POWER = "Without p_w there are no lines' ohms, and each meter is shown straight on its transformer."
UNLIKE_THE_RECORDS = "The voltages fall into three groups that are not the recorded phases, so the records stand."
TRUNK = "The trunk is shown between zones of transformers, and its ohms are referred to {:g} V."
MIN_TREE_METERS = 3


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


@dataclass(frozen=True, eq=False)
class AreaJob:
    history: History
    options: Options
    model: Model
    """The present one, whose names the next keeps, and the trees that are not refitted."""
    since_s: dict[str, float] = field(default_factory=dict)
    """The meters that have moved or were faulty, and from when their readings count."""
    changed_s: dict[str, float] = field(default_factory=dict)
    """The transformers that meters have joined or left, and when."""
    refitted: frozenset[str] | None = None
    """The transformers whose trees are refitted, besides those with other meters now. None is all, and the trunk."""
    trees: bool = True
    """Without, it is only divided."""

    def run(self) -> AreaOutcome:
        plan = self.split()
        return plan.joined([job.run() for job in plan.jobs])

    def split(self) -> "Plan":
        """Divide it. The plan's `jobs` can run anywhere, and `joined` takes their results."""
        history, three_phase = self.history, self.options.phases == 3
        time_base, usual_v = area_time_base(history), usual_volts(history)
        rows = AreaRows.of(history, time_base, usual_v)
        if len(rows) <= MIN_STEPS or not np.isfinite(rows.volts).sum(axis=0).max() > MIN_STEPS:
            why = f"Too little data: a first model needs {MIN_STEPS + 1} intervals of {time_base.period_s:g} s."
            return Plan(structs.replace(self.model, warnings=(why,)))
        if (late := late_rows(Steps.of(rows), time_base.period_s)).any():
            rows = AreaRows.of(
                history, time_base := time_base.shifted(-time_base.period_s * late.astype(float)), usual_v
            )
        if (late := np.outer([0, 1], late_power_rows(Steps.of(rows)))).any():
            rows = AreaRows.of(
                history, time_base := time_base.shifted(-time_base.period_s * late.astype(float)), usual_v
            )
        root = self._root(rows)
        moved = self._leave_out(rows, root)
        three_phase |= any(channel.phase for channel in history.channels if channel.bus != root)
        prior = Prior.of(history.channels, self.options, self.model, moved)
        prior.transformer[np.isnan(usual_v) | [channel.bus == root for channel in history.channels]] = -1
        divided = Divided.of(Steps.of(rows), prior, three_phase=three_phase)
        screen = Screen.of(AreaPredictor.of(divided), divided.steps, divided.division)
        active, reactive = (bool(divided.steps.currents[:, part].any()) for part in range(2))
        notes = [NO_POWER] * (not active) + [NO_REACTIVE] * (active > reactive)
        notes += [UNLIKE_THE_RECORDS] * divided.unlike_the_records
        learned = Learned(
            time_base, usual_v, divided.division, screen, float(rows.ends_s[-1]), three_phase, tuple(notes)
        )
        parts = Parts.of(self.model)
        parts.trunk = parts.trunk if parts.trunk.root == root else Part.empty(root)
        plan = Plan(self.model, learned, history.channels, parts)
        if self.trees:
            self._plan_trees(plan, divided, common_levels(usual_v))
        if self.trees and self.refitted is None and (zones := zones_of(divided)).max(initial=-1) >= 0:
            plan.zones, plan.level_v = (
                zones,
                float(np.nanmax(common_levels(usual_v)[divided.division.transformer >= 0])),
            )
            readings = zone_readings(divided, rows, zones, plan.level_v, three_phase=three_phase)
            plan.jobs.append(TreeJob(readings, Part.empty(root).model(self.model)))
        return plan

    def _root(self, rows: AreaRows) -> str:
        channels = self.history.channels
        if self.options.root is None and (head := head_meter(rows)) is not None:
            return channels[head].bus
        return self.options.root or unused(HIDDEN_ROOT, {channel.bus for channel in channels})

    def _leave_out(self, rows: AreaRows, root: str) -> set[str]:
        """The root's readings, and those from before a move: of all at its transformers, since more may have moved.

        Gives the meters that have lost some.
        """
        settled = {
            name: time_s for name, time_s in self.changed_s.items() if rows.ends_s[-1] - time_s > FIRST_SPAN_S / 2
        }
        moved_s = {bus.id: settled[bus.transformer] for bus in self.model.buses if bus.transformer in settled}
        for k, channel in enumerate(self.history.channels):
            since_s = max(self.since_s.get(channel.bus, 0), moved_s.get(channel.bus, 0))
            if since_s := np.inf if channel.bus == root else since_s:
                earlier = slice(int(np.searchsorted(rows.ends_s, since_s, "right")))
                rows.volts[earlier, k] = rows.currents[earlier, k] = np.nan
        return {*self.since_s, *moved_s}

    def _plan_trees(self, plan: "Plan", divided: Divided, level_v: Real) -> None:
        division, channels = divided.division, self.history.channels
        for name, meters, secondary in zip(division.names, division.members, divided.secondaries, strict=True):
            buses, old = [channels[k].bus for k in meters], plan.parts.secondaries.get(name)
            if self.refitted is None or name in self.refitted or not old or old.meters != set(buses):
                weight = float(divided.weights[0, meters].sum())
                plan.shared[name] = SharedOhms(buses, division.phase[meters], secondary, level_v[meters].max(), weight)
                if len(set(buses)) >= MIN_TREE_METERS and 2 * divided.steps.has_power[meters].sum() > len(meters):
                    plan.names.append(name)
                    like = (old or Part.empty(name)).model(self.model)
                    plan.jobs.append(TreeJob(self._readings(name, meters, division.phase), like))

    def _readings(self, name: str, meters: Index, phase: Index) -> History:
        """Since the transformer's last change if those are enough, and else all of the meters that have stayed."""
        history, several = self.history.of_channels(meters), len(set(phase[meters].tolist())) > 1
        labels = [PHASES[k] if several else None for k in phase[meters]]
        history = replace(history, channels=tuple(map(Channel, (x.bus for x in history.channels), labels)))
        later = history.since(nanoseconds(self.changed_s.get(name, 0)))
        if len(later) == len(history) or (len(later) and later.span_s >= FIRST_SPAN_S / 2):
            history = later
        for bus in {channel.bus for channel in history.channels} & self.since_s.keys():
            history = history.without(bus, 0, nanoseconds(min(self.since_s[bus], history.times_ns[-1] / 1e9 + 1)))
        return history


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
    level_v: float = 0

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
        if parts.trunk.lines:
            level_v = self.level_v or next(bus.level_v for bus in parts.trunk.buses.values() if bus.hidden)
            learned = replace(learned, notes=(*learned.notes, TRUNK.format(level_v)))
        return AreaOutcome(learned.model(self.like, self.channels, parts), learned)

    def _take_trunk(self, tree: Part, zones: dict[str, int]) -> None:
        """Zones are only about where their transformers are, so none of its lines is certain."""
        root, parts = self.parts.trunk.root, self.parts
        names = {bus: f"junction-{k}" for k, bus in enumerate((line.to_bus for line in tree.lines), 1)}
        tree = tree.renamed(names | {tree.root: root})
        lines = tuple(structs.replace(line, certain=False) for line in tree.lines)
        parts.trunk = Part(root, {name: Bus(name, hidden=True) for name in tree.buses}, lines)
        for name, zone in zones.items():
            feed = parts.feeds.get(name) or Line(root, "")
            parts.feeds[name] = structs.replace(feed, from_bus=names.get(str(zone), root))

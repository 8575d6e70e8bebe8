"""An area's reconstruction as a job: it is divided, each part's tree is a job of its own, and the trees are joined."""

from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs

from monitor.core.arrays import Index, Real
from monitor.core.clock import nanoseconds
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import PHASES, Channel
from monitor.core.wording import unused
from monitor.detection.area.residuals import AreaPredictor
from monitor.detection.area.screening import Screen
from monitor.engine.area.plan import AreaOutcome, Learned, Plan
from monitor.engine.area.routing import FIRST_SPAN_S, head_meter
from monitor.estimation.area.clocks import late_power_rows, late_rows, voltages_are_means
from monitor.estimation.area.steps import Steps
from monitor.measurement.inference import HIDDEN_ROOT
from monitor.measurement.levels import common_levels
from monitor.measurement.timing.area import AreaRows, area_time_base, usual_volts
from monitor.measurement.timing.history import History
from monitor.topology.advice import NO_REACTIVE
from monitor.topology.area.division import MIN_STEPS, Divided
from monitor.topology.area.ohms import SharedOhms
from monitor.topology.area.parts import Part, Parts
from monitor.topology.area.prior import Prior
from monitor.topology.area.trees import TreeJob
from monitor.topology.area.trunk import zone_readings, zones_of

NO_POWER = "Without p_w there are no lines' ohms, and each meter is shown straight on its transformer."
UNLIKE_THE_RECORDS = "The voltages fall into three groups that are not the recorded phases, so the records stand."
MIN_TREE_METERS = 3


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

    def split(self) -> Plan:
        """Divide it. The plan's `jobs` can run anywhere, and `joined` takes their results."""
        history, three_phase = self.history, self.options.phases == 3
        time_base, usual_v = area_time_base(history), usual_volts(history)
        rows = AreaRows.of(history, time_base, usual_v)
        if np.isfinite(rows.volts).sum(axis=0).max() <= MIN_STEPS:
            why = f"Too little data: a first model needs {MIN_STEPS + 1} intervals of {time_base.period_s:g} s."
            return Plan(structs.replace(self.model, warnings=(why,)))
        for power in (False, True):
            steps = Steps.of(rows)
            late = np.outer([0, 1], late_power_rows(steps)) if power else late_rows(steps, time_base.period_s)
            del steps
            if late.any():
                time_base = time_base.shifted(-time_base.period_s * late.astype(float))
                rows = AreaRows.of(history, time_base, usual_v)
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
        parts = parts if parts.trunk.root == root else replace(parts, trunk=Part.empty(root))
        plan, levels_v = Plan(self.model, learned, history.channels, parts), common_levels(usual_v)
        if self.trees:
            self._plan_trees(plan, divided, levels_v)
        if self.trees and self.refitted is None and (zones := zones_of(divided)).max(initial=-1) >= 0:
            level_v = float(np.nanmax(levels_v[divided.division.transformer >= 0]))
            readings = zone_readings(divided, rows, zones, level_v, three_phase=three_phase)
            plan.add_trunk(TreeJob(readings, Part.empty(root).model(self.model)), zones)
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

    def _plan_trees(self, plan: Plan, divided: Divided, level_v: Real) -> None:
        division, channels, means = divided.division, self.history.channels, voltages_are_means(divided.local)
        for name, meters, secondary in zip(division.names, division.members, divided.secondaries, strict=True):
            buses, old = [channels[k].bus for k in meters], plan.parts.secondaries.get(name)
            if self.refitted is None or name in self.refitted or not old or old.meters != set(buses):
                levels_v = level_v[meters]  # A meter between two phases has other ohms than one on either.
                one_kind = np.ptp(division.phase[meters]) == 0 or np.ptp(levels_v) == 0
                weight = float(divided.weights[0, meters].sum())
                plan.shared[name] = SharedOhms(
                    buses, division.phase[meters], secondary, levels_v.max() if one_kind and means else np.nan, weight
                )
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

"""An area between its reconstructions: its readings, its detector, and when it is next learned."""

from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np
from msgspec import structs

from monitor.core.clock import SECOND_NS, nanoseconds
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.detection.area.screening import KEPT_STEPS
from monitor.detection.incidents import IncidentLog
from monitor.detection.meters.supply import Supply
from monitor.engine.area.detector import AreaDetector
from monitor.engine.area.incidents import AreaIncidents
from monitor.engine.area.job import AreaJob
from monitor.engine.area.plan import AreaOutcome
from monitor.engine.area.readings import MAX_RECORDED_AREA_CELLS, MAX_WATCHED_AREA_CELLS, WATCHED_S, AreaReadings
from monitor.engine.area.routing import FIRST_SPAN_S, has_power
from monitor.engine.meters.job import allows_readings
from monitor.engine.schedule import METER_REFIT_S
from monitor.estimation.area.steps import Steps
from monitor.measurement.inference import MAX_METERS
from monitor.measurement.model import DEENERGIZED_PU
from monitor.measurement.timing.area import AreaRows
from monitor.topology.area.parts import Parts

MAX_POSTPONED_S = 2 * FIRST_SPAN_S
MAX_WAIT_S = 7200
"""For the readings of a meter whose clock is behind. With more, that meter is not watched."""


@dataclass(eq=False)
class AreaMonitor:
    readings: AreaReadings
    log: IncidentLog
    options: Options
    refit_ns: int
    whole_ns: int = 0
    """When the next reconstruction is due, and from when on one refits every tree."""
    detector: AreaDetector | None = None
    """From the first model on."""
    learned_s: float = 0
    period_s: float = 0
    """The span of the readings that the model was learned from, and the time between the first snapshots."""
    supply: Supply = field(default_factory=Supply)
    renamed: bool = False
    """Whether the records are others than the model's."""
    lacks_power: bool = False
    """Whether it is taken for an area only since no power has come, and has no model yet."""

    @classmethod
    def of(cls, snapshots: list[Snapshot], log: IncidentLog, options: Options, *, forgets: bool) -> "AreaMonitor":
        readings = AreaReadings(MAX_WATCHED_AREA_CELLS if forgets else MAX_RECORDED_AREA_CELLS)
        for snapshot in snapshots:
            readings.add(snapshot)
        period_s = (snapshots[-1].time_ns - snapshots[0].time_ns) / SECOND_NS / max(len(snapshots) - 1, 1)
        lacks_power = len(snapshots[-1].channels) <= MAX_METERS and not any(map(has_power, snapshots))
        due_ns = snapshots[0].time_ns + FIRST_SPAN_S * SECOND_NS
        return cls(readings, log, options, due_ns, period_s=period_s, lacks_power=lacks_power)

    @property
    def fit_ratio(self) -> float | None:
        latest = self.detector.learned.screen.latest if self.detector else np.zeros(0)
        return float(np.mean(latest[np.isfinite(latest)] ** 2)) if np.isfinite(latest).any() else None

    @property
    def learned_rows(self) -> int:
        return int(self.learned_s / self.detector.learned.time_base.period_s) if self.detector else 0

    @property
    def size_bytes(self) -> int:
        steps = self.detector.learned.screen.steps if self.detector else []
        return self.readings.size_bytes + sum(step.nbytes for step in steps)

    def configure(self, options: Options) -> bool:
        """False if the grid must be learned afresh for these options."""
        if not allows_readings(options):
            return False
        if self.detector and options.meters != self.options.meters:
            self.refit_ns, self.whole_ns, self.renamed = self.log.now_ns, 0, True
        self.options = options
        if self.detector:
            self.detector = replace(self.detector, options=options)
        return True

    def turn_back(self, time_ns: int) -> None:
        self.readings.keep(self.readings.whole().before(time_ns))
        self.refit_ns = min(self.refit_ns, time_ns + FIRST_SPAN_S * SECOND_NS)
        self.whole_ns = min(self.whole_ns, time_ns + METER_REFIT_S * SECOND_NS)
        if detector := self.detector:
            learned, time_s = detector.learned, time_ns / SECOND_NS
            rows = max(ceil((learned.end_s - time_s) / learned.time_base.period_s), 0)
            learned = replace(learned, end_s=learned.end_s - rows * learned.time_base.period_s)
            self.detector = replace(detector, learned=learned)
            detector.incidents.turn_back(time_s)

    def take(self, snapshot: Snapshot) -> bool:
        """True if it has shown a move."""
        self.readings.add(snapshot)
        if not (detector := self.detector):
            return False
        faulty = detector.incidents.faulty
        self.supply.update(snapshot, DEENERGIZED_PU * float(np.nanmin(detector.learned.usual_v)), faulty, self.log)
        usual_v = detector.learned.usual_v
        if len(snapshot.channels) > len(usual_v) or (snapshot.values[: len(usual_v), 0] > 0)[np.isnan(usual_v)].any():
            self.refit_ns = min(self.refit_ns, snapshot.time_ns + FIRST_SPAN_S * SECOND_NS)
        return self.test(snapshot.time_ns)

    def test(self, now_ns: int, *, forced: bool = False) -> bool:
        """The rows that are complete by now. True if they have shown a move."""
        assert self.detector
        learned, period_s = self.detector.learned, self.detector.learned.time_base.period_s
        until_s = now_ns / SECOND_NS - learned.time_base.wait_s(MAX_WAIT_S)
        if until_s < learned.end_s + period_s * (1 - 1e-6):
            return False
        after_s = max(learned.end_s, until_s - KEPT_STEPS * period_s) - 2 * period_s
        history = self.readings.latest(nanoseconds(after_s - learned.time_base.reach_s))
        if not len(history):
            return False
        rows = AreaRows.of(history, learned.time_base, learned.usual_v, after_s, until_s)
        moved = self.detector.test(Steps.of(rows), float(rows.ends_s[-1]), history.channels, forced=forced)
        if stale := self.detector.incidents.stale:
            changed_s = min(self.detector.incidents.changed_s[name] for name in stale)
            self.refit_ns = min(self.refit_ns, max(nanoseconds(changed_s + FIRST_SPAN_S), now_ns + 1))
        return moved

    @property
    def due_ns(self) -> int:
        """Of the next reconstruction. It waits a while for enough readings since the latest change."""
        if self.renamed or not (self.detector and (incidents := self.detector.incidents).stale):
            return self.refit_ns
        settled_ns = nanoseconds(max(incidents.changed_s[name] for name in incidents.stale) + FIRST_SPAN_S)
        return max(self.refit_ns, min(settled_ns, self.refit_ns + MAX_POSTPONED_S * SECOND_NS))

    def snapshots_to_refit(self) -> int:
        return ceil((self.due_ns - self.log.now_ns) / SECOND_NS / (self.period_s or 1))

    def job(self, model: Model, *, last: bool = False) -> AreaJob:
        """On all readings so far. The next is planned as if this one fails."""
        self.refit_ns = self.log.now_ns + FIRST_SPAN_S * SECOND_NS // 3
        history, detector = self.readings.whole(), self.detector
        buses = {channel.bus for channel in history.channels}
        options = replace(self.options, meters=tuple(record for record in self.options.meters if record.bus in buses))
        if not detector:
            return AreaJob(history, options, model)
        if self.renamed:
            model = structs.replace(model, buses=(), lines=(), diagnostics={})
        incidents = detector.incidents
        refitted = None if last or self.log.now_ns >= self.whole_ns else frozenset(incidents.stale)
        return AreaJob(history, options, model, dict(incidents.since_s), dict(incidents.changed_s), refitted)

    def adopt(self, job: AreaJob, outcome: AreaOutcome) -> None:
        if not outcome.learned:
            return
        incidents = self.detector.incidents if self.detector else AreaIncidents(self.log)
        self.detector = AreaDetector(outcome.learned, incidents, self.options)
        first_s, last_ns = job.history.times_ns[0] / SECOND_NS, int(job.history.times_ns[-1])
        incidents.relearned(first_s, last_ns / SECOND_NS - FIRST_SPAN_S)
        self.learned_s, self.renamed, self.lacks_power = job.history.span_s, False, False
        if job.refitted is None:
            self.whole_ns = last_ns + nanoseconds(self.learned_s if self.learned_s < WATCHED_S * 0.9 else METER_REFIT_S)
        self.refit_ns = min(self.whole_ns, last_ns + WATCHED_S * SECOND_NS)

    def edited(self, model: Model) -> Model:
        """After a move."""
        assert self.detector
        channels = (self.readings.waiting or self.readings.parts)[-1].channels
        return self.detector.learned.model(model, channels, Parts.of(model))

"""A grid of smart meters between its reconstructions: its readings, its detector, and when it is next learned."""

from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np
from msgspec import structs

from monitor.core.arrays import Mask
from monitor.core.clock import SECOND_NS, WEEK_S, nanoseconds
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.detection import findings
from monitor.detection.incidents import IncidentLog
from monitor.detection.meters.supply import Supply
from monitor.engine.meters.detector import MeterDetector
from monitor.engine.meters.faults import MeterFaults
from monitor.engine.meters.job import MeterJob, MeterOutcome, learns_from_readings
from monitor.engine.meters.readings import MAX_RECORDED_CELLS, MAX_WATCHED_CELLS, Readings
from monitor.engine.schedule import METER_REFIT_S, any_left, first_model_snapshots
from monitor.estimation.regression import min_rows
from monitor.measurement.model import MeasurementModel
from monitor.measurement.timing.history import History
from monitor.topology.radial.data import Choice, Previous

TRUSTED_S = 2 * WEEK_S
"""After a change the edited model stays until there are as many readings as it had, or this span of them."""


@dataclass
class MeterMonitor:
    detector: MeterDetector
    choice: Choice
    learned_s: float = 0
    """The span of the readings that the model was learned from."""
    refit_ns: int = 0
    supply: Supply = field(default_factory=Supply)
    known: int = 0
    """How many channels the stream had when the last reconstruction was asked for, or planned."""

    @classmethod
    def of(cls, job: MeterJob, outcome: MeterOutcome, log: IncidentLog, *, forgets: bool) -> "MeterMonitor":
        """After a first reconstruction. It goes on with the incidents that another detector has left open."""
        assert outcome.watch
        readings = Readings(MAX_WATCHED_CELLS if forgets else MAX_RECORDED_CELLS, [job.history])
        faults = (event for event in log.open.values() if (event.kind, event.state) == ("sensor_fault", "located"))
        faulty = {event.buses[0]: log.now_ns / SECOND_NS for event in faults if event.cause != "clock_offset"}
        monitor = cls(
            MeterDetector(outcome.watch, readings, log, job.options.false_alerts_per_year, MeterFaults(faulty)),
            outcome.choice,
        )
        monitor.adopt(job, outcome)
        return monitor

    @property
    def fit_ratio(self) -> float:
        return self.detector.watch.fit_ratio

    @property
    def metering(self) -> MeasurementModel:
        return self.detector.estimate.metering

    @property
    def learned_rows(self) -> int:
        return int(self.learned_s / self.metering.period_s)

    @property
    def size_bytes(self) -> int:
        """Of what grows with time: the readings, and the latest rows with their scores."""
        watch = self.detector.watch
        return self.detector.readings.size_bytes + sum(array.nbytes for array in (watch.rows, *watch.scores))

    def configure(self, options: Options) -> bool:
        """False if the grid must be learned afresh for these options."""
        if applies := learns_from_readings(type(self.metering), options):
            self.detector = replace(self.detector, false_alerts_per_year=options.false_alerts_per_year)
        return applies

    def turn_back(self, time_ns: int) -> None:
        self.detector.turn_back(time_ns)
        self.refit_ns = min(self.refit_ns, time_ns + round(min(self.learned_s, METER_REFIT_S) * SECOND_NS))

    def take(self, snapshot: Snapshot, model: Model, removed: Mask) -> bool:
        """True if it has shown a change of the grid. The `removed` channels have been silent for a week."""
        detector, metering = self.detector, self.metering
        detector.readings.add(snapshot)
        self.supply.update(
            snapshot, metering.deenergized_v * self._lowest_level, detector.faults.set_aside, detector.log
        )
        if snapshot.time_ns < detector.watch.due_ns:
            return False
        if (gap_ns := snapshot.time_ns - detector.watch.due_ns) > detector.watch.test_s * SECOND_NS:
            self.refit_ns += gap_ns  # There is nothing more to learn from.
            detector.faults.pause(gap_ns / SECOND_NS)
        if detector.changed_s is None:
            self._plan_for_meters(snapshot, removed)
        if not detector.test(model):
            return False
        wanted_s = (
            self._first_model_s if detector.unlocated else max(min(self.learned_s, TRUSTED_S), self._first_model_s)
        )
        self.refit_ns = round(((detector.changed_s or 0) + wanted_s) * SECOND_NS)
        return True

    def snapshots_to_refit(self) -> int:
        """No refit is made while a change is being located."""
        lacking = (self.refit_ns - self.detector.log.now_ns) / SECOND_NS / self.detector.watch.time_base.period_s
        return max(ceil(lacking), self.detector.onset_s is not None)

    @property
    def can_refit(self) -> bool:
        """At the end of the data: whether the readings since the last change say more than the edited model does."""
        detector = self.detector
        if detector.changed_s is None:
            return detector.onset_s is None
        since_s = detector.watch.end_s - detector.changed_s
        least_s = (
            min_rows(self.metering) * self.metering.period_s
            if detector.unlocated
            else max(min(self.learned_s, TRUSTED_S) / 2, self._first_model_s)
        )
        return detector.onset_s is None and since_s >= least_s

    def job(self, options: Options, model: Model) -> MeterJob:
        """On all readings so far, but for the faulty meters'. The next is planned as if this one fails."""
        readings, now_ns = self.detector.readings, self.detector.log.now_ns
        readings.keep(readings.whole())
        self.refit_ns = now_ns + round(self._first_model_s * SECOND_NS)
        return self.job_until(now_ns, options, model)

    def job_until(self, until_ns: int, options: Options, model: Model) -> MeterJob:
        detector = self.detector
        history = History.joined(detector.readings.parts).before(until_ns + 1)
        for bus, onset_s in detector.faults.set_aside.items():
            history = history.without(bus, round(onset_s * SECOND_NS), until_ns + 1)
        return MeterJob(
            history,
            options,
            model,
            Previous(detector.estimate, detector.watch.time_base, self.choice, tuple(detector.faults.set_aside)),
        )

    def adopt(self, job: MeterJob, outcome: MeterOutcome) -> None:
        assert outcome.watch
        self.detector.adopt(outcome.watch, findings.difference(job.model, outcome.model, by_branches=True))
        self.choice, self.known = outcome.choice, len(job.history.channels)
        self.learned_s = job.history.span_s
        lately = np.isfinite(job.history.values[-min_rows(self.metering) :, self.metering.absent, 0]).any()
        wait_s = self._first_model_s if lately else min(self.learned_s, METER_REFIT_S)
        self.refit_ns = int(job.history.times_ns[-1]) + round(wait_s * SECOND_NS)

    def edited(self, model: Model) -> Model:
        """After a change."""
        model = self.detector.estimate.model(model)
        sure = all(line.certain for line in model.lines)
        return structs.replace(model, status=model.status if sure else "partial")

    def _plan_for_meters(self, snapshot: Snapshot, removed: Mask) -> None:
        """A meter that has joined, or whose home stood empty, can be placed after as long as a first model takes."""
        watch, joined = self.detector.watch, len(snapshot.channels) > self.known
        if any_left(self.metering, removed) and not joined:
            self.refit_ns = min(self.refit_ns, snapshot.time_ns + nanoseconds(watch.test_s))
        elif joined or (watch.knows_a_week and watch.model.newly_occupied(np.diff(watch.rows, axis=0)).any()):
            self.refit_ns = min(self.refit_ns, snapshot.time_ns + nanoseconds(self._first_model_s))
        self.known = len(snapshot.channels)

    @property
    def _lowest_level(self) -> float:
        return min(self.metering.ratios.tolist())  # type: ignore[no-any-return]

    @property
    def _first_model_s(self) -> float:
        return first_model_snapshots(self.metering) * self.metering.period_s

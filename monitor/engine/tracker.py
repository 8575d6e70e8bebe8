"""One grid's state machine: snapshots and finished jobs in, events and new jobs out.

It has no socket, clock, thread or file of its own, so a recording and a live stream give the same events.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.event import Event, Progress
from monitor.core.model import Bus, Model, Status
from monitor.core.options import ROW_OPTIONS, Options
from monitor.core.reading import Snapshot
from monitor.core.wording import duration, listed
from monitor.detection import findings
from monitor.detection.incidents import Finding, IncidentLog
from monitor.detection.preprocessing import MeasurementPreprocessor
from monitor.detection.residuals import Predictor
from monitor.detection.sensors import ClockFaults, report_clocks_back
from monitor.detection.staleness import Staleness
from monitor.engine import schedule
from monitor.engine.area import routing
from monitor.engine.area.job import AreaJob
from monitor.engine.area.monitor import AreaMonitor
from monitor.engine.area.plan import AreaOutcome
from monitor.engine.detector import ChangeDetector
from monitor.engine.meters.job import MeterJob, MeterOutcome, learns_from_readings
from monitor.engine.meters.monitor import MeterMonitor
from monitor.engine.meters.synchronous import TimeBaseCheck
from monitor.engine.online import OnlineEstimator
from monitor.engine.request import AnyJob, AnyOutcome, Request
from monitor.engine.schedule import Backlog
from monitor.engine.states import KEEPS_WORK, REPORTS, ROUTINE, TRANSITIONS, State, Trigger
from monitor.estimation.window import window_length
from monitor.measurement.channels import UnusableError
from monitor.measurement.inference import HIDDEN_ROOT, TooLargeError, kind_of
from monitor.measurement.timing.history import History
from monitor.topology.job import Job
from monitor.topology.reconstruction import Outcome
from monitor.topology.records import with_records


@dataclass
class GridTracker:
    """Learns one grid from its snapshots, and reports its changes.

    A caller with workers runs `job` elsewhere and hands the result to `deliver`; otherwise `feed` runs it when due.
    """

    options: Options
    model: Model
    log: IncidentLog
    forgets: bool = True
    """Whether its window slides."""
    state: State = State.LEARNING
    estimator: OnlineEstimator | None = None
    detector: ChangeDetector | None = None
    """Both exist from the first model on, unless the grid is watched by its readings."""
    monitor: MeterMonitor | None = None
    area: AreaMonitor | None = None
    time_base_check: TimeBaseCheck = field(default_factory=TimeBaseCheck)
    staleness: Staleness = field(default_factory=Staleness)
    clock_faults: ClockFaults = field(default_factory=ClockFaults)
    backlog: Backlog = field(default_factory=Backlog)
    request: Request | None = None
    count: int = 0
    refit_at: int = 0
    """The snapshots so far, and that count at which the model is next refitted."""
    unmodelled_a: float = 0
    """The most that meters which the model lacks have drawn."""
    announced: Status = "learning"
    """The best status that a `model_ready` event has had."""
    prompt: bool = True
    """Whether synchronous smart meters are tested snapshot by snapshot, which names a change sooner and costs more."""

    @classmethod
    def new(cls, grid: str, options: Options, *, forgets: bool = True) -> "GridTracker":
        root, warnings = options.root or HIDDEN_ROOT, ("No readings have come yet.",)
        model = Model(grid=grid, time=None, status="learning", method=options.method, snapshots=0, root=root)
        model = structs.replace(model, buses=(Bus(root, hidden=True),), warnings=warnings)
        return cls(options, model, IncidentLog(grid), forgets)

    @property
    def refusal(self) -> str | None:
        """Why this grid will never be learned, if it is past a limit."""
        return self.model.warnings[0] if self.state is State.REFUSED else None

    @property
    def watching(self) -> bool:
        """Whether there is a model that new snapshots are held against."""
        return bool(self.detector or self.monitor or (self.area and self.area.detector))

    @property
    def learned_snapshots(self) -> int:
        """About how many the model rests on."""
        monitor = self.monitor or self.area
        return self.estimator.window.count if self.estimator else monitor.learned_rows if monitor else 0

    @property
    def readings_bytes(self) -> int:
        """Of the smart meters' readings that it keeps."""
        return (self.monitor or self.area or self.time_base_check.readings).size_bytes

    @property
    def job(self) -> AnyJob | None:
        """The job whose result is wanted, and has not been delivered."""
        return self.request.job if self.request and not self.request.delivered else None

    def waits_for(self, snapshot: Snapshot) -> bool:
        """Whether the job's result is due before this snapshot, and has not been delivered."""
        return self.request is not None and snapshot.time_ns >= self.request.due_ns and not self.request.delivered

    def deliver(self, job: AnyJob, outcome: AnyOutcome | None) -> None:
        if self.request and self.request.job is job:
            self.request = replace(self.request, delivered=True, outcome=outcome)

    def give_up(self, job: AnyJob) -> None:
        """The job has failed. The model stays, and the next attempt has other rows."""
        if (request := self.request) and request.job is job:
            self.request = None
            if isinstance(job, Job):
                self.refit_at = self.count + schedule.first_model_snapshots(job.metering)
            if request.covers:
                self.backlog.refuse(request.covers)

    def postpone(self, due_ns: int) -> bool:
        """Let the job's result take effect later, if there is a model that can go on monitoring until then."""
        if self.request and self.watching and self.state is not State.LOCALIZING:
            self.request = replace(self.request, due_ns=due_ns)
            return True
        return False

    def feed(self, snapshot: Snapshot) -> list[Event]:
        if snapshot.time_ns < self.log.now_ns:
            self._turn_back(snapshot.time_ns)
        if self.request and snapshot.time_ns >= self.request.due_ns:
            self._conclude(self.request)
        self.count += 1
        self.log.set_time(snapshot.time_ns)
        self._take(snapshot)
        excused = (*self._without_supply(reported=False), *self.clock_faults.update(snapshot, self.log))
        self.staleness.update(snapshot, self.log, excused)
        if self.state is State.LEARNING and not self.request and routing.spans_a_first_model(self.backlog.snapshots):
            self._try_as_area()
        if not self.request and self._snapshots_to_next_model() <= 0:
            self._ask(last=False)
        if not self.request and self.estimator and self.time_base_check.count:
            self._check_time_base(schedule.first_model_snapshots(self.estimator.metering))
        return self.log.take()

    def retune(self, options: Options) -> bool:
        """Go on under other options, unless they change what the rows mean; then it must be learned afresh."""
        if any(getattr(options, key) != getattr(self.options, key) for key in ROW_OPTIONS):
            return False
        smart = self.monitor or (self.estimator and learns_from_readings(type(self.estimator.metering), options))
        if smart and routing.on_several_transformers({bus.id for bus in self.model.buses}, options):
            return False
        if (monitor := self.monitor or self.area) and not monitor.configure(options):
            return False
        if self.area and options.meters != self.options.meters:
            self.request = None
        if options != self.options and self.detector:
            self.detector.configure(options)
            self.refit_at = self.count
        self.options = options
        return True

    def report_latest(self) -> list[Event]:
        """Publish the model with all that has been learned up to now."""
        if self.estimator and self.state is not State.LOCALIZING:
            self.estimator.refresh()
            self._publish_estimate(self.estimator)
            self._announce(self.model)
        elif self.watching and not self.estimator:
            self._announce(self.model)
        self._publish(self.model)
        return self.log.take()

    def silence(self) -> list[Event]:
        """Report that nothing has come for too long. The next snapshot resolves it."""
        self.staleness.fall_silent(self.log)
        return self.log.take()

    def finish(self) -> list[Event]:
        """At the end of the data, make the most of it. Raises `InputError` for a refusal, or a slip in the root."""
        if self.request and self.request.covers:
            self._conclude(self.request)
        self.request = None
        if self.backlog.snapshots:
            self._ask(last=True)
        if self.detector and self.estimator and self.state is not State.LOCALIZING and not self.request:
            self._fire(*self.detector.flush())
            self._ask_refit(self.estimator)
        if (self.area and not self.request) or (self.monitor and self.monitor.can_refit):
            self._ask(last=True)
        if self.request:
            self._conclude(self.request)
        self._publish(self.model)
        if self.refusal:
            raise InputError(self.refusal)
        check_root(self.model, self.options)
        return self.log.take()

    def progress(self) -> Progress:
        tester = self.detector or self.monitor or self.area
        return Progress(
            status=self.model.status,
            snapshots=self.count,
            snapshots_to_next_model=max(0, self._snapshots_to_next_model()),
            fit_ratio=None if not tester or (ratio := tester.fit_ratio) is None else float(ratio),
            open_incidents=tuple(self.log.open.values()),
            without_supply=self._without_supply(reported=True),
        )

    def _without_supply(self, *, reported: bool) -> tuple[str, ...]:
        if self.detector:
            return self.detector.without_supply(reported=reported)
        return monitor.supply.without if (monitor := self.monitor or self.area) else ()

    def _fire(self, *triggers: Trigger) -> None:
        """Make each transition, with what follows from it."""
        estimator = self.estimator
        for trigger in triggers:
            self.state = TRANSITIONS[self.state][trigger]
            if trigger not in KEEPS_WORK:
                self.request, self.backlog = None, Backlog()
            if estimator and trigger is Trigger.METERS_CHANGED:
                self.backlog = Backlog(carried=estimator.export_moments())
            if estimator and trigger is Trigger.NETWORK_CHANGED:
                self.refit_at = self.count + schedule.first_model_snapshots(estimator.metering)
            if estimator and trigger in REPORTS:
                self._publish_estimate(estimator)
        if self.detector and self.state in ROUTINE:
            self.state = TRANSITIONS[self.state][self.detector.condition]

    def _turn_back(self, time_ns: int) -> None:
        """The latest snapshots were stamped ahead. What was learned from them stands."""
        wrong_ns = self.log.now_ns
        if self.monitor or self._backlog_is_readings:  # Their stamps are part of the data, and must rise.
            self.request = None
            self.backlog.turn_back(time_ns)
        if self.request and isinstance(self.request.job, MeterJob | AreaJob):
            self.request = None
        self.time_base_check = TimeBaseCheck()
        if self.request:
            self.request = replace(self.request, due_ns=self.request.due_ns - wrong_ns + time_ns)
        if self.detector:
            self.detector.turn_back(time_ns)
        if monitor := self.monitor or self.area:
            monitor.turn_back(time_ns)
        self.staleness.turn_back(time_ns)
        self.log.set_time(time_ns)
        report_clocks_back(wrong_ns, self.log)

    def _take(self, snapshot: Snapshot) -> None:
        if self.area:
            self._take_in_area(self.area, snapshot)
            return
        if self.monitor:
            if self.monitor.take(snapshot, self.model, self.staleness.removed(snapshot.time_ns)):
                self._fire(Trigger.NETWORK_CHANGED)
                self._publish(self.monitor.edited(self.model))
            return
        if self.detector and self.estimator:
            metering, supplied = self.estimator.metering, not self.detector.deenergized
            joined_a = schedule.joined_amperes(metering, snapshot)
            self.unmodelled_a = max(self.unmodelled_a, joined_a or 0)
            if triggers := [*self.detector.step(snapshot.time_ns, metering.row(snapshot.values), self.unmodelled_a)]:
                self._fire(*triggers)
            changed = joined_a is not None or schedule.any_left(metering, self.staleness.removed(snapshot.time_ns))
            learned = self.estimator.window.covariance.count  # It is none just after a change.
            if changed and supplied and learned and self.state in ROUTINE:
                self._fire(Trigger.METERS_CHANGED)
            if self._may_have_a_time_base:
                self.time_base_check.add(snapshot)
            elif self.time_base_check.readings.size_bytes:
                self.time_base_check = TimeBaseCheck()
        if self.state not in ROUTINE:
            self.backlog.add(snapshot)

    def _take_in_area(self, area: AreaMonitor, snapshot: Snapshot) -> None:
        if area.lacks_power and routing.has_power(snapshot):
            self.area = None
            self._fire(Trigger.AREA_LEFT)
            self.backlog = Backlog([*area.readings.whole()[-schedule.MAX_BACKLOG_FRAMES :].snapshots(), snapshot])
            return
        if not self.request:  # A restart must find that job's readings.
            area.readings.trim()
        if area.take(snapshot):
            self._fire(Trigger.NETWORK_CHANGED)
            self._publish(area.edited(self.model))

    def _snapshots_to_next_model(self) -> int:
        if monitor := self.monitor or self.area:
            return monitor.snapshots_to_refit()
        return self.refit_at - self.count if self.state in ROUTINE else self.backlog.lacking

    def _ask(self, *, last: bool) -> None:
        """Ask for a refit or, if the backlog is long enough, for a model from that."""
        if not (self.watching or self.area):
            self._try_as_area()
        if self.area:
            if last or self.area.snapshots_to_refit() <= 0:
                self.request = Request.of(self.area.job(self.model, last=last), self.log.now_ns)
        elif self.monitor:
            self.request = Request.of(self.monitor.job(self.options, self.model), self.log.now_ns)
        elif self.estimator and self.state in ROUTINE:
            self._ask_refit(self.estimator)
        else:
            try:
                if job := self._first_job(last=last):
                    self.request = Request.of(job, self.log.now_ns, len(self.backlog.snapshots))
            except UnusableError as error:
                self._report_learning(self.model.root, str(error), too_large=isinstance(error, TooLargeError))

    def _try_as_area(self) -> None:
        """One that is past the limit is left to be refused."""
        snapshots, options = self.backlog.snapshots, self.options
        if not routing.within_the_limit(snapshots[-1].channels) or not (
            routing.is_area(snapshots[-schedule.MAX_BACKLOG_FRAMES :], options)
            or (self._backlog_is_readings and routing.shows_transformers(History.of(snapshots), options, self.model))
        ):
            return
        wanted = f"Too little data: a first model needs {duration(routing.FIRST_SPAN_S)} of readings."
        self._report_learning(self.model.root, wanted)
        self.area = AreaMonitor.of(snapshots, self.log, options, forgets=self.forgets)
        self._fire(Trigger.AREA_FOUND)

    @property
    def _backlog_is_readings(self) -> bool:
        """Whether a time base would be learned from it."""
        snapshots = self.backlog.snapshots
        if not snapshots or self.state is State.RELEARNING:
            return False
        return learns_from_readings(kind_of(snapshots, self.options), self.options)

    @property
    def _may_have_a_time_base(self) -> bool:
        """Whether smart meters are tested as synchronous ones, and nothing is known to spoil their readings."""
        return (
            self.detector is not None
            and self.state in (State.MONITORING, State.NO_TOPOLOGY)
            and learns_from_readings(type(self.detector.estimator.metering), self.options)
            and not (self.detector.preprocessor.excluded.buses or self.detector.deenergized)
        )

    def _check_time_base(self, least: int) -> None:
        if self.time_base_check.due(least):
            self.request = Request.of(self.time_base_check.job(self.options, self.model, least), self.log.now_ns)

    def _first_job(self, *, last: bool) -> AnyJob | None:
        """On the backlog, if that is long enough."""
        backlog, estimator, check = self.backlog, self.estimator, self.backlog.check_stationarity and not last
        history, synchronous = None, True
        if self._backlog_is_readings:
            metering, history, synchronous = backlog.attempt_on_readings(self.options, last=last)
            if history and (last or not synchronous or not self.prompt):
                return MeterJob(history, self.options, self.model, check_stationarity=check)
        rows = None
        if synchronous:
            metering, rows = backlog.attempt(self.options, early=self.forgets and not estimator, last=last)
        if rows is None:
            lack = f"Too little data: a first model needs {backlog.wanted} snapshots."
            self._report_learning(metering.root_name, lack, *metering.warnings)
            return None
        job = Job(
            metering, rows, self._trusted(), self.model, estimator.latest if estimator else None, check, backlog.carried
        )
        return MeterJob(history, self.options, self.model, check_stationarity=check, laboratory=job) if history else job

    def _ask_refit(self, estimator: OnlineEstimator) -> None:
        window = estimator.window
        self.refit_at = self.count + schedule.refit_interval(window, identified=self.model.status == "identified")
        if moments := schedule.refit_moments(window, self.options):
            job = Job(
                estimator.metering, moments, self._trusted(), self.model, estimator.latest, carried=window.carried
            )
            self.request = Request.of(job, self.log.now_ns)

    def _trusted(self) -> Options:
        """The options, with each known line that has been operated, or may have been, as a switch."""
        operated, anything = self.log.operated, self.state is State.LOCALIZING
        known = tuple(
            replace(line, state="switch") if anything or frozenset((line.from_bus, line.to_bus)) in operated else line
            for line in self.options.known
        )
        return replace(self.options, known=known)

    def _conclude(self, request: Request) -> None:
        """Let a job's result take effect: as delivered, or else from running it here and now."""
        self.request, job = None, request.job
        if (outcome := request.outcome if request.delivered else job.run()) is None:
            self.backlog.refuse(request.covers, unsteady=bool(request.covers))
        elif isinstance(outcome, AreaOutcome):
            assert isinstance(job, AreaJob)
            assert self.area
            self.area.adopt(job, outcome)
            self._announce(outcome.model if outcome.learned or not self.watching else self.model)
        elif isinstance(outcome, MeterOutcome):
            assert isinstance(job, MeterJob)
            self._conclude_on_readings(outcome, job, request.covers)
        else:
            rows_job = job.laboratory if isinstance(job, MeterJob) else job
            assert isinstance(rows_job, Job)
            self._conclude_on_rows(outcome, rows_job, request.covers)

    def _conclude_on_readings(self, outcome: MeterOutcome, job: MeterJob, covers: int) -> None:
        if outcome.too_large:
            self._report_learning(self.model.root, *outcome.model.warnings, too_large=True)
            return
        if not outcome.watch:
            self.backlog.refuse(covers, unsteady=False)
            self._publish(self.model if self.watching else outcome.model)
            return
        later, self.time_base_check = self.backlog.snapshots[covers:], TimeBaseCheck()
        if self.monitor:
            self.monitor.adopt(job, outcome)
        else:
            self.estimator, self.detector, self.monitor = (
                None,
                None,
                MeterMonitor.of(job, outcome, self.log, forgets=self.forgets),
            )
            self._fire(Trigger.LEARNED_FROM_READINGS)
        self._announce(outcome.model)
        for snapshot in later:
            self._take(snapshot)

    def _conclude_on_rows(self, outcome: Outcome, job: Job, covers: int) -> None:
        estimator = self.estimator
        predictor = Predictor.of(outcome, window_length(job.metering.period_s) if self.forgets else np.inf)
        if predictor and covers:
            self._start_monitoring(outcome, job, predictor)
        elif not (estimator and self.detector):
            self._publish(outcome.model)
        elif estimator.outweighs_window and not findings.adds_lines(
            self.model, outcome.model, by_branches=job.metering.interval_power
        ):
            estimator.refresh()
            self._publish_estimate(estimator)
        elif predictor:
            estimator.adopt(predictor, outcome)
            self.detector.refitted()
            self._fire()
            self._announce(outcome.model)

    def _start_monitoring(self, outcome: Outcome, job: Job, predictor: Predictor) -> None:
        old, backlog, count = self.detector, self.backlog, outcome.moments.count
        self.estimator = estimator = OnlineEstimator.of(outcome, job, predictor, self.estimator)
        preprocessor = MeasurementPreprocessor.of(predictor.metering, backlog.rows(predictor.metering, count))
        self.detector, self.unmodelled_a = ChangeDetector(estimator, preprocessor, self.log), 0
        self.detector.configure(self.options)
        if old:
            self.detector.take_over(
                old, findings.difference(self.model, outcome.model, by_branches=job.metering.interval_power)
            )
        self._fire(Trigger.LEARNED)
        identified = outcome.model.status == "identified"
        self.refit_at = self.count + schedule.refit_interval(estimator.window, identified=identified)
        self._announce(outcome.model)
        for snapshot in backlog.snapshots[count:]:
            self._take(snapshot)

    def _announce(self, model: Model) -> None:
        """Publish a reconstruction's model, with an event if none before it was as good."""
        estimate = self.estimator and self.estimator.estimate
        self._publish(estimate.model(model) if estimate and estimate.deenergized else model)
        if self.announced not in (model.status, "identified"):
            self.announced = model.status
            self.log.begin("learned", self.log.now_ns, findings.ready(self.model))

    def _report_learning(self, root: str, *warnings: str, too_large: bool = False) -> None:
        if not self.watching:
            self._fire(Trigger.TOO_LARGE if too_large else Trigger.TOO_LITTLE)
            names = dict.fromkeys(channel.bus for channel in self.backlog.snapshots[-1].channels)
            buses = tuple(Bus(name, hidden=name not in names) for name in names | {root: None})
            self._publish(structs.replace(self.model, root=root, buses=buses, warnings=warnings))
        elif too_large and findings.NO_REFITS not in self.model.warnings:
            warnings = (findings.NO_REFITS, *warnings)
            self._publish(structs.replace(self.model, status="partial", warnings=(*warnings, *self.model.warnings)))
            self.announced = "partial"
            self.log.begin("learned", self.log.now_ns, Finding(kind="model_ready", summary=" ".join(warnings)))

    def _publish_estimate(self, estimator: OnlineEstimator) -> None:
        if estimate := estimator.estimate:
            self._publish(estimate.model(self.model))

    def _publish(self, model: Model) -> None:
        model = with_records(model, self.options.meters) if model is not self.model else model
        self.model = structs.replace(model, time=iso(self.log.now_ns) if self.count else None, snapshots=self.count)


def check_root(model: Model, options: Options) -> None:
    """Raises InputError for a slip in the root's name."""
    if options.root is not None and model.root != options.root:
        metered = listed([bus.id for bus in model.buses if not bus.hidden])
        raise InputError(
            f"No bus is called {options.root}; the root seems to be {model.root}. The buses are {metered}."
        )

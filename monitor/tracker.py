"""One grid's state machine: snapshots and finished jobs in, events and new jobs out.

It has no socket, clock, thread or file of its own, so a recording and a live stream give the same events.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from msgspec import structs

from monitor.detect import findings
from monitor.detect.forecast import Forecast
from monitor.detect.gauge import Gauge
from monitor.detect.incident import Finding, Logbook
from monitor.detect.watch import Watch
from monitor.estimate.covariance import RollingCovariance
from monitor.estimate.layout import Layout
from monitor.estimate.regression import LEAST_SPARE, regressors
from monitor.estimate.screen import Guesser
from monitor.estimate.survey import HIDDEN_ROOT, UnusableError, survey
from monitor.grid.clock import SECOND_NS, iso
from monitor.grid.errors import InputError
from monitor.grid.event import Event, Progress
from monitor.grid.model import Bus, Model
from monitor.grid.options import Options
from monitor.grid.reading import Snapshot
from monitor.grid.wording import listed
from monitor.reconstruct.job import Job, Knowledge, Outcome

__all__ = ["Job", "Tracker", "identify"]

FIRST_LOOK = 8
"""Snapshots after which the devices are surveyed, to say how many the first model needs."""
WINDOW = 20_000
WINDOW_S = 86_400
"""A model rests on the latest this many snapshots or seconds, whichever is more."""
JOB_NS = 2 * SECOND_NS
JOB_NS_PER_METER = SECOND_NS // 10
"""The stretch of data time after which a job's result takes effect: live, it is back by then."""
MOST_REFUSALS = 3
"""How often the first rows may be refused for spanning a change, before the grid is taken to be that unsteady."""
FALSE_ALERTS_PER_YEAR = 0.01


@dataclass
class Request:
    """A job that has been asked for."""

    job: Job
    due_ns: int
    covers: int
    """How many of the unlearned snapshots went into it."""
    outcomes: list[Outcome | None] = field(default_factory=list)


class Tracker:
    """Learns one grid from its snapshots, and tells its changes.

    A caller with workers runs `job` elsewhere and hands the result to `deliver`; otherwise `feed` runs it when due.
    """

    def __init__(self, grid: str, options: Options, *, forgets: bool = True) -> None:
        self._options, self._forgets = options, forgets
        self._logbook = Logbook(grid)
        self._watch: Watch | None = None
        self._request: Request | None = None
        self._unlearned: list[Snapshot] = []
        """Those that wait for a reconstruction from scratch: at the start, or since a change that nothing explains."""
        self._wanted = FIRST_LOOK
        """How many of those it takes."""
        self._next_count = self._inherited = self._count = self._refusals = 0
        self._reported: Knowledge | None = None
        self._announced: set[str] = set()
        self._period_s = 1.0
        root = options.root or HIDDEN_ROOT
        self.model = Model(
            grid=grid,
            time=None,
            status="learning",
            method=options.method,
            snapshots=0,
            root=root,
            buses=(Bus(root, hidden=True),),
            warnings=("No readings have come yet.",),
        )

    @property
    def job(self) -> Job | None:
        return self._request.job if self._request else None

    def waits_for(self, snapshot: Snapshot) -> bool:
        """Whether the job's result is due before this snapshot, and has not been delivered."""
        return self._request is not None and snapshot.time_ns >= self._request.due_ns and not self._request.outcomes

    def deliver(self, job: Job, outcome: Outcome | None) -> None:
        if self._request and self._request.job is job:
            self._request.outcomes = [outcome]

    def feed(self, snapshot: Snapshot) -> list[Event]:
        if self._request and snapshot.time_ns >= self._request.due_ns:
            self._conclude(self._request)
        self._count += 1
        self._logbook.now_ns = snapshot.time_ns
        self._take(snapshot)
        if not self._request:
            self._schedule()
        return self._logbook.take()

    def finish(self) -> list[Event]:
        """At the end of the data, make the most of it. Raises `InputError` if the root's name seems to be a slip."""
        if self._request and self._request.covers:
            self._conclude(self._request)
        if self._watch and not self._watch.inquiry:
            self._watch.flush()
            self._ask_again(self._watch)
        elif self._unlearned:
            self._ask_anew(last=True)
        if self._request:
            self._conclude(self._request)
        self._publish(self.model)
        root = self._options.root
        if root is not None and self.model.root != root:
            known = listed([bus.id for bus in self.model.buses if not bus.hidden])
            raise InputError(f"No bus is called {root}; the root seems to be {self.model.root}. The buses are {known}.")
        return self._logbook.take()

    def progress(self) -> Progress:
        watch = self._watch
        learning = self._wanted - len(self._unlearned)
        return Progress(
            status=self.model.status,
            snapshots=self._count,
            snapshots_to_next_model=max(
                0, learning if self._unlearned or not watch else self._next_count - self._count
            ),
            fit_ratio=float(watch.fit_ratio) if watch else None,
            open_incidents=tuple(self._logbook.open.values()),
        )

    def _take(self, snapshot: Snapshot) -> None:
        watch = self._watch
        if not watch:
            self._unlearned.append(snapshot)
            return
        layout, covariance, inquiry = watch.forecast.model.layout, watch.covariance, watch.inquiry
        watch.add(snapshot.time_ns, layout.row(snapshot.values))
        if watch.inquiry or len(snapshot.channels) > layout.voltage_map.shape[1]:
            self._unlearned.append(snapshot)
        elif self._unlearned:
            self._unlearned = []
        if watch.inquiry is not inquiry or watch.covariance is not covariance:
            self._request, self._refusals = None, 0  # it was asked of a grid that is no more
        if watch.covariance is not covariance:
            self._inherited = max(self._inherited, covariance.count)
            self._next_count = self._count + _first_count(layout)
        if watch.knowledge and watch.knowledge is not self._reported:
            self._reported = watch.knowledge
            self._publish(watch.knowledge.model(self.model))

    def _schedule(self) -> None:
        if len(self._unlearned) >= self._wanted:
            self._ask_anew(last=False)
        elif self._watch and not self._unlearned and self._count >= self._next_count:
            self._ask_again(self._watch)

    def _ask_anew(self, *, last: bool) -> None:
        """Ask for a model from the unlearned snapshots alone, if they are enough."""
        snapshots = self._unlearned
        try:
            layout = survey(snapshots, self._options)
        except UnusableError as error:
            self._unlearned, self._wanted = snapshots[-FIRST_LOOK:], 8 * FIRST_LOOK
            self._report_learning(snapshots, None, str(error))
            return
        self._wanted = _first_count(layout)
        if len(snapshots) < (regressors(layout) + LEAST_SPARE if last else self._wanted):
            self._report_learning(snapshots, layout, f"Too little data: a first model needs {self._wanted} snapshots.")
            return
        self._period_s = float(np.median(np.diff([snapshot.time_ns for snapshot in snapshots]))) / SECOND_NS
        rows = np.array([layout.row(snapshot.values) for snapshot in snapshots])
        choosy = not last and self._refusals < MOST_REFUSALS
        self._ask(Job(layout, rows, self._options, self.model, choosy=choosy), len(snapshots))

    def _ask_again(self, watch: Watch) -> None:
        layout, count = watch.forecast.model.layout, watch.covariance.count
        growth = 1 if self.model.status == "identified" or not self._forgets else 0.3
        self._next_count = self._count + max(int(min(count * growth, self._window / 4)), _first_count(layout))
        self._request = None
        if count >= regressors(layout) + LEAST_SPARE:
            self._ask(Job(layout, watch.covariance.moments(), self._options, self.model, watch.knowledge), 0)

    def _ask(self, job: Job, covers: int) -> None:
        self._request = Request(job, self._logbook.now_ns + JOB_NS + JOB_NS_PER_METER * job.layout.meters, covers)

    def _conclude(self, request: Request) -> None:
        self._request, watch = None, self._watch
        outcome = request.outcomes[0] if request.outcomes else request.job.run()
        if outcome is None:
            self._refusals += 1
            del self._unlearned[: request.covers // 2]
        elif request.covers:
            self._start_watching(request, outcome)
        elif watch and watch.knowledge and outcome.moments.count < self._inherited and self._agrees(outcome.model):
            # What was carried over a change is more precise than what the rows since then can give.
            watch.settle()
        elif watch:
            watch.forecast, watch.knowledge, self._inherited = self._forecast(outcome), outcome.knowledge, 0
            self._adopt(outcome)

    def _agrees(self, model: Model) -> bool:
        """Whether a new model has no certain line that the present one lacks."""
        change = findings.difference(self.model, model)
        return change is None or not change.closed

    def _start_watching(self, request: Request, outcome: Outcome) -> None:
        old, layout, later = self._watch, request.job.layout, self._unlearned[request.covers :]
        if old and old.inquiry:
            incident = old.inquiry.incident
            if change := findings.difference(self.model, outcome.model):
                self._logbook.advance(incident, "explained", change)
                old.settling.append(incident)
            else:
                summary = "A new model fits the readings, and no line that is certain differs."
                self._logbook.advance(incident, "relearned", Finding(kind="topology_change", summary=summary))
        covariance = RollingCovariance(self._window)
        covariance.extend(outcome.moments)
        guesser = Guesser.of(layout, np.array([layout.row(s.values) for s in self._unlearned[: request.covers]]))
        gauge = Gauge.at_rate(FALSE_ALERTS_PER_YEAR, self._period_s)
        self._watch = Watch(self._forecast(outcome), outcome.knowledge, guesser, gauge, covariance, self._logbook)
        self._watch.settling = old.settling if old else []
        self._unlearned, self._inherited, self._next_count = [], 0, self._count + request.covers
        self._adopt(outcome)
        for snapshot in later:
            self._take(snapshot)

    def _forecast(self, outcome: Outcome) -> Forecast:
        return Forecast(outcome.knowledge.circuit if outcome.knowledge else outcome.regression, self._window)

    def _adopt(self, outcome: Outcome) -> None:
        self._reported = outcome.knowledge
        self._publish(outcome.model)
        if self.model.status not in self._announced and "identified" not in self._announced:
            self._announced.add(self.model.status)
            self._logbook.begin("learned", self._logbook.now_ns, findings.ready(self.model))

    def _report_learning(self, snapshots: list[Snapshot], layout: Layout | None, warning: str) -> None:
        if not self._watch:
            root = layout.root_name if layout else self.model.root
            names = dict.fromkeys(channel.bus for channel in snapshots[-1].channels)
            buses = tuple(Bus(name, hidden=name not in names) for name in names | {root: None})
            warnings = (warning, *(layout.warnings if layout else ()))
            self._publish(structs.replace(self.model, root=root, buses=buses, warnings=warnings))

    def _publish(self, model: Model) -> None:
        time = iso(self._logbook.now_ns) if self._count else None
        self.model = structs.replace(model, time=time, snapshots=self._count)

    @property
    def _window(self) -> float:
        return max(WINDOW, WINDOW_S / self._period_s) if self._forgets else np.inf


def identify(snapshots: Iterable[Snapshot], options: Options, *, grid: str = "grid") -> Model:
    """The grid as it is at the end of the snapshots, learned from all of them."""
    tracker = Tracker(grid, options, forgets=False)
    for snapshot in snapshots:
        tracker.feed(snapshot)
    tracker.finish()
    return tracker.model


def _first_count(layout: Layout) -> int:
    """Snapshots for a first model: enough that each half of them gives a regression, to check on the other."""
    return 3 * (regressors(layout) + LEAST_SPARE)

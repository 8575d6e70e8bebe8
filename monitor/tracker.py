"""One grid's state machine: snapshots and finished jobs in, events and new jobs out.

It has no socket, clock, thread or file of its own, so a recording and a live stream give the same events.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from msgspec import structs

from monitor.detect import findings
from monitor.detect.clocks import Clocks
from monitor.detect.follower import Follower
from monitor.detect.forecast import Forecast
from monitor.detect.incident import Logbook
from monitor.detect.roster import Roster
from monitor.detect.screening import Screening
from monitor.detect.staleness import Staleness
from monitor.detect.watch import Watch
from monitor.estimate.covariance import RollingCovariance
from monitor.estimate.physics import TooLargeError, UnusableError
from monitor.estimate.survey import HIDDEN_ROOT
from monitor.estimate.window import Window, usual_length
from monitor.grid.clock import iso
from monitor.grid.errors import InputError
from monitor.grid.event import Event, Progress
from monitor.grid.model import Bus, Model
from monitor.grid.options import Options
from monitor.grid.reading import Snapshot
from monitor.grid.wording import listed
from monitor.reconstruct.backlog import Backlog, usual_count
from monitor.reconstruct.job import Job
from monitor.reconstruct.learned import Learned
from monitor.reconstruct.planner import Request, interval
from monitor.reconstruct.reconstruction import Outcome, least_snapshots

__all__ = ["Job", "Tracker", "identify"]


class Tracker:
    """Learns one grid from its snapshots, and tells its changes.

    A caller with workers runs `job` elsewhere and hands the result to `deliver`; otherwise `feed` runs it when due.
    """

    def __init__(self, grid: str, options: Options, *, forgets: bool = True) -> None:
        self._options, self._forgets = options, forgets
        self._logbook, self._backlog, self._roster = Logbook(grid), Backlog(), Roster()
        self._staleness, self._clocks = Staleness(), Clocks()
        self._watch: Watch | None = None
        self._request: Request | None = None
        self._count = self._next_count = 0
        self._reported: Learned | None = None
        self._announced: set[str] = set()
        self.refusal: str | None = None
        """Why this grid will never be learned, if it is past a limit."""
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
        """The job whose result is wanted, and has not been delivered."""
        return self._request.job if self._request and not self._request.outcomes else None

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
        dead = self._watch.follower.screening.supply.dead_names if self._watch else ()
        self._clocks.mark(snapshot, self._logbook)
        self._staleness.mark(snapshot, self._logbook, (*dead, *self._clocks.incidents))
        if self._request:
            pass
        elif self._backlog.ripe:
            self._ask_anew(last=False)
        elif self._watch and not self._backlog.snapshots and self._count >= self._next_count:
            self._ask_again(self._watch)
        return self._logbook.take()

    def retune(self, options: Options) -> bool:
        """Go on under other options, unless they change what the rows mean; then it must be learned afresh."""
        if any(
            getattr(options, key) != getattr(self._options, key) for key in ("root", "method", "phases", "nominal_v")
        ):
            return False
        if options != self._options and self._watch:
            self._watch.follower.screening.retune(options)
            self._next_count = self._count
        self._options = options
        return True

    def silence(self) -> list[Event]:
        """Tell that nothing has come for too long. The next snapshot resolves it."""
        self._staleness.silence(self._logbook)
        return self._logbook.take()

    def finish(self) -> list[Event]:
        """At the end of the data, make the most of it. Raises `InputError` for a refusal, or a slip in the root."""
        if self._request and self._request.covers:
            self._conclude(self._request)
        self._request = None
        if self._backlog.snapshots:
            self._ask_anew(last=True)
        if self._watch and not self._watch.inquiry and not self._request:
            self._watch.flush()
            self._ask_again(self._watch)
        if self._request:
            self._conclude(self._request)
        self._publish(self.model)
        root, metered = self._options.root, listed([bus.id for bus in self.model.buses if not bus.hidden])
        if self.refusal:
            raise InputError(self.refusal)
        if root is not None and self.model.root != root:
            raise InputError(
                f"No bus is called {root}; the root seems to be {self.model.root}. The buses are {metered}."
            )
        return self._logbook.take()

    def progress(self) -> Progress:
        watch, backlog = self._watch, self._backlog
        anew = backlog.snapshots or not watch
        wait = backlog.wanted - len(backlog.snapshots) if anew else self._next_count - self._count
        return Progress(
            status=self.model.status,
            snapshots=self._count,
            snapshots_to_next_model=max(0, wait),
            fit_ratio=float(watch.fit_ratio) if watch else None,
            open_incidents=tuple(self._logbook.open.values()),
            without_supply=tuple(watch.follower.window.layout.buses[bus] for bus in sorted(watch.dead))
            if watch
            else (),
        )

    def _take(self, snapshot: Snapshot) -> None:
        watch = self._watch
        if not watch:
            self._backlog.snapshots.append(snapshot)
            return
        window, layout = watch.follower.window, watch.follower.window.layout
        inquiry, cuts = watch.inquiry, window.cuts
        outdated = self._roster.outdates(layout, snapshot, self._staleness.last_ns) and not watch.dead
        watch.add(snapshot.time_ns, layout.row(snapshot.values), self._roster.unplaced_a)
        if watch.inquiry is not inquiry or window.cuts != cuts:
            self._request, self._backlog = None, Backlog()  # they were of a grid that is no more
        if window.cuts != cuts:
            self._next_count = self._count + usual_count(layout)
        if outdated and not watch.inquiry and not self._backlog.snapshots:
            self._request, self._backlog.inheritance = None, window.bequest()
        if watch.inquiry or self._backlog.inheritance:
            self._backlog.snapshots.append(snapshot)
        if watch.follower.learned and watch.follower.learned is not self._reported:
            self._reported = watch.follower.learned
            self._publish(watch.follower.learned.model(self.model))

    def _ask_anew(self, *, last: bool) -> None:
        """Ask for a model from the backlog, if it is long enough."""
        backlog, watch = self._backlog, self._watch
        try:
            layout, rows = backlog.attempt(self._options, early=self._forgets and not watch, last=last)
        except UnusableError as error:
            self.refusal = str(error) if isinstance(error, TooLargeError) and not watch else None
            self._report_learning(self.model.root, str(error))
            return
        if rows is None:
            lack = f"Too little data: a first model needs {backlog.wanted} snapshots."
            self._report_learning(layout.root_name, lack, *layout.warnings)
            return
        previous, choosy = watch.follower.learned if watch else None, backlog.choosy and not last
        job = Job(layout, rows, self._trusted(), self.model, previous, choosy, backlog.inheritance)
        self._request = Request.of(job, self._logbook.now_ns, len(rows))

    def _ask_again(self, watch: Watch) -> None:
        window, layout = watch.follower.window, watch.follower.screening.forecast.model.layout
        self._next_count = self._count + interval(window, sure=self.model.status == "identified")
        if window.count >= max(least_snapshots(layout, self._options), min(window.carried, usual_count(layout) // 3)):
            moments = window.covariance.moments()
            job = Job(
                layout, moments, self._trusted(), self.model, watch.follower.learned, inheritance=window.inheritance
            )
            self._request = Request.of(job, self._logbook.now_ns)

    def _trusted(self) -> Options:
        """The options, with each known line that has been operated, or may have been, as a switch."""
        operated, anything = self._logbook.operated, bool(self._watch and self._watch.inquiry)
        known = tuple(
            replace(line, state="switch") if anything or frozenset((line.from_bus, line.to_bus)) in operated else line
            for line in self._options.known
        )
        return replace(self._options, known=known)

    def _conclude(self, request: Request) -> None:
        self._request, watch, outcome = None, self._watch, request.outcome()
        if outcome is None:
            self._backlog.refuse(request.covers)
            return
        length = usual_length(request.job.layout.period_s) if self._forgets else np.inf
        forecast = Forecast.of(outcome, length)
        if forecast and request.covers:
            self._start_watching(outcome, forecast)
        elif not watch:
            self._publish(outcome.model)
        elif (
            watch.follower.learned
            and watch.follower.window.count < watch.follower.window.carried
            and self._agrees(outcome.model)
        ):
            watch.follower.refresh()  # what was carried over a change is still the more precise
        elif forecast:
            watch.follower.adopt(forecast, outcome.learned)
            watch.amendable = None
            watch.follower.window.carried, watch.follower.window.inherited = 0, outcome.inherited
            self._adopt(outcome)

    def _agrees(self, model: Model) -> bool:
        """Whether a new model has no certain line that the present one lacks."""
        change = findings.difference(self.model, model)
        return change is None or not change.closed

    def _start_watching(self, outcome: Outcome, forecast: Forecast) -> None:
        old, layout, backlog = self._watch, forecast.model.layout, self._backlog
        window = Window(layout, RollingCovariance(forecast.window), backlog.inheritance, outcome.inherited)
        window.covariance.extend(outcome.moments)
        screening = Screening.of(forecast, backlog.rows(layout, outcome.moments.count), self._options)
        self._watch = Watch(Follower(screening, outcome.learned, window, self._logbook), self._logbook)
        if old:
            self._watch.succeed(old, findings.difference(self.model, outcome.model))
        self._backlog, self._roster = Backlog(), Roster()
        self._next_count = self._count + interval(window, sure=outcome.model.status == "identified")
        self._adopt(outcome)
        for snapshot in backlog.snapshots[outcome.moments.count :]:
            self._take(snapshot)

    def _adopt(self, outcome: Outcome) -> None:
        self._reported = learned = self._watch.follower.learned if self._watch else None
        self._publish(learned.model(outcome.model) if learned and learned.dead else outcome.model)
        if self.model.status not in self._announced and "identified" not in self._announced:
            self._announced.add(self.model.status)
            self._logbook.begin("learned", self._logbook.now_ns, findings.ready(self.model))

    def _report_learning(self, root: str, *warnings: str) -> None:
        if not self._watch:
            names = dict.fromkeys(channel.bus for channel in self._backlog.snapshots[-1].channels)
            buses = tuple(Bus(name, hidden=name not in names) for name in names | {root: None})
            self._publish(structs.replace(self.model, root=root, buses=buses, warnings=warnings))

    def _publish(self, model: Model) -> None:
        time = iso(self._logbook.now_ns) if self._count else None
        self.model = structs.replace(model, time=time, snapshots=self._count)


def identify(snapshots: Iterable[Snapshot], options: Options, *, grid: str = "grid") -> Model:
    """The grid as it is at the end of the snapshots, learned from all of them."""
    tracker = Tracker(grid, options, forgets=False)
    for snapshot in snapshots:
        tracker.feed(snapshot)
        if tracker.refusal:
            break
    tracker.finish()
    return tracker.model

"""One grid in the daemon. Whatever goes wrong in here stays with this grid."""

import logging
import sqlite3
import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

from monitor.grid.event import Event, Kind, Progress
from monitor.grid.model import Model
from monitor.grid.options import Options
from monitor.ingest.stamps import parse_time
from monitor.service.config import GridConfig
from monitor.service.fit_trace import FitTrace
from monitor.service.history import History
from monitor.service.intake import Intake
from monitor.service.logs import Throttle
from monitor.service.message import Message
from monitor.service.runner import Jobs, Runner
from monitor.service.silence import Silence
from monitor.service.store.codec import decode, encode
from monitor.service.store.saved import Saved
from monitor.service.store.storage import Storage
from monitor.service.topics import Source
from monitor.tracker import Tracker

log = logging.getLogger(__name__)

SLOW_PERIOD_S = 10.0
"""A grid that reports oftener than this never rests: waking it would cost more than all its other work."""


class Report(NamedTuple):
    """A grid at one instant. It shares nothing that changes, so that any thread may read it."""

    model: Model
    progress: Progress
    events: tuple[Event, ...]
    last_seen_ns: dict[str, int]
    readings: int
    missing: int
    rejected: dict[str, int]
    lag_s: float
    incidents: dict[Kind, int]
    changes: int
    last_change_s: float | None
    reconstructions: int
    reconstruction_s: float
    errors: int


def _settings(config: GridConfig) -> tuple[Options, float | None, float | None, str]:
    """What a checkpoint must have been learned under. Sources are only compared, so their text will do."""
    return config.options, config.period_s, config.lateness_s, repr((config.zone, config.sources))


class Watcher:
    """Messages in, events out, from the grid's checkpoint on. One thread drives it; any may ask for a `report`."""

    def __init__(self, grid: str, config: GridConfig, jobs: Jobs, storage: Storage) -> None:
        self.grid = grid
        self._config, self._storage = config, storage
        self._intake = Intake(config)
        self._runner = Runner(Tracker(grid, config.options), jobs, storage.shelf)
        self._history = History()
        self.fit_trace = FitTrace()
        self._newest_ns: int | None = None
        self._silence = Silence(config.lateness_s)
        self._silent = False
        self._errors = 0
        self._unrecorded: list[Event | Model] = []
        self._position = 0
        self._first_since_newest: int | None = None
        self.needs_from: int | None = None
        """The position of its first message that either of its two checkpoints lacks."""
        self._replayed = False
        self._throttle = Throttle(log)
        self._lock = threading.Lock()
        if storage.checkpoints:
            storage.checkpoints.read(grid, self._restore)
        self.model = self._runner.tracker.model
        self._progress = self._runner.tracker.progress()
        self.revision = 0
        """Rises whenever the report may have changed."""

    @property
    def waiting_readings(self) -> int:
        return self._runner.waiting_readings

    @property
    def busy(self) -> bool:
        """Whether a step may achieve something with no messages."""
        return self._runner.busy or self.behind

    @property
    def behind(self) -> bool:
        """Whether its model is not to be published: the journal may hold a newer one, or the ledger lacks this."""
        return self._replayed or bool(self._unrecorded)

    @property
    def restable_bytes(self) -> int:
        """About how much memory `rest` would free."""
        period_s = self._intake.aligner.period_s
        return self._runner.restable_bytes if period_s and period_s >= SLOW_PERIOD_S else 0

    def step(
        self, messages: Iterable[tuple[Message, Source]], heard_until_s: float | None, *, replaying: bool
    ) -> list[Event]:
        """Take a batch of messages, perhaps an empty one, and any job's result. Gives the events new to the ledger.

        The batch has all that came by `heard_until_s`, on the monotonic clock; None if the daemon was not listening.
        While `replaying`, it comes from the journal of an earlier run.
        """
        with self._lock:
            for message, source in messages:
                self._take(message, source, replaying)
            fell_silent = self._advance(heard_until_s)
        self._replayed = replaying or (self._replayed and bool(self.waiting_readings))
        if fell_silent:
            self.save()  # The journal has no trace of a silence, and what is told must later be resolved.
        return self._record()

    def report(self) -> Report:
        with self._lock:
            return Report(
                model=self.model,
                progress=self._progress,
                events=tuple(self._history.recent),
                last_seen_ns=dict(self._intake.aligner.last_seen),
                readings=self._intake.aligner.accepted,
                missing=self._intake.aligner.missing,
                rejected=dict(self._intake.rejected),
                lag_s=self._runner.lag_s,
                incidents=dict(self._history.incidents),
                changes=self._history.changes,
                last_change_s=self._history.last_change_s,
                reconstructions=self._runner.reconstructions,
                reconstruction_s=self._runner.reconstruction_s,
                errors=self._errors,
            )

    def save(self) -> bool:
        """Write a checkpoint. False if the disk refuses, and it is worth trying again."""
        if not (checkpoints := self._storage.checkpoints):
            return True
        try:
            checkpoints.write(self.grid, encode(self._saved()))
        except OSError as error:
            self._storage.trouble.failed("a checkpoint", error, "the journal is kept until it can be")
            return False
        except Exception as error:
            # Kept for this grid's sake, the journal would fill up and stop them all.
            self.fail("no checkpoint is written", error)
        self.needs_from, self._first_since_newest = self._first_since_newest, None
        return True

    def rest(self) -> None:
        """Put the tracker on the shelf until it has something to do."""
        try:
            self._runner.rest()
        except OSError as error:
            self._storage.trouble.failed("a resting grid", error, "it stays in memory")
        except Exception as error:
            self.fail("the grid cannot rest", error)

    def fail(self, consequence: str, error: Exception) -> None:
        """Count and log a fault of the program."""
        self._errors += 1
        self._throttle.log(consequence, f"{self.grid}: internal error; {consequence}", error)

    def _take(self, message: Message, source: Source, replaying: bool) -> None:
        self.needs_from = self.needs_from or message.position
        if replaying and message.position <= self._position:
            return
        self._first_since_newest = self._first_since_newest or message.position
        self._position = message.position
        self.revision += 1
        try:
            for snapshot in self._intake.take(message, source):
                self._runner.add(snapshot, message.timestamp)
                self._silent, self._newest_ns = False, snapshot.time_ns
        except Exception as error:
            self.fail("a message is skipped", error)

    def _advance(self, heard_until_s: float | None) -> bool:
        """True if the grid has just been found silent."""
        runner, aligner, fell_silent = self._runner, self._intake.aligner, False
        before = (runner.waiting_readings, runner.reconstructions)
        try:
            for event in runner.advance():
                self._note(event)  # One by one, as those before an exception still count.
            judged_until_s = None if runner.waiting_readings else heard_until_s
            if self._silence.too_long(aligner.accepted, aligner.period_s, judged_until_s) and not self._silent:
                self._silent = True
                # The aligner is not flushed: its open snapshots may yet be completed, as they would be in a backlog.
                for event in runner.tracker.silence():
                    self._note(event)
                    fell_silent = True
            if not fell_silent and before == (runner.waiting_readings, runner.reconstructions):
                return False
            self._progress = runner.tracker.progress()
            if self._newest_ns is not None and not runner.waiting_readings:
                self.fit_trace.add(self._newest_ns, self._progress.fit_ratio)
        except Exception as error:
            # A tracker that stopped halfway through a step could cry wolf.
            self.fail("learning starts again", error)
            runner.restart(Tracker(self.grid, self._config.options))
            self._progress = runner.tracker.progress()
        self._note_model()
        self.revision += 1
        return fell_silent

    def _note(self, event: Event) -> None:
        self._note_model()  # A backlog can pass through several topologies in one step.
        self._history.record(event)
        self._unrecorded.append(event)
        # A backlog is one step, which would hide the rise that an incident is found by.
        self.fit_trace.add(parse_time(event.time), self._runner.tracker.progress().fit_ratio)

    def _note_model(self) -> None:
        model = self._runner.tracker.model
        if model is not self.model:
            if self._unrecorded and isinstance(self._unrecorded[-1], Model):
                self._unrecorded.pop()  # While the ledger cannot be written, they must not pile up.
            self.model = model
            self._unrecorded.append(model)

    def _record(self) -> list[Event]:
        if not self._unrecorded:
            return []
        try:
            fresh = self._storage.ledger.add(self._unrecorded)
        except sqlite3.Error as error:
            self._storage.trouble.failed("the history", error, "events and models are held back until it can be")
            return []
        except Exception as error:
            self.fail("an output is not sent", error)
            fresh = []
        self._unrecorded = []
        return fresh

    def _saved(self) -> Saved:
        config, runner = self._config, self._runner
        return Saved(
            settings=_settings(config),
            position=self._position,
            aligner=self._intake.aligner,
            local_time=self._intake.local_time,
            offsets=self._intake.offsets,
            tracker=runner.encoded_tracker(),
            waiting=runner.waiting,
            unrecorded=self._unrecorded,
            history=self._history,
            rejected=self._intake.rejected,
            reconstructions=runner.reconstructions,
            reconstruction_s=runner.reconstruction_s,
        )

    def _restore(self, data: bytes) -> None:
        config, runner = self._config, self._runner
        saved: Saved = decode(data)
        tracker: Tracker = decode(saved.tracker)
        if saved.settings[1:] == _settings(config)[1:] and tracker.retune(config.options):
            runner.restart(tracker)
            self._intake.resume(saved.aligner, saved.local_time, saved.offsets)
            for snapshot in saved.waiting:
                runner.add(snapshot, time.monotonic())
        else:
            log.warning("%s: what was learned under other settings is not used", self.grid)
        self._position, self._history, self._unrecorded = saved.position, saved.history, saved.unrecorded
        self._intake.rejected |= saved.rejected
        runner.reconstructions, runner.reconstruction_s = saved.reconstructions, saved.reconstruction_s

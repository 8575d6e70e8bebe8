"""One grid in the daemon. Whatever goes wrong in here stays with this grid."""

import logging
import sqlite3
import threading
import time
from collections.abc import Iterable

import msgspec

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.detection.staleness import STALE_SNAPSHOTS
from monitor.engine.checkpoint import restored, restored_snapshots, stored_snapshots
from monitor.engine.tracker import GridTracker
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.config.settings import GridConfig
from monitor.service.logs import Throttle
from monitor.service.mqtt.connection import KEEPALIVE_S
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source
from monitor.service.outputs import Report
from monitor.service.pipeline.counters import EventCounters
from monitor.service.pipeline.fit_trace import FitTrace
from monitor.service.pipeline.intake import Intake
from monitor.service.pipeline.runner import Runner
from monitor.service.store.storage import Storage
from monitor.service.workers.dispatch import Workers
from monitor.stored import schema
from monitor.stored.codec import PLAIN, decode, encode
from monitor.stored.settings import canonical

log = logging.getLogger(__name__)

SHORTEST_SILENCE_S = 2.0 * KEEPALIVE_S
"""A connection that died without a word shows within two keep-alives, and is not the grid's silence."""
SLOW_PERIOD_S = 10.0
"""A grid that reports oftener than this is never swapped out: decoding it would cost more than all its other work."""


class SilenceTimer:
    """Counts the time in which the daemon could have heard a grid, and accepted no reading of it.

    No data time passes then, so only the wall clock can tell.
    """

    def __init__(self, lateness_s: float | None) -> None:
        self._lateness_s = lateness_s or 0.0
        self._accepted = 0
        self._since_s = time.monotonic()

    def too_long(self, accepted: int, period_s: float | None, heard_until_s: float | None) -> bool:
        """All that came by `heard_until_s`, on the monotonic clock, has been judged; None if that is not so."""
        if heard_until_s is None or period_s is None or accepted != self._accepted:
            self._accepted, self._since_s = accepted, time.monotonic()
            return False
        return heard_until_s - self._since_s > max(STALE_SNAPSHOTS * period_s, SHORTEST_SILENCE_S) + self._lateness_s


def _settings(config: GridConfig) -> str:
    """How the readings that a checkpoint has learned from must have been read."""
    sources = msgspec.to_builtins(config.sources, enc_hook=str)
    return canonical(config.period_s, config.lateness_s, config.zone.key if config.zone else None, sources)


def _decoded(data: bytes) -> tuple[schema.Checkpoint, GridTracker]:
    checkpoint = decode(data, schema.Checkpoint)
    return checkpoint, restored(decode(checkpoint.grid, schema.Grid))


class GridPipeline:
    """Messages in, events out, from the grid's checkpoint on. One thread drives it; any may ask for a `report`."""

    def __init__(self, grid: str, config: GridConfig, workers: Workers, storage: Storage) -> None:
        self.grid, self.config = grid, config
        self._history, self._checkpoints, self._storage_errors = storage.history, storage.checkpoints, storage.errors
        found = self._checkpoints.read(grid, _decoded) if self._checkpoints else None
        counters = found[0].counters if found else schema.Counters()
        self._intake = Intake(config, rejected=counters.rejected)
        self._aligner = self._intake.aligner
        self._runner = Runner(GridTracker.new(grid, config.options), workers, storage.swap, counters)
        self._counters = EventCounters(counters)
        self.fit_trace = FitTrace()
        self._newest_ns: int | None = None
        self._silence = SilenceTimer(config.lateness_s)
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
        if found:
            self._resume(*found)
        self.model = self._runner.model
        self._progress = self._runner.progress()
        self.revision = 0
        """Rises whenever the report may have changed."""

    @property
    def waiting_readings(self) -> int:
        return self._runner.waiting_readings

    @property
    def busy(self) -> bool:
        """Whether a step may achieve something with no messages."""
        return self._runner.busy or self.behind or bool(self._unrecorded)

    @property
    def behind(self) -> bool:
        """Whether it is catching up, so that the journal may hold a newer model."""
        return self._replayed

    @property
    def unrecorded_events(self) -> list[Event]:
        """Those that the history has refused so far, oldest first."""
        return [record for record in self._unrecorded if isinstance(record, Event)]

    @property
    def swappable_bytes(self) -> int:
        """About how much memory `swap_out` would free."""
        period_s = self._aligner.period_s
        return self._runner.swappable_bytes if period_s and period_s >= SLOW_PERIOD_S else 0

    def step(
        self, messages: Iterable[tuple[Message, Source]], heard_until_s: float | None, *, replaying: bool
    ) -> list[Event]:
        """Take a batch of messages, perhaps an empty one, and any job's result. Gives the events new to the history.

        The batch has all that came by `heard_until_s`, on the monotonic clock; None if the daemon was not listening.
        While `replaying`, it comes from the journal of an earlier run.
        """
        with self._lock:
            for message, source in messages:
                self._take(message, source, replaying)
            fell_silent = self._advance(heard_until_s)
        self._replayed = replaying or (self._replayed and bool(self.waiting_readings))
        if fell_silent:
            self.save()  # The journal has no trace of a silence, and what is published must later be resolved.
        return self._record()

    def report(self) -> Report:
        with self._lock:
            return Report(
                model=self.model,
                progress=self._progress,
                events=tuple(self._counters.recent),
                last_seen_ns=dict(self._aligner.last_seen),
                readings=self._aligner.accepted,
                missing=self._aligner.missing,
                rejected=dict(self._intake.rejected),
                lag_s=self._runner.lag_s,
                incidents=dict(self._counters.incidents),
                changes=self._counters.changes,
                last_change_s=self._counters.last_change_s,
                reconstructions=self._runner.reconstructions,
                reconstruction_s=self._runner.reconstruction_s,
                errors=self._errors,
                catching_up=self.behind,
            )

    def save(self) -> bool:
        """Write a checkpoint. False if the disk refuses, and it is worth trying again."""
        if not self._checkpoints:
            return True
        try:
            self._checkpoints.write(self.grid, encode(self._checkpoint()))
        except OSError as error:
            self._storage_errors.failed("a checkpoint", error, "the journal is kept until it can be")
            return False
        except Exception as error:
            # Kept for this grid's sake, the journal would fill up and stop them all.
            self.fail("no checkpoint is written", error)
        self._storage_errors.recovered("a checkpoint")
        self.needs_from, self._first_since_newest = self._first_since_newest, None
        return True

    def swap_out(self) -> None:
        """Put the tracker in the swap store until it has something to do."""
        try:
            self._runner.swap_out()
        except OSError as error:
            self._storage_errors.failed("a resting grid", error, "it stays in memory")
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
        runner, aligner, fell_silent = self._runner, self._aligner, False
        before = (runner.waiting_readings, runner.reconstructions)
        try:
            for event in runner.advance():
                self._note_event(event)  # One by one, as those before an exception still count.
            judged_until_s = None if runner.waiting_readings else heard_until_s
            if self._silence.too_long(aligner.accepted, aligner.period_s, judged_until_s) and not self._silent:
                self._silent = True
                # The aligner is not flushed: its open snapshots may yet be completed, as they would be in a backlog.
                for event in runner.silence():
                    self._note_event(event)
                    fell_silent = True
            if not fell_silent and before == (runner.waiting_readings, runner.reconstructions):
                return False
            self._progress = runner.progress()
            if self._newest_ns is not None and not runner.waiting_readings:
                self.fit_trace.add(self._newest_ns, self._progress.fit_ratio)
        except Exception as error:
            # A tracker that stopped halfway through a step could raise false alerts.
            self.fail("learning starts again", error)
            runner.restart(GridTracker.new(self.grid, self.config.options))
            self._progress = runner.progress()
        self._note_model()
        self.revision += 1
        return fell_silent

    def _note_event(self, event: Event) -> None:
        self._note_model()  # A backlog can pass through several topologies in one step.
        self._counters.record(event)
        self._unrecorded.append(event)
        # A backlog is one step, which would hide the rise that an incident is found by.
        self.fit_trace.add(parse_time(event.time), self._runner.progress().fit_ratio)

    def _note_model(self) -> None:
        model = self._runner.model
        if model is not self.model:
            if self._unrecorded and isinstance(self._unrecorded[-1], Model):
                self._unrecorded.pop()  # While the history cannot be written, they must not pile up.
            self.model = model
            self._unrecorded.append(model)

    def _record(self) -> list[Event]:
        if not self._unrecorded:
            return []
        try:
            fresh = self._history.add(self._unrecorded)
        except sqlite3.Error as error:
            self._storage_errors.failed("the history", error, "events are sent marked as not stored")
            return []
        except Exception as error:
            self.fail("an output is not sent", error)
            fresh = []
        self._storage_errors.recovered("the history")
        self._unrecorded = []
        return fresh

    def _checkpoint(self) -> schema.Checkpoint:
        alignment, clocks = self._intake.stored()
        recent = list(self._counters.recent)
        return schema.Checkpoint(
            position=self._position,
            settings=_settings(self.config),
            grid=self._runner.encoded_tracker(),
            alignment=alignment,
            clocks=clocks,
            waiting=stored_snapshots(self._runner.waiting),
            unrecorded=[(one, None) if isinstance(one, Event) else (None, one) for one in self._unrecorded],
            counters=PLAIN.store(schema.Counters, self._counters, self._intake, self._runner, recent=recent),
        )

    def _resume(self, checkpoint: schema.Checkpoint, tracker: GridTracker) -> None:
        if checkpoint.settings == _settings(self.config) and tracker.retune(self.config.options):
            self._runner.restart(tracker)
            self._intake.restore(checkpoint.alignment, checkpoint.clocks)
            for snapshot in restored_snapshots(checkpoint.waiting, checkpoint.alignment.channels):
                self._runner.add(snapshot, time.monotonic())
        else:
            log.warning("%s: what was learned under other settings is not used", self.grid)
        self._position = checkpoint.position
        self._unrecorded = [record for records in checkpoint.unrecorded for record in records if record]

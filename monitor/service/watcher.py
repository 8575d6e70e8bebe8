"""One grid in the daemon. Whatever goes wrong in here stays with this grid."""

import logging
import threading
from collections.abc import Iterable
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

from monitor.grid.event import Event, Kind, Progress
from monitor.grid.model import Model
from monitor.service.config import GridConfig
from monitor.service.history import History
from monitor.service.intake import Intake
from monitor.service.logs import Throttle
from monitor.service.runner import Runner
from monitor.service.silence import Silence
from monitor.service.topics import Source
from monitor.service.workers import Workers
from monitor.tracker import Tracker

log = logging.getLogger(__name__)


class Report(NamedTuple):
    """A grid at one instant. It shares nothing that changes, so that any thread may read it."""

    model: Model
    progress: Progress
    events: tuple[Event, ...]
    last_seen_ns: dict[str, int]
    readings: int
    rejected: dict[str, int]
    lag_s: float
    incidents: dict[Kind, int]
    changes: int
    last_change_s: float | None
    reconstructions: int
    reconstruction_s: float
    errors: int


class Watcher:
    """Messages in, events out. One thread drives it; any may ask for a `report`."""

    def __init__(self, grid: str, config: GridConfig, workers: Workers) -> None:
        self.grid = grid
        self._options = config.options
        self._intake = Intake(config)
        self._runner = Runner(Tracker(grid, self._options), workers)
        self._history = History()
        self._silence = Silence(config.lateness_s)
        self._errors = 0
        self._throttle = Throttle(log)
        self._lock = threading.Lock()
        self.model = self._runner.tracker.model
        self._progress = self._runner.tracker.progress()
        self.revision = 0
        """Rises whenever the report may have changed."""

    @property
    def waiting_readings(self) -> int:
        return self._runner.waiting_readings

    def step(self, messages: Iterable[tuple[MQTTMessage, Source]], heard_until_s: float | None) -> list[Event]:
        """Take a batch of messages, perhaps an empty one, and any job's result that has come.

        The batch has all that came by `heard_until_s`, on the monotonic clock; None if the daemon was not listening.
        """
        with self._lock:
            for message, source in messages:
                self._take(message, source)
            events = self._advance(heard_until_s)
            for event in events:
                self._history.record(event)
        return events

    def report(self) -> Report:
        with self._lock:
            return Report(
                model=self.model,
                progress=self._progress,
                events=tuple(self._history.recent),
                last_seen_ns=dict(self._intake.aligner.last_seen),
                readings=self._intake.aligner.accepted,
                rejected=dict(self._intake.rejected),
                lag_s=self._runner.lag_s,
                incidents=dict(self._history.incidents),
                changes=self._history.changes,
                last_change_s=self._history.last_change_s,
                reconstructions=self._runner.reconstructions,
                reconstruction_s=self._runner.reconstruction_s,
                errors=self._errors,
            )

    def _take(self, message: MQTTMessage, source: Source) -> None:
        self.revision += 1
        try:
            for snapshot in self._intake.take(message, source):
                self._runner.add(snapshot, message.timestamp)
        except Exception as error:
            self.fail("a message is skipped", error)

    def _advance(self, heard_until_s: float | None) -> list[Event]:
        runner, aligner, events = self._runner, self._intake.aligner, []
        before = (runner.waiting_readings, runner.reconstructions)
        try:
            for event in runner.advance():
                events.append(event)  # One by one, as those before an exception still count.
            judged_until_s = None if runner.waiting_readings else heard_until_s
            if self._silence.too_long(aligner.accepted, aligner.period_s, judged_until_s):
                # The aligner is not flushed: its open snapshots may yet be completed, as they would be in a backlog.
                events += runner.tracker.silence()
            if not events and before == (runner.waiting_readings, runner.reconstructions):
                return events
            self.model, self._progress = runner.tracker.model, runner.tracker.progress()
        except Exception as error:
            # A tracker that stopped halfway through a step could cry wolf.
            self.fail("learning starts again", error)
            runner.restart(Tracker(self.grid, self._options))
            self.model, self._progress = runner.tracker.model, runner.tracker.progress()
        self.revision += 1
        return events

    def fail(self, consequence: str, error: Exception) -> None:
        """Count and log a fault of the program."""
        self._errors += 1
        self._throttle.log(consequence, f"{self.grid}: internal error; {consequence}", error)

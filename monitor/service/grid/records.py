"""What comes of one grid's work, on its way to the history: events, models and counts."""

import logging
import sqlite3

from msgspec.structs import replace

from monitor.core.clock import iso
from monitor.core.event import Event, Progress
from monitor.core.model import Model
from monitor.engine.handover import unreported
from monitor.engine.tracker import GridTracker
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.grid.counters import EventCounters
from monitor.service.grid.fit_trace import FitTrace
from monitor.service.logs import Throttle
from monitor.service.store.storage import Storage
from monitor.stored import schema
from monitor.stored.codec import PLAIN

log = logging.getLogger(__name__)


class Records:
    """The grid's work notes things here, and between two turns of that the main thread has them written."""

    model: Model
    progress: Progress

    def __init__(self, grid: str, storage: Storage, checkpoint: schema.Checkpoint | None) -> None:
        self._grid, self._history, self._storage_errors = grid, storage.history, storage.errors
        counters = checkpoint.counters if checkpoint else schema.Counters()
        self.counters, self.fit_trace = EventCounters(counters), FitTrace()
        self.reconstructions, self.reconstruction_s = counters.reconstructions, counters.reconstruction_s
        self.errors, self.snapshots_left_out = 0, counters.snapshots_left_out
        self.unwritten: list[Event | Model] = (
            [x for both in checkpoint.unrecorded for x in both if x] if checkpoint else []
        )
        self._past = list(checkpoint.past) if checkpoint else []
        self.news = False
        """Whether there is a new event, which is not to wait for further work."""
        self._own_model: Model | None = None
        self._throttle = Throttle(log)

    @property
    def recent(self) -> list[Event]:
        return list(self.counters.recent)

    def fail(self, consequence: str, error: Exception) -> None:
        """Count and log a fault of the program."""
        self.errors += 1
        self._throttle.log(consequence, f"{self._grid}: internal error; {consequence}", error)

    def note_tracker(self, tracker: GridTracker) -> None:
        self.progress = progress = tracker.progress()
        if self.snapshots_left_out:
            self.progress = replace(progress, snapshots=progress.snapshots + self.snapshots_left_out)
        if self._own_model is None:
            self.model = self._own_model = tracker.model
        elif tracker.model is not self._own_model and tracker.model != self._own_model:
            self._own_model = tracker.model
            self._note_model(tracker.model)

    def note_events(self, events: list[Event], tracker: GridTracker) -> None:
        self.note_tracker(tracker)
        for event in events:
            self.counters.record(event)
            self.unwritten.append(event)
            self.news = True
            self.fit_trace.add(parse_time(event.time), self.progress.fit_ratio)

    def note_successor(self, tracker: GridTracker, old: GridTracker) -> None:
        """The count of snapshots is a metric, which must not fall."""
        self.snapshots_left_out = max(
            0, self.snapshots_left_out + old.progress().snapshots - tracker.progress().snapshots
        )

    def note_past(self, past: schema.Past) -> None:
        self._past = [*(earlier for earlier in self._past if earlier.after_ns < past.after_ns), past]

    def note_reconstruction(self, duration_s: float) -> None:
        self.reconstructions, self.reconstruction_s = self.reconstructions + 1, self.reconstruction_s + duration_s

    def preview(self, tracker: GridTracker | None) -> None:
        """Show another tracker's model, until the grid's own has a new one."""
        if tracker and tracker.count:
            self._note_model(replace(tracker.model, time=iso(tracker.log.now_ns), snapshots=tracker.count))

    def write(self) -> list[Event]:
        """Gives the events that are new to the history. What that refuses is kept for the next time."""
        self.news, fresh = False, []
        if not (self.unwritten or self._past):
            return []
        try:
            for past in self._past:
                events = unreported(past.events, self._history.events(self._grid, past.after_ns, reported_only=True))
                self._history.replace_past(self._grid, past.after_ns, events, past.models)
            self._past = []
            fresh = self._history.add(self.unwritten, self.progress)
        except sqlite3.Error as error:
            self._storage_errors.failed("the history", error, "events are sent marked as not stored")
            return []
        except Exception as error:
            self.fail("an output is not sent", error)
        self.unwritten, self._past = [], []
        self._storage_errors.recovered("the history")
        return fresh

    def stored(self, messages: int, rejected: dict[str, int]) -> dict[str, object]:
        """Its fields of a checkpoint."""
        given = {"recent": self.recent, "messages": messages, "rejected": rejected}
        return {
            "unrecorded": [(one, None) if isinstance(one, Event) else (None, one) for one in self.unwritten],
            "past": self._past,
            "counters": PLAIN.store(schema.Counters, self.counters, self, **given),
        }

    def _note_model(self, model: Model) -> None:
        if self.unwritten and isinstance(self.unwritten[-1], Model):
            self.unwritten.pop()  # While the history cannot be written, they must not pile up.
        self.model = model
        self.unwritten.append(model)

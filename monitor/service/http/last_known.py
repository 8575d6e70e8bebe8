"""What the history knows of a grid that is catching up, and so has yet to arrive there again itself."""

import math
import sqlite3
import threading
import time
from collections import defaultdict, deque

from msgspec.structs import replace

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.outputs import Report
from monitor.service.pipeline.counters import RECENT_EVENTS
from monitor.service.store.history_db import HistoryDb

REREAD_S = 30.0
"""The history gains little while grids catch up, and reading all its events takes too long to do for each request."""


class LastKnown:
    """Reads the history only while it holds `reading`."""

    def __init__(self, history: HistoryDb, reading: threading.Lock) -> None:
        self._history, self._reading = history, reading
        self._read_at_s = -math.inf
        self._events: dict[str, deque[Event]] = {}
        self._models: dict[str, Model | None] = {}

    def shown(self, report: Report) -> Report:
        """The report, with the history's model and events in place of its own where those are newer."""
        if not report.catching_up and not self._models:
            return report
        with self._reading:
            if time.monotonic() - self._read_at_s > REREAD_S:
                self._events, self._models = {}, {}
            if not report.catching_up:
                return report
            try:
                model, events = self._stored(report.model.grid)
            except sqlite3.Error:
                return report
        if model and _time_ns(model) > _time_ns(report.model):
            progress = replace(report.progress, status=model.status, snapshots=model.snapshots)
            report = report._replace(model=model, progress=progress)
        if events and (not report.events or _time_ns(events[-1]) > _time_ns(report.events[-1])):
            latest = {event.id: event for event in (*report.progress.open_incidents, *events)}
            unresolved = tuple(event for event in latest.values() if event.state != "resolved")
            report = report._replace(events=events, progress=replace(report.progress, open_incidents=unresolved))
        return report

    def _stored(self, grid: str) -> tuple[Model | None, tuple[Event, ...]]:
        if not self._models:
            self._events = defaultdict(lambda: deque(maxlen=RECENT_EVENTS))
            for event in self._history.events():
                self._events[event.grid].append(event)
            self._read_at_s = time.monotonic()
        if grid not in self._models:
            self._models[grid] = self._history.model(grid)
        return self._models[grid], tuple(self._events.get(grid, ()))


def _time_ns(record: Event | Model) -> int:
    return parse_time(record.time) if record.time else -1

"""Prometheus metrics, read from the daemon's state at each scrape.

No series is a bus's, and only so many are a grid's or an incident's, so they stay few however large the fleet.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from typing import NamedTuple, get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from monitor.core.clock import SECOND_NS
from monitor.core.event import Ends, Event, Kind
from monitor.core.model import Status
from monitor.service.config.settings import WILDCARD
from monitor.service.grid.counters import INCIDENT_KINDS
from monitor.service.http.health import Health
from monitor.service.mqtt.connection import Link
from monitor.service.outputs import Report
from monitor.service.pipeline.fleet import Fleet
from monitor.service.pipeline.inbox import Inbox
from monitor.service.store.folder import StorageErrors

LABELLED_GRIDS = 100
"""The grids that have all their own series, about 50 each. Also the length of each list of notable ones."""
LABELLED_INCIDENTS = 100
"""The newest incidents of each kind that have a series. Each must last until it is scraped, even in a storm."""
LASTING_KINDS: tuple[Kind, ...] = ("neutral_fault", "unmetered_load")
"""These stay open until someone mends them, so an open one keeps its series before a newer one that is resolved."""


def _last_reading_s(report: Report) -> float | None:
    return max(report.last_seen_ns.values()) / SECOND_NS if report.last_seen_ns else None


def _excluded_devices(report: Report) -> int:
    return sum(event.kind == "sensor_fault" and event.state == "located" for event in report.progress.open_incidents)


def _open_incidents(report: Report) -> dict[str, int]:
    kinds = [event.kind for event in report.progress.open_incidents]
    return {kind: kinds.count(kind) for kind in INCIDENT_KINDS}


def _statuses(report: Report) -> dict[str, bool]:
    return {status: report.model.status == status for status in get_args(Status)}


class _Single(NamedTuple):
    """One series a grid, left out for as long as its value is None. Grids that share a label are `combined`."""

    name: str
    meaning: str
    read: Callable[[Report], float | None]
    combined: Callable[[list[float]], float] = sum


class _Split(NamedTuple):
    """A series for each value of a second label. Grids that share a label are summed."""

    name: str
    meaning: str
    label: str
    read: Callable[[Report], Mapping[str, float]]


_SINGLE = (
    _Single("readings_total", "Readings accepted.", lambda report: report.readings),
    _Single("readings_missing_total", "Readings that were expected and never came.", lambda report: report.missing),
    _Single("snapshots_total", "Time steps read, complete or not.", lambda report: report.progress.snapshots),
    _Single("last_reading_timestamp_seconds", "Data time of the newest accepted reading.", _last_reading_s, min),
    _Single("lag_seconds", "How long snapshots wait in the daemon before they are judged.", lambda r: r.lag_s, max),
    _Single("fit_ratio", "Squared error over the noise; near 1 if it fits.", lambda r: r.progress.fit_ratio, max),
    _Single("devices_set_aside", "Faulty devices that monitoring goes on without.", _excluded_devices),
    _Single("buses_without_supply", "Metered buses that are cut off.", lambda r: len(r.progress.without_supply)),
    _Single("topology_changes_total", "Topology changes located.", lambda report: report.changes),
    _Single("last_change_timestamp_seconds", "Onset of the last located change.", lambda r: r.last_change_s, max),
    _Single("internal_errors_total", "Faults of the program in this grid; the log has each.", lambda r: r.errors),
    _Single("catching_up", "1 while the grid works through stored readings.", lambda report: report.catching_up),
    _Single("refitting", "1 while a refit from the archive is under way.", lambda report: report.refitting),
    _Single("allowed_lateness_seconds", "The longest that a device is waited for.", lambda r: r.lateness_s, max),
    _Single("archived_readings", "Readings in the archive.", lambda report: report.archived_readings),
    _Single("archive_bytes", "Size of the archive.", lambda report: report.archive_bytes),
)
_SPLIT = (
    _Split("readings_rejected_total", "Readings, or whole messages, not used.", "reason", lambda r: r.rejected),
    _Split("model_status", "1 for the model's status.", "status", _statuses),
    _Split("open_incidents", "Incidents not yet resolved.", "kind", _open_incidents),
    _Split("incidents_total", "Incidents, by kind.", "kind", lambda r: {k: r.incidents[k] for k in INCIDENT_KINDS}),
)


class Metrics(Collector):
    """The hot path keeps plain numbers and pays nothing for being measured."""

    def __init__(self, fleet: Fleet, link: Link, inbox: Inbox, errors: StorageErrors) -> None:
        self._fleet, self._link, self._inbox, self._errors = fleet, link, inbox, errors
        self._health = Health(fleet.pipelines, link, inbox, errors)

    def collect(self) -> Iterator[Metric]:
        reports = self._health.reports()
        yield GaugeMetricFamily("gridmon_mqtt_connected", "1 while connected and subscribed.", self._link.subscribed)
        yield CounterMetricFamily("gridmon_mqtt_connections_total", "Connections accepted.", self._link.connections)
        oversize = self._link.oversize_messages
        yield CounterMetricFamily("gridmon_mqtt_oversize_messages_total", "Dropped as too large to publish.", oversize)
        yield GaugeMetricFamily("gridmon_buffered_messages", "Messages received and not yet read.", len(self._inbox))
        yield GaugeMetricFamily("gridmon_grids", "Grids that this daemon watches.", len(reports))
        faults = self._errors.count
        yield CounterMetricFamily("gridmon_storage_errors_total", "Failed writes and damaged files.", faults)
        yield GaugeMetricFamily("gridmon_cannot_store", "1 while a write is failing.", bool(self._errors.failing))
        ignored = _family("messages_ignored_total", "Messages that reached no grid.", "reason")
        for reason, count in self._fleet.ignored.items():
            ignored.add_metric([reason], count)
        yield ignored
        yield from grid_metrics(reports)
        yield incident_metric(reports.values())


def grid_metrics(reports: Mapping[str, Report]) -> Iterator[Metric]:
    """The first grids have their own series, and the rest share those of the grid `*`.

    One of the rest has its own gauges while it is notable, so that an alert can name it. Its counts stay in the
    shared counters, which would otherwise fall.
    """
    grids = list(reports)
    first, rest = set(grids[:LABELLED_GRIDS]), {grid: reports[grid] for grid in grids[LABELLED_GRIDS:]}
    counters, gauges = _grouped(reports, first), _grouped(reports, first | _notable(rest))
    for name, meaning, read, combined in _SINGLE:
        family = _family(name, meaning, "grid")
        for grid, group in (counters if family.type == "counter" else gauges).items():
            if values := [value for report in group if (value := read(report)) is not None]:
                family.add_metric([grid], combined(values))
        yield family
    for split in _SPLIT:
        family = _family(split.name, split.meaning, "grid", split.label)
        for grid, group in (counters if family.type == "counter" else gauges).items():
            totals: dict[str, float] = defaultdict(float)
            for report in group:
                for label, value in split.read(report).items():
                    totals[label] += value
            for label, total in totals.items():
                family.add_metric([grid, label], total)
        yield family
    durations = SummaryMetricFamily("gridmon_reconstruction_seconds", "Time spent reconstructing.", labels=["grid"])
    for grid, group in counters.items():
        durations.add_metric([grid], sum(r.reconstructions for r in group), sum(r.reconstruction_s for r in group))
    yield durations


def incident_metric(reports: Iterable[Report]) -> Metric:
    """The newest incidents with their summaries, so that a notification can name the lines or the device."""
    findings, unresolved = defaultdict(list), set()
    for report in reports:
        unresolved |= {event.id for event in report.progress.open_incidents}
        for event in _findings((*report.events, *report.progress.open_incidents)):
            findings[event.kind].append(event)

    def priority(event: Event) -> tuple[bool, datetime]:
        return event.kind in LASTING_KINDS and event.id in unresolved, datetime.fromisoformat(event.time)

    meaning = "A recent incident: 1 until it is resolved, then 0."
    family = _family("incident_unresolved", meaning, "grid", "kind", "id", "summary")
    for events in findings.values():
        for event in heapq.nlargest(LABELLED_INCIDENTS, events, priority):
            family.add_metric([event.grid, event.kind, event.id, event.summary], event.id in unresolved)
    return family


def _findings(events: Iterable[Event]) -> Iterable[Event]:
    """For each incident, the latest event that said what it is.

    A new summary is a new series, and so a new notification. A first suspicion deserves none, nor does a resolution
    that only repeats the lines, or whose earlier events are forgotten.
    """
    found: dict[str, Event] = {}
    lines: dict[str, tuple[tuple[Ends, ...], ...]] = {}
    for event in events:
        named = event.opened, event.closed, event.changed
        if event.state == "resolved":
            news = any(named) and named != lines.get(event.id, named)
        else:
            news = event.state == "located" or event.kind == "data_stale"
        if news:
            found[event.id] = event
        lines[event.id] = named if news else lines.get(event.id, ())
    return found.values()


def _notable(reports: Mapping[str, Report]) -> set[str]:
    """Three lists, so that a storm of one sort does not hide the others. Neutral faults lead the open incidents."""
    outages = {grid: len(r.progress.without_supply) for grid, r in reports.items() if r.progress.without_supply}
    changed = {grid: r.last_change_s for grid, r in reports.items() if r.last_change_s is not None}
    unresolved = {
        grid: max((event.kind == "neutral_fault", event.onset) for event in report.progress.open_incidents)
        for grid, report in reports.items()
        if report.progress.open_incidents
    }
    return {
        *heapq.nlargest(LABELLED_GRIDS, outages, outages.__getitem__),
        *heapq.nlargest(LABELLED_GRIDS, changed, changed.__getitem__),
        *heapq.nlargest(LABELLED_GRIDS, unresolved, unresolved.__getitem__),
    }


def _grouped(reports: Mapping[str, Report], named: set[str]) -> dict[str, list[Report]]:
    groups = defaultdict(list)
    for grid, report in reports.items():
        groups[grid if grid in named else WILDCARD].append(report)
    return groups


def _family(name: str, meaning: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    """As Prometheus has it, `_total` is a counter."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"gridmon_{name}", meaning, labels=labels)

"""Prometheus metrics, read from the daemon's state at each scrape. No label names a bus, so the series stay few."""

from collections.abc import Callable, Iterator, Mapping
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from monitor.grid.clock import SECOND_NS
from monitor.grid.model import Status
from monitor.service.fleet import Fleet
from monitor.service.history import INCIDENT_KINDS
from monitor.service.inbox import Inbox
from monitor.service.link import Link
from monitor.service.watcher import Report


def _last_reading_s(report: Report) -> float | None:
    return max(report.last_seen_ns.values()) / SECOND_NS if report.last_seen_ns else None


def _devices_set_aside(report: Report) -> int:
    return sum(event.kind == "sensor_fault" and event.state == "located" for event in report.progress.open_incidents)


# Each has one series a grid, left out for as long as its value is None. As Prometheus has it, `_total` is a counter.
_PER_GRID: tuple[tuple[str, str, Callable[[Report], float | None]], ...] = (
    ("readings_total", "Readings accepted.", lambda report: report.readings),
    ("snapshots_total", "Time steps read, complete or not.", lambda report: report.progress.snapshots),
    ("last_reading_timestamp_seconds", "Data time of the newest accepted reading.", _last_reading_s),
    ("lag_seconds", "How long snapshots wait in the daemon before they are judged.", lambda report: report.lag_s),
    ("fit_ratio", "Prediction error over the noise; near 1 while the model fits.", lambda r: r.progress.fit_ratio),
    ("devices_set_aside", "Faulty devices that monitoring goes on without.", _devices_set_aside),
    ("topology_changes_total", "Topology changes located.", lambda report: report.changes),
    ("last_change_timestamp_seconds", "Data time at which the last located change began.", lambda r: r.last_change_s),
    ("internal_errors_total", "Faults of the program in this grid; the log has each.", lambda report: report.errors),
)


class Metrics(Collector):
    """The hot path keeps plain numbers and pays nothing for being measured."""

    def __init__(self, fleet: Fleet, link: Link, inbox: Inbox) -> None:
        self._fleet, self._link, self._inbox = fleet, link, inbox

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("gridmon_mqtt_connected", "1 while connected and subscribed.", self._link.subscribed)
        yield CounterMetricFamily("gridmon_mqtt_connections_total", "Connections accepted.", self._link.connections)
        yield GaugeMetricFamily("gridmon_buffered_messages", "Messages received and not yet read.", len(self._inbox))
        reports = {grid: watcher.report() for grid, watcher in self._fleet.watchers.copy().items()}
        for name, meaning, read in _PER_GRID:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"gridmon_{name}", meaning, labels=["grid"])
            for grid, report in reports.items():
                if (value := read(report)) is not None:
                    family.add_metric([grid], value)
            yield family
        yield from _with_several_series(reports)


def _with_several_series(reports: Mapping[str, Report]) -> list[Metric]:
    rejected = CounterMetricFamily(
        "gridmon_readings_rejected_total", "Readings, or whole messages, not used.", labels=["grid", "reason"]
    )
    statuses = GaugeMetricFamily("gridmon_model_status", "1 for the model's status.", labels=["grid", "status"])
    durations = SummaryMetricFamily("gridmon_reconstruction_seconds", "Time spent reconstructing.", labels=["grid"])
    unresolved = GaugeMetricFamily("gridmon_open_incidents", "Incidents not yet resolved.", labels=["grid", "kind"])
    incidents = CounterMetricFamily("gridmon_incidents_total", "Incidents, each once.", labels=["grid", "kind"])
    for grid, report in reports.items():
        for kind in INCIDENT_KINDS:
            unresolved.add_metric([grid, kind], sum(event.kind == kind for event in report.progress.open_incidents))
            incidents.add_metric([grid, kind], report.incidents[kind])
        for reason, count in report.rejected.items():
            rejected.add_metric([grid, reason], count)
        for status in get_args(Status):
            statuses.add_metric([grid, status], report.model.status == status)
        durations.add_metric([grid], report.reconstructions, report.reconstruction_s)
    return [rejected, statuses, durations, unresolved, incidents]

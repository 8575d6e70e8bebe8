"""The worst thing that can be said of a grid, which ranks it in the fleet."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from monitor.grid.event import Kind
from monitor.service.watcher import Report

POOR_FIT = 3.0
"""A fit ratio that noise alone does not reach."""


class Condition(NamedTuple):
    name: str
    severity: Literal["alarm", "warning", "pending", "well"]
    holds: Callable[[Report], object]


def _open(kind: Kind) -> Callable[[Report], bool]:
    return lambda report: any(event.kind == kind for event in report.progress.open_incidents)


def _silent(report: Report) -> bool:
    return any(event.kind == "data_stale" and not event.buses for event in report.progress.open_incidents)


WORST_FIRST = (
    Condition("Outage", "alarm", lambda report: report.progress.without_supply),
    Condition("Topology change", "alarm", _open("topology_change")),
    Condition("Silent", "alarm", _silent),
    Condition("Impedance change", "warning", _open("impedance_change")),
    Condition("Device fault", "warning", _open("sensor_fault")),
    Condition("Silent devices", "warning", _open("data_stale")),
    Condition("Poor fit", "warning", lambda report: (report.progress.fit_ratio or 0) > POOR_FIT),
    Condition("No readings", "pending", lambda report: not report.last_seen_ns),
    Condition("Learning", "pending", lambda report: report.model.status == "learning"),
    Condition("Partly known", "pending", lambda report: report.model.status == "partial"),
    Condition("Normal", "well", lambda _: True),
)


def condition_of(report: Report) -> Condition:
    return next(condition for condition in WORST_FIRST if condition.holds(report))

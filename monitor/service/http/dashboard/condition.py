"""The worst thing that can be said of a grid, which ranks it in the fleet."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from monitor.core.event import Kind
from monitor.core.model import Status
from monitor.core.wording import counted, listed
from monitor.service.pipeline.grid import Report

POOR_FIT = 3.0
"""A fit ratio that noise alone does not reach. The shipped alert rule has the same."""

Reason = Callable[[Report], str | None]


class Condition(NamedTuple):
    name: str
    severity: Literal["alarm", "warning", "pending", "well"]
    reason: Reason
    """A sentence, perhaps an empty one, if the grid is in this condition."""


def _outage(report: Report) -> str | None:
    dark = report.progress.without_supply
    return f"{counted(len(dark), 'bus is', 'buses are')} without supply: {listed(dark)}." if dark else None


def _open(kind: Kind, *, whole_grid: bool = False) -> Reason:
    def reason(report: Report) -> str | None:
        incidents = (event for event in reversed(report.progress.open_incidents) if event.kind == kind)
        return next((event.summary for event in incidents if not (whole_grid and event.buses)), None)

    return reason


def _poor_fit(report: Report) -> str | None:
    poor = (report.progress.fit_ratio or 0) > POOR_FIT
    return "Recent readings were predicted badly. After a switching this fades by itself." if poor else None


def _unsure(status: Status) -> Reason:
    return lambda report: " ".join(report.model.warnings[:2]) if report.model.status == status else None


WORST_FIRST = (
    Condition("Outage", "alarm", _outage),
    Condition("Topology change", "alarm", _open("topology_change")),
    Condition("Silent", "alarm", _open("data_stale", whole_grid=True)),
    Condition("Impedance change", "warning", _open("impedance_change")),
    Condition("Device fault", "warning", _open("sensor_fault")),
    Condition("Silent devices", "warning", _open("data_stale")),
    Condition("Poor fit", "warning", _poor_fit),
    Condition("No readings", "pending", lambda report: None if report.last_seen_ns else "None has been accepted yet."),
    Condition("Learning", "pending", _unsure("learning")),
    Condition("Partly known", "pending", _unsure("partial")),
    Condition("Normal", "well", lambda report: report.events[-1].summary if report.events else ""),
)


def condition_of(report: Report) -> Condition:
    return next(condition for condition in WORST_FIRST if condition.reason(report) is not None)

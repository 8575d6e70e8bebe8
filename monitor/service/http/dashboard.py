"""What the operator's page in `static` is sent. These shapes are the page's own, and change with it."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from msgspec.structs import replace

from monitor.core.clock import SECOND_NS
from monitor.core.event import Event, Kind
from monitor.core.model import Model, Status
from monitor.core.wording import counted, listed
from monitor.formats.outline import outline
from monitor.formats.svg import places
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.grid.pipeline import GridPipeline
from monitor.service.http.area_views import Focus, focused
from monitor.service.model_parts import is_area
from monitor.service.outputs import Report, status_of
from monitor.service.store.history_db import HistoryDb

POOR_FIT = 3.0
"""A fit ratio that noise alone does not reach. The shipped alert rule has the same."""

Reason = Callable[[Report], str | None]
LISTED_GRIDS = 200
"""More than anyone scrolls through. The rest are counted, and found by name."""
DRAWN_BUSES, LISTED_DEVICES = 2_000, 600
"""A browser draws this many without a stutter. An area has more, as does its model while it has no transformers yet."""

View = dict[str, object]


class Condition(NamedTuple):
    """The worst one that a grid is in ranks it in the fleet."""

    name: str
    severity: Literal["alarm", "warning", "pending", "well"]
    reason: Reason
    """A sentence, perhaps an empty one, if the grid is in this condition."""


def _outage(report: Report) -> str | None:
    deenergized = report.progress.without_supply
    return (
        f"{counted(len(deenergized), 'bus is', 'buses are')} without supply: {listed(deenergized)}."
        if deenergized
        else None
    )


def _open(kind: Kind, *, whole_grid: bool = False) -> Reason:
    def reason(report: Report) -> str | None:
        incidents = (event for event in reversed(report.progress.open_incidents) if event.kind == kind)
        return next((event.summary for event in incidents if not (whole_grid and event.buses)), None)

    return reason


def _poor_fit(report: Report) -> str | None:
    poor = (report.progress.fit_ratio or 0) > POOR_FIT
    return "Recent readings were predicted badly. After a switching this fades by itself." if poor else None


def _in_status(status: Status) -> Reason:
    return lambda report: " ".join(report.model.warnings[:2]) if report.model.status == status else None


def _latest(report: Report) -> str:
    return report.events[-1].summary if report.events else ""


WORST_FIRST = (
    Condition("Neutral fault", "alarm", _open("neutral_fault")),
    Condition("Outage", "alarm", _outage),
    Condition("Topology change", "alarm", _open("topology_change")),
    Condition("Silent", "alarm", _open("data_stale", whole_grid=True)),
    Condition("Impedance change", "warning", _open("impedance_change")),
    Condition("Device fault", "warning", _open("sensor_fault")),
    Condition("Silent devices", "warning", _open("data_stale")),
    Condition("Poor fit", "warning", _poor_fit),
    Condition("Cannot store", "warning", lambda report: _latest(report) if report.cannot_store else None),
    # It may wait weeks for a site visit, and must not hide another warning meanwhile.
    Condition("Unmetered load", "warning", _open("unmetered_load")),
    Condition("Catching up", "pending", lambda report: _latest(report) if report.catching_up else None),
    Condition("No readings", "pending", lambda report: None if report.last_seen_ns else "None has been accepted yet."),
    Condition("Learning", "pending", _in_status("learning")),
    Condition("Partly known", "pending", _in_status("partial")),
    Condition("Normal", "well", _latest),
)


def condition_of(report: Report) -> Condition:
    return next(condition for condition in WORST_FIRST if condition.reason(report) is not None)


def fleet_view(reports: Mapping[str, Report], find: str) -> View:
    """All grids counted by condition, and the worst of those with `find` in their name. Among equals, news first."""
    conditions = {grid: condition_of(report) for grid, report in reports.items()}
    counts = Counter(conditions.values())
    found = sorted(
        (grid for grid in reports if find.casefold() in grid.casefold()),
        key=lambda grid: (
            WORST_FIRST.index(conditions[grid]),
            -len(reports[grid].progress.without_supply),
            -(reports[grid].last_change_s or 0),
            grid,
        ),
    )
    return {
        "counts": [{"condition": c.name, "severity": c.severity, "count": counts[c]} for c in WORST_FIRST if counts[c]],
        "found": len(found),
        "grids": [_summary(grid, reports[grid]) for grid in found[:LISTED_GRIDS]],
    }


def grid_view(pipeline: GridPipeline, report: Report) -> View:
    """All of one grid but its model, which is large and is asked for only when `model_version` changes."""
    return _summary(pipeline.grid, report) | {
        "status": status_of(report, LISTED_DEVICES),
        "events": _events(report),
        "model_version": _version(report.model),
        "warnings": report.model.warnings,
        "without_supply": report.progress.without_supply,
        "readings": report.readings,
        "newest_s": max(report.last_seen_ns.values(), default=0) / SECOND_NS,
        "missing": report.missing,
        "rejected": {reason: count for reason, count in report.rejected.items() if count},
        "fit": pipeline.fit_trace.points(),
        "poor_fit": POOR_FIT,
    }


def drawing_view(whole: Model, focus: Focus) -> View:
    """A model, and each bus's place as the exported diagram has it: how far from the root, and in which lane.

    Of an area it has one transformer.
    """
    transformer, model = focused(whole, focus) if is_area(whole) else (None, whole)
    if (left_out := len(model.buses) - DRAWN_BUSES) > 0 and not model.lines:
        root = tuple(bus for bus in model.buses[DRAWN_BUSES:] if bus.id == model.root)
        model = replace(model, buses=(*root, *model.buses[: DRAWN_BUSES - len(root)]))
    rows = [row for row in outline(model) if not row.closes_loop]
    cells = places(rows)
    return {
        "model": model,
        "version": _version(model),
        "transformer": transformer,
        "left_out": 0 if model.lines else max(0, left_out),
        "totals": {
            "transformers": len({bus.transformer for bus in whole.buses} - {None}),
            "buses": len(whole.buses),
            "lines": len(whole.lines),
            "certain": sum(bool(line.certain) for line in whole.lines),
        },
        "places": [
            {
                "bus": row.bus,
                "parent": row.parent if row.line else None,
                "lane": cells[row.bus][0],
                "depth": cells[row.bus][1],
            }
            for row in rows
        ],
    }


def concerned_buses(report: Report) -> set[str]:
    """Those that an open incident names, or the latest change."""
    changes = [event for event in report.events if event.kind == "topology_change" and event.buses]
    return {bus for event in (*report.progress.open_incidents, *changes[-1:]) for bus in event.buses}


def model_around(report: Report, history: HistoryDb, incident: str, *, before: bool) -> Model | None:
    """The last model before an incident's onset, or the one in force at its latest event."""
    latest = next((event for event in reversed(_events(report)) if event.id == incident), None)
    if latest is None:
        return None
    return history.model(latest.grid, parse_time(latest.onset) - 1 if before else parse_time(latest.time))


def _events(report: Report) -> list[Event]:
    """The recent ones, after the latest of each incident that has been open for longer than they reach back."""
    recent = {event.id for event in report.events}
    return [*(event for event in report.progress.open_incidents if event.id not in recent), *report.events]


def _version(model: Model) -> str:
    return f"{model.time} {model.snapshots} {model.status}"


def _summary(grid: str, report: Report) -> View:
    condition = condition_of(report)
    return {
        "grid": grid,
        "condition": condition.name,
        "severity": condition.severity,
        "news": condition.reason(report),
        "devices": len(report.last_seen_ns),
        "fit_ratio": report.progress.fit_ratio,
        "last_change_s": report.last_change_s,
    }

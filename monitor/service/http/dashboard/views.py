"""What the page is sent. These shapes are the page's own, and change with it."""

from collections import Counter
from collections.abc import Mapping

from monitor.core.model import Model
from monitor.formats.outline import outline
from monitor.formats.svg import places
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.http.dashboard.condition import POOR_FIT, WORST_FIRST, condition_of
from monitor.service.pipeline.grid import GridPipeline, Report
from monitor.service.status import status_of
from monitor.service.store.history_db import HistoryDb

LISTED_GRIDS = 200
"""More than anyone scrolls through. The rest are counted, and found by name."""

View = dict[str, object]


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


def grid_view(pipeline: GridPipeline) -> View:
    """All of one grid but its model, which is large and is asked for only when `model_version` changes."""
    report = pipeline.report()
    return _summary(pipeline.grid, report) | {
        "status": status_of(report),
        "events": report.events,
        "model_version": _version(report.model),
        "warnings": report.model.warnings,
        "without_supply": report.progress.without_supply,
        "readings": report.readings,
        "missing": report.missing,
        "rejected": {reason: count for reason, count in report.rejected.items() if count},
        "fit": pipeline.fit_trace.points(),
        "poor_fit": POOR_FIT,
    }


def drawing_view(model: Model) -> View:
    """A model, and each bus's place as the exported diagram has it: how far from the root, and in which lane."""
    rows = [row for row in outline(model) if not row.closes_loop]
    cells = places(rows)
    return {
        "model": model,
        "version": _version(model),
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


def model_around(report: Report, history: HistoryDb, incident: str, *, before: bool) -> Model | None:
    """The last model before an incident's onset, or the one in force at its latest event."""
    latest = next((event for event in reversed(report.events) if event.id == incident), None)
    if latest is None:
        return None
    return history.model(latest.grid, parse_time(latest.onset) - 1 if before else parse_time(latest.time))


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

"""A grid's status. Encoded with msgspec, this is the JSON that users see."""

from msgspec import Struct

from monitor.core.clock import iso
from monitor.core.event import Event
from monitor.core.model import Status
from monitor.service.pipeline.grid import Report


class GridStatus(Struct, frozen=True, kw_only=True):
    """How far learning has come, what is open, and who has been heard."""

    schema: int = 1
    grid: str
    status: Status
    snapshots: int
    snapshots_to_next_model: int
    fit_ratio: float | None
    open_incidents: tuple[Event, ...]
    last_reading: dict[str, str]
    """The data time of each bus's newest accepted reading."""


def status_of(report: Report) -> GridStatus:
    progress = report.progress
    return GridStatus(
        grid=report.model.grid,
        status=progress.status,
        snapshots=progress.snapshots,
        snapshots_to_next_model=progress.snapshots_to_next_model,
        fit_ratio=progress.fit_ratio,
        open_incidents=progress.open_incidents,
        last_reading={bus: iso(time_ns) for bus, time_ns in report.last_seen_ns.items()},
    )

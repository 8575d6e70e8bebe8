"""What the daemon reports of a grid and of itself, and the JSON that it sends over MQTT and HTTP alike."""

import heapq
from typing import NamedTuple

import msgspec
import numpy as np

from monitor.core.clock import iso
from monitor.core.event import Event, Kind, Progress
from monitor.core.model import Model, Status

MOST_NAMED_DEVICES = 2_000
"""In a status, where they take about 70 kB."""


class Report(NamedTuple):
    """A grid at one instant. It shares nothing that changes, so that any thread may read it."""

    model: Model
    progress: Progress
    events: tuple[Event, ...]
    last_seen_ns: dict[str, int]
    readings: int
    missing: int
    rejected: dict[str, int]
    lag_s: float
    incidents: dict[Kind, int]
    changes: int
    last_change_s: float | None
    reconstructions: int
    reconstruction_s: float
    errors: int
    catching_up: bool = False
    """Whether it is working through the journal of an earlier run, or through stored readings with no model yet."""
    refitting: bool = False
    """Whether a refit from the archive is under way."""
    lateness_s: float = 0.0
    """The longest that any of its devices is waited for, in data time."""
    archived_readings: int = 0
    archive_bytes: int = 0
    cannot_store: bool = False
    """Whether a write to the state directory is failing. All grids share that, so it is not the grid that fills it."""


class GridStatus(msgspec.Struct, frozen=True, kw_only=True):
    """How far learning has come, what is open, and who has been heard."""

    schema: int = 1
    grid: str
    status: Status
    snapshots: int
    snapshots_to_next_model: int
    fit_ratio: float | None
    open_incidents: tuple[Event, ...]
    last_reading: dict[str, str]
    """The data time of each bus's newest accepted reading. Of more than 2,000 buses, it has those heard longest ago."""
    catching_up: bool
    """It is working through stored readings, so the other fields may be of the past."""
    cannot_store: bool
    """A write to the state directory is failing. Monitoring goes on."""
    refitting: bool
    """A refit from the archive is under way."""
    lateness_s: float
    """The longest that any of its devices is waited for, in data time."""
    devices: int = 0
    """How many buses have been heard."""


def status_of(report: Report, named_devices: int = MOST_NAMED_DEVICES) -> GridStatus:
    progress, seen_ns = report.progress, report.last_seen_ns
    named = heapq.nsmallest(named_devices, seen_ns, seen_ns.__getitem__) if len(seen_ns) > named_devices else seen_ns
    return GridStatus(
        grid=report.model.grid,
        status=progress.status,
        snapshots=progress.snapshots,
        snapshots_to_next_model=progress.snapshots_to_next_model,
        fit_ratio=progress.fit_ratio,
        open_incidents=progress.open_incidents,
        last_reading={bus: iso(seen_ns[bus]) for bus in named},
        catching_up=report.catching_up,
        cannot_store=report.cannot_store,
        refitting=report.refitting,
        lateness_s=report.lateness_s,
        devices=len(seen_ns),
    )


class Presence(msgspec.Struct, kw_only=True):
    """Whether a daemon is online: the JSON of its instance topic."""

    schema: int = 1
    name: str
    online: bool


def to_json(content: object) -> bytes:
    """A numpy scalar passes for a float in the type checker, but not in msgspec. NaN becomes null.

    >>> to_json([np.float64(0.5), np.True_, float("nan")])
    b'[0.5,true,null]'
    """
    return msgspec.json.encode(content, enc_hook=np.generic.item)

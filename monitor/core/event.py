"""What the operator is told. Encoded with msgspec, these are the JSON that users see."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from monitor.core.model import Status

Kind = Literal[
    "topology_change",
    "impedance_change",
    "sensor_fault",
    "data_stale",
    "model_ready",
    "neutral_fault",
    "unmetered_load",
]
State = Literal["detected", "located", "resolved"]
Fault = Literal["reversed_current", "clock_offset", "frozen", "gain_step", "unit_step", "erratic"]
Ends = tuple[str, str]


class Impedance(Struct, frozen=True):
    """A line's ohms before and after a change."""

    line: Ends
    old_r_ohm: float | None
    old_x_ohm: float | None
    r_ohm: float | None
    x_ohm: float | None


class Alternative(Struct, frozen=True):
    """Another explanation, which the data do not rule out."""

    kind: Kind
    opened: tuple[Ends, ...]
    closed: tuple[Ends, ...]
    changed: tuple[Ends, ...]
    buses: tuple[str, ...]
    summary: str


class Evidence(Struct, frozen=True):
    log10_odds: float
    """Of this explanation against the next best, up to 300."""
    alternatives: tuple[Alternative, ...]


class Event(Struct, frozen=True, kw_only=True):
    """One step in the life of an incident. All events of one incident share their `id`."""

    schema: int = 1
    id: str
    grid: str
    kind: Kind
    state: State
    time: str
    onset: str
    opened: tuple[Ends, ...] = ()
    closed: tuple[Ends, ...] = ()
    changed: tuple[Ends, ...] = ()
    buses: tuple[str, ...] = ()
    summary: str
    cause: Fault | None = None
    """The likely one, of a `sensor_fault`."""
    impedances: tuple[Impedance, ...] = ()
    evidence: Evidence | None = None
    stored: bool | UnsetType = UNSET
    """False on a copy that is sent while the history cannot be written. Any other event lacks the field."""


class Progress(Struct, frozen=True, kw_only=True):
    """Where one grid's tracker stands."""

    status: Status
    snapshots: int
    """Time steps read, complete or not."""
    snapshots_to_next_model: int
    fit_ratio: float | None
    """Recent squared error over the noise's variance: near 1 while the model fits, None before there is one."""
    open_incidents: tuple[Event, ...]
    """The latest event of each."""
    without_supply: tuple[str, ...] = ()

"""What is known of a grid. Encoded with msgspec, these are the JSON that users see."""

from typing import Literal

from msgspec import Struct, field

from monitor.core.reading import Phase

Status = Literal["learning", "partial", "identified"]
Proposer = Literal[
    "records", "spanning-tree", "neighbour-joining", "inverse-impedance", "wiener", "grouping", "iterative"
]


Sampling = Literal["spot", "mean"]


class Timing(Struct, frozen=True):
    """When a smart meter takes its readings, as the data show."""

    voltage_period_s: float
    power_period_s: float
    instant_s: float
    """How long after most meters it stamps its voltage."""
    drift_s_per_day: float
    """How much its clock gains."""
    voltage_lag_s: float
    """How much older its voltage is than the power that has the same stamp, at the middle of each."""
    voltage: Sampling | None = None
    power: Sampling | None = None
    """None where the two are alike, since the data cannot tell then, and no estimate depends on it."""
    power_stamp: Literal["start", "end"] = "end"
    """Of the interval that a mean power covers."""


class Assignment(Struct, frozen=True):
    """How sure the data are of a smart meter's phase and of its transformer. Odds are against the next best."""

    phase_certain: bool = False
    phase_log10_odds: float | None = None
    transformer_certain: bool = False
    transformer_log10_odds: float | None = None
    neighbour: str | None = None
    correlation: float | None = None
    """The meter on its transformer and phase whose voltage is most like its own, and the correlation of their steps."""


class Bus(Struct, frozen=True):
    """A metered bus, or a hidden junction that the data imply."""

    id: str
    hidden: bool = False
    phase: Phase | None = None
    """Of a single-phase meter in a three-phase grid."""
    level_v: float | None = None
    shift_deg: float | None = None
    """The usual voltage of its level and, from phasors, the level's phase shift against the root's."""
    clock_offset_s: float | None = None
    """How far a smart meter's stamps are ahead of most others', at the end of the readings."""
    timing: Timing | None = None
    transformer: str | None = None
    """The one that feeds it: the records' name, or else one that stays from model to model."""
    assignment: Assignment | None = None
    label: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    """As the records have them."""


class Line(Struct, frozen=True):
    """A closed line, from the end nearer the root. What the data cannot give is None.

    A transformer's ohms are referred to its lower voltage. In a grid modelled phase by phase they are those of one
    phase with its return, and the mutual ohms are the drop on another phase for an ampere on this one.
    """

    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    r_ohm: float | None = None
    x_ohm: float | None = None
    r_std_ohm: float | None = None
    x_std_ohm: float | None = None
    certain: bool = False
    r_mutual_ohm: float | None = None
    x_mutual_ohm: float | None = None


class Model(Struct, frozen=True, kw_only=True):
    """The best guess in full; `status`, `certain` and `warnings` say how far to trust it."""

    schema: int = 1
    grid: str
    time: str | None
    status: Status
    method: str
    snapshots: int
    root: str
    buses: tuple[Bus, ...] = ()
    lines: tuple[Line, ...] = ()
    warnings: tuple[str, ...] = ()
    diagnostics: dict[str, float] = {}
    proposer: Proposer | None = None
    """Whose proposal the topology was refined from. None with no fit, and for a named method's own answer."""

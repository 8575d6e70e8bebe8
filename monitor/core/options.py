"""What a user may say about a grid, on the command line and in the configuration alike."""

from dataclasses import dataclass, field
from typing import Literal

from monitor.core.reading import Phase

Method = Literal["auto", "wiener", "least-squares", "spectral", "row-wise", "iterative", "kron", "grouping"]
ROW_OPTIONS = ("root", "method", "phases", "nominal_v")
"""The options that decide what a snapshot's values mean. Under others, what was learned cannot be carried on."""


@dataclass(frozen=True)
class KnownLine:
    """A line that the utility trusts. A `switch` is closed or open as the data say; an absent value is estimated."""

    from_bus: str
    to_bus: str
    r_ohm: float | None = None
    x_ohm: float | None = None
    state: Literal["closed", "open", "switch"] = "closed"


@dataclass(frozen=True)
class MeterRecord:
    """What the utility's records say of a meter. Its phase and its transformer may be wrong."""

    bus: str
    phase: Phase | None = None
    transformer: str | None = None
    label: str | None = None
    latitude: float | None = None
    longitude: float | None = None


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Variants of the named methods. `auto` has none."""

    filter: Literal["well-conditioned", "plain"] = "well-conditioned"
    """`wiener`: which of the two filters."""
    rank: int | None = None
    """`wiener`: L, the directions that the well-conditioned filter keeps. By default the spectrum tells."""
    shunts: bool = False
    """`least-squares`: whether each bus may have an admittance to ground."""
    non_negative: bool = False
    """`least-squares`: whether every line's conductance is held at or above zero, and its susceptance below."""
    solver: Literal["lp", "omp", "ols"] = "lp"
    """`row-wise`, `iterative`: a linear program, orthogonal matching pursuit or orthogonal least squares."""
    sign_constraint: bool = True
    """`row-wise`, `iterative`: whether reactances are held positive, except those known to be negative."""
    noise: float | None = None
    """`row-wise`, `iterative`: the readings' relative error, for the constraints and the acceptance test."""
    moments: Literal["joint", "pairwise"] = "joint"
    """`grouping`: one regression on all currents, or the paper's moments of each pair."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to learn and watch one grid."""

    root: str | None = None
    """The bus at the supply. By default it is found from the power balance, or taken to be unmetered."""
    method: Method = "auto"
    phases: Literal[1, 3] = 1
    """3 says that meters which name no phase are spread over three; from the data alone that can look like cables."""
    known: tuple[KnownLine, ...] = ()
    nominal_v: float | None = None
    """The voltage of a grid whose readings are angles and power alone."""
    false_alerts_per_year: float = 0.01
    """The sensitivity: the more are allowed, the smaller the changes that are told."""
    capacitors: tuple[str, ...] = ()
    regulators: tuple[str, ...] = ()
    """The buses that have a switched capacitor or an in-line regulator, whose steps are no change."""
    tuning: Tuning = field(default_factory=Tuning)
    meters: tuple[MeterRecord, ...] = ()

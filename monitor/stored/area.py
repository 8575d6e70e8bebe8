"""Stored format 2: an area of many transformers. Times that end in `_s` count from 1970."""

from msgspec import Struct
from scipy.sparse import csr_array

from monitor.core.arrays import Array
from monitor.core.model import Model
from monitor.stored.meters import Readings, TimeBase

Place = tuple[str, str | None]
"""A transformer and a phase."""


class Division(Struct, kw_only=True):
    """For each channel its transformer among the `names`, its phase, its group and its nearest neighbour."""

    transformer: Array
    names: tuple[str, ...]
    transformer_evidence: Array
    phase: Array
    phase_evidence: Array
    group: Array
    neighbour: Array
    correlation: Array


class Predictor(Struct, kw_only=True):
    """Of each voltage's step: from the supply and the trunk, from its transformer's currents, from its neighbours."""

    weights: Array
    loadings: Array
    ohms: csr_array
    ohms_variance: csr_array
    current_variance: Array
    neighbours: Array
    covariance: Array


class Screen(Struct, kw_only=True):
    """The division that the predictor was learned on, the cumulative sums, and the latest steps."""

    predictor: Predictor
    group: Array
    transformer: Array
    phase: Array
    phase_loadings: Array
    group_std: Array
    gross_sigma: Array
    memory: float
    sums: Array
    runs: Array
    filtered: Array
    latest: Array
    steps: list[Array]
    signals: list[Array]


class LearnedArea(Struct, kw_only=True):
    time_base: TimeBase
    usual_v: Array
    division: Division
    screen: Screen
    end_s: float
    three_phase: bool
    notes: tuple[str, ...]


class Change(Struct, kw_only=True):
    """An open incident, with where each meter that it names was and is."""

    incident: str
    onset_s: float
    transformers: list[str]
    places: dict[str, tuple[Place, Place]]
    chi_square: float
    news_s: float


class Detector(Struct, kw_only=True):
    learned: LearnedArea
    open: list[Change]
    since_s: dict[str, float]
    changed_s: dict[str, float]
    """From when the readings of a meter count, and those of a transformer."""
    stale: list[str]
    unsettled: list[str]
    """The transformers that are still to be refitted, and those of them that are not tested until then."""


class AreaJob(Struct, kw_only=True):
    """A reconstruction from the readings up to a time."""

    due_ns: int
    until_ns: int
    options: str
    model: Model
    since_s: dict[str, float]
    changed_s: dict[str, float]
    refitted: list[str] | None


class Area(Struct, kw_only=True):
    readings: list[Readings]
    waiting: Readings | None
    cells: int
    detector: Detector | None
    refit_ns: int
    whole_ns: int
    learned_s: float
    period_s: float
    renamed: bool
    lacks_power: bool
    without: tuple[str, ...]
    runs: dict[str, tuple[int, int]]
    """The buses without supply; and for those that now read otherwise, how often and since when."""

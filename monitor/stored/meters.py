"""Stored format 2: a grid of smart meters that is watched by its readings. Times that end in `_s` count from 1970."""

from msgspec import Struct

from monitor.core.arrays import Array
from monitor.core.reading import Channel
from monitor.stored.measurements import Measurements


class Readings(Struct):
    """For each snapshot and channel: volts, watts and vars, and how far the stamps of voltage and power are off."""

    channels: tuple[Channel, ...]
    times_ns: Array
    values: Array
    offsets_s: Array | None


class TimeBase(Struct):
    """The common intervals; for each channel the periods and shifts of its voltage and power, its drift, and how far
    into a period it stamps."""

    period_s: float
    origin_s: float
    periods_s: Array
    shifts_s: Array
    drifts: Array
    fractions: Array


class RadialNetwork(Struct, kw_only=True):
    """For each line the buses behind it, and its ohms as they predict and as they are stated; each meter's gain."""

    measurements: Measurements
    behind: Array
    ohms: Array
    stated: Array
    std: Array
    certain: Array
    gains: Array


class Residuals(Struct):
    """Of `count` quiet rows: their means, their currents' mean squares, and their residuals' covariances."""

    means: Array
    mean_squares: Array
    level_covariance: Array
    step_covariance: Array
    count: int


class Baseline(Struct):
    """What the score tests gave on the quiet rows."""

    size: Array
    information: Array
    inflation: Array
    voltage_inflation: Array


class Bypass(Struct):
    """Load that a meter does not report: how much, when it was last seen, and what of it the means hold."""

    amperes: float
    seen_s: float
    offset_a: float


class TimeBaseCheck(Struct):
    """Of meters that are taken for synchronous: their latest readings, and the snapshots since and between checks."""

    readings: list[Readings]
    waiting: Readings | None
    count: int
    interval: int


class Monitor(Struct, kw_only=True):
    readings: list[Readings]
    waiting: Readings | None
    cells: int
    """The readings since the last change, oldest first, and how many of them are kept."""
    network: RadialNetwork
    time_base: TimeBase
    halvings: int
    factors: int
    learned_s: float
    """The last reconstruction: the frequencies and the loads' common factors that it left out, and its span."""
    refit_ns: int
    known: int
    residuals: Residuals
    baseline: Baseline
    block: int
    rows: Array
    end_s: float
    """The latest rows, each the mean of `block` intervals, and where the last one ends."""
    onset_s: float | None
    next_try_s: float
    changed_s: float | None
    rebase_s: float
    """A change that is suspected, and one that was located: each with the time of what is next done about it."""
    set_aside: dict[str, float]
    bypassed: dict[str, Bypass]
    without: tuple[str, ...]
    runs: dict[str, tuple[int, int]]
    """The buses without supply; and for those that now read otherwise, how often and since when."""

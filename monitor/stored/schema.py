"""Stored format 2: what a checkpoint holds of one grid, in terms that do not depend on how the engine is built.

A file has the names of fields, and no name of a class. A field that is added needs a default, and none may be renamed
or change its meaning without a new format. A row has a column for each meter's voltage, then for each one's current.
"""

from typing import Literal

from msgspec import Struct, field

from monitor.core.arrays import Array
from monitor.core.event import Ends, Event, Kind
from monitor.core.model import Line, Model, Status
from monitor.core.reading import Channel, Reading
from monitor.stored.area import Area, AreaJob
from monitor.stored.measurements import Measurements as Measurements
from monitor.stored.meters import Monitor, TimeBaseCheck

Pair = frozenset[str]
"""A line, by its two buses."""


class Moments(Struct):
    """Sums over `count` rows with the mean voltage taken out and appended: of `xᴴx`, of the same for the steps between
    rows, and of the imputed values' covariances."""

    count: int
    gram: Array
    step_gram: Array
    imputation_cov: Array


class CarriedMoments(Struct):
    """Those from before a meter joined or left."""

    measurements: Measurements
    moments: Moments


class Gaussian(Struct, kw_only=True):
    """Estimated parameters, and the AR(1) noise of each column."""

    measurements: Measurements
    has_unmetered_load: bool
    mean: Array
    information: Array
    variance: Array
    rho: float
    mask: Array | None = None


class Regression(Gaussian, kw_only=True):
    """Of the voltage differences and the root's current, on the load currents and the mean voltage."""

    prior: Array


class Network(Gaussian, kw_only=True):
    """The parameters are each column's gain, the charging, any unmetered load's shares, and each line's ohms."""

    names: tuple[str, ...]
    lines: list[Ends]
    closed: Array
    certain: Array
    prior_std: Array
    charging_shares: Array
    max_std_ohm: float
    ratio: float
    approximation: float
    equivalent: bool = False
    without_supply: tuple[str, ...] = ()
    earlier_topologies: tuple[frozenset[Pair], ...] = ()
    switches: frozenset[Pair] = frozenset()


class Statistics(Struct):
    """Of each column: its last value and the snapshots since, its usual size, and the squares of its spread and of its
    steps. Of each meter: its least and last current, the snapshots it has missed, and whether it showed no supply."""

    last: Array
    age: Array
    usual: Array
    spread: Array
    step: Array
    least_a: Array
    last_a: Array
    missed: Array
    off: Array


class NoiseLevel(Struct):
    """The mean and the variance of the logarithm of chi-square per degree of freedom, and the snapshots behind them."""

    level: float
    scatter: float
    weight: float


class Learned(Struct, kw_only=True):
    measurements: Measurements
    network: Network | None
    regression: Regression | None
    """Where no topology fits, or beside one that has uncertain lines."""
    blocks: list[Moments]
    window: float
    """The moments since the last change, oldest first, and how many snapshots they are to span."""
    carried: CarriedMoments | None = None
    remapped: Moments | None = None
    count_before_change: int = 0
    block: int = 1
    """Rows that are averaged into one."""
    statistics: Statistics
    noise_level: NoiseLevel
    settings: Array
    """Of the capacitors, the regulators, and all resistances and reactances together."""


class OpenIncident(Struct):
    event: Event
    waits_for: Literal["location", "fit", "device", "clock", "readings", "rest", "repair"]


class Drift(Struct):
    """A line that is followed: as it was, as it last moved and at which count of snapshots, and as it was reported."""

    baseline: Line
    last_moved: Line
    moved_at: int
    onset_ns: int
    incident: str | None = None
    reported: Line | None = None


class Incidents(Struct, kw_only=True):
    open: list[OpenIncident] = []
    onsets: dict[str, int] = {}
    """How many incidents began at each of the latest times, which numbers their ids."""
    announced: Status = "learning"
    operated: set[Pair] = set()
    without_supply: tuple[str, ...] = ()
    drifts: list[Drift] = []
    baselines: list[Line] = []
    """Of lines that have drifted too little to be reported."""
    learned_snapshots: int = 0
    last_ns: list[int] = []
    missed: list[int] = []
    last_gap: list[int] = []
    """For each channel: when it last reported, the snapshots since, and those that it missed before."""


class Snapshot(Struct):
    """`values` has a row for each of the grid's first so many `channels`."""

    time_ns: int
    values: Array
    hours_off: tuple[tuple[str, int], ...] = ()
    offsets_s: Array | None = None


class Sample(Struct, array_like=True):
    """A row as it was read, with priors and their variances in its gaps."""

    row: Array
    variance: Array
    gaps: Array


class Imputation(Struct, array_like=True):
    columns: Array
    covariance: Array


class Imputed(Struct):
    """A row with its gaps imputed; then with all its uncertain values so; and its whitened residual."""

    row: Array
    fitted: Array
    chi_square: float
    dof: float
    residual: Array
    imputation: Imputation | None = None


class Tested(Struct):
    time_ns: int
    sample: Sample
    imputed: Imputed
    bad: tuple[int, ...]
    fits: bool


class Outcome(Struct):
    model: Model
    moments: Moments
    regression: Regression | None
    fitted: Network | None
    predicts: bool
    remapped: Moments | None


class Job(Struct, kw_only=True):
    """A reconstruction, from `moments` or from the backlog's first `covers` snapshots, that is not in effect yet."""

    due_ns: int
    covers: int
    measurements: Measurements
    moments: Moments | None
    options: str
    model: Model
    previous: Network | None
    check_stationarity: bool
    carried: CarriedMoments | None
    delivered: bool = False
    outcome: Outcome | None = None


class MeterJob(Struct, kw_only=True):
    """A reconstruction from the backlog's first `covers` snapshots or, with none, from the readings up to a time."""

    due_ns: int
    covers: int
    until_ns: int
    options: str
    model: Model
    check_stationarity: bool


class Pending(Struct, kw_only=True):
    """Work in progress, with which a restart gives exactly the events of an unbroken run.

    It holds nothing that was learned or reported. A release whose detector differs may ignore any of it, and then
    loses the latest few snapshots and repeats a reconstruction.
    """

    job: Job | None = None
    time_base_check: TimeBaseCheck | None = None
    meter_job: MeterJob | None = None
    """With both, the first is run if the second finds the readings to be as in a laboratory."""
    area_job: AreaJob | None = None
    refit_at: int = 0
    wanted: int = 1
    refusals: int = 0
    unmodelled_a: float = 0
    rows: list[Array] = []
    imputations: list[Imputation | None] = []
    last_row: Array | None = None
    """What the moments lack, and the row before it."""
    batch: list[Imputed] = []
    """What the parameters lack."""
    innovations: list[Array] = []
    runs: dict[Pair, list[float]] = {}
    drifting_lines: list[int] = []
    held: list[Tested] = []
    recent: list[Tested] = []
    supply_changed: list[Tested] = []
    since: list[Tested] = []
    correctable: Network | None = None
    recovering: dict[str, tuple[int, Array | None]] = {}
    sums: Array | None = None
    information: Array | None = None
    unscored: int = 0
    bad_runs: dict[int, int] = {}
    last_bad: tuple[int, ...] = ()
    deenergized: frozenset[int] = frozenset()
    boundary_unsure: bool = False
    since_step: int = 0
    next_test: float = 0
    retest_glr: float = 0
    first_ns: int = 0
    consecutive_fits: int = 0
    fit_ratio: float = 1
    count: int = 0
    tried: int = 0
    tried_ns: int = 0
    pause_ns: int = 0


class Grid(Struct, kw_only=True):
    options: str
    """As JSON."""
    model: Model
    snapshots: int
    time_ns: int
    channels: tuple[Channel, ...] = ()
    backlog: list[Snapshot] = []
    backlog_carried: CarriedMoments | None = None
    """What waits for a reconstruction from scratch."""
    learned: Learned | None = None
    monitor: Monitor | None = None
    """One or the other, from the first model on."""
    area: Area | None = None
    """In place of all three, for a grid of many transformers."""
    incidents: Incidents = field(default_factory=Incidents)
    pending: Pending = field(default_factory=Pending)


class Cadence(Struct):
    """Of shape (channels, fields): the tick at which each came last, its period in ticks, and the shortest and the
    number of its steps since that was reviewed. `tick` is the latest that had a reading."""

    last: Array
    stride: Array
    shortest: Array
    steps: Array
    tick: int


class Timeline(Struct):
    """The last `closed` tick and its time, the newest that most buses have reached, and those that are open."""

    period_ns: float
    wait: int
    closed: int
    anchor_ns: int
    clock: int
    stalled: int
    expected: set[Channel]
    newest: dict[Channel, int]
    slots: dict[int, list[Reading]]
    offsets_ns: dict[Channel, int]
    """How far from its tick each channel's stamps usually lie, in the order of the cadence's rows."""
    cadence: Cadence


class EnergyInterval(Struct, array_like=True):
    """A field's period; the mean, jitter and count of its regular steps; its latest odd step and their streak."""

    period_ns: float
    mean_ns: float
    jitter_ns: float
    count: int
    odd_ns: float
    streak: int


class EnergySeries(Struct, array_like=True):
    """One energy field of one channel: its latest reading, its highest power, and the power of a jump just before."""

    cumulative: bool
    one_way: bool
    interval: EnergyInterval
    last_ns: int
    last_wh: float
    peak_w: float
    doubted_w: float


class Alignment(Struct, kw_only=True):
    """How readings are gathered into snapshots, and those that wait. Ticks are counted in periods."""

    period_s: float | None
    channels: tuple[Channel, ...]
    known: set[Channel]
    accepted: int
    missing: int
    last_seen: dict[str, int]
    last_snapshot_ns: int
    stamps_to_hold: int
    held: list[tuple[int, list[Reading]]]
    """For each channel that is off the timeline: the tick at which it left, and its readings."""
    timeline: Timeline | None
    apart: set[Channel] = set()
    """The channels that send the fields of one snapshot in several readings."""
    energies: dict[tuple[Channel, str], EnergySeries] = {}


class Clocks(Struct):
    """For each channel in local time its last stamp and shortest step; and for each bus, how many hours it is off."""

    seen: dict[Channel, tuple[int, int]] = {}
    last_ns: int = 0
    hours: dict[str, int] = {}
    heard: dict[str, int] = {}
    streaks: dict[str, tuple[int, int]] = {}
    reviewed_ns: int = 0


class Habit(Struct, array_like=True):
    """How one channel delivers: its newest stamp, the span of its latest delivery, and its recent delays."""

    newest_ns: int
    start_ns: int
    end_ns: int
    move: int
    run: int
    delays_ns: list[int] = field(default_factory=lambda: [0])
    overtaken: int = 0
    allowed_ns: int = 0
    steps: int = 0
    silent: bool = False


class Watermark(Struct, kw_only=True):
    """The channels' habits, and the newest stamp that most have reached. `move` and `run` tell deliveries apart."""

    habits: dict[Channel, Habit] = {}
    seen_once: dict[Channel, Habit] = {}
    energy_habits: dict[Channel, Habit] = {}
    clock_ns: int = -1
    move: int = 0
    run: int = 0
    bus: str = ""
    started: bool = False
    batched: bool = False
    batch_ns: int = 0
    batch_end_ns: int = 0
    longest_ns: int = 0
    period_ns: float = 0


class ClockJumps(Struct):
    """The latest jump of all clocks, and the stamps since that speak for or against a return."""

    before_ns: int = 0
    after_ns: int = 0
    returned: dict[Channel, list[int]] = {}
    filling: set[Channel] = set()


class Missed(Struct):
    """Readings that came after their snapshots had closed, and that no refit has used yet."""

    count: int = 0
    oldest_ns: int = 0
    since_ns: int = 0


class Deliveries(Struct, kw_only=True):
    """How late readings come; the latest snapshot's time; and up to which stamp the archive has been aligned."""

    watermark: Watermark
    jumps: ClockJumps = field(default_factory=ClockJumps)
    missed: Missed = field(default_factory=Missed)
    closed_ns: int
    released_ns: int | None
    taken: int
    accepted: int


Cause = Literal["late", "asked", "settings", "preview"]


class Refit(Struct, kw_only=True):
    """A replay of the archive as it was at a `position` in the journal, whose tracker is to take over."""

    cause: Cause
    position: int
    after_ns: int
    until_ns: int
    alerts_from_ns: int
    """An incident that it finds, and that was never reported, is an alert if its onset is no earlier."""
    due_snapshots: int
    since: list[Snapshot] = []
    """How many snapshots the old tracker may have meanwhile, and those that it has had."""


class Refits(Struct, kw_only=True):
    pending: Refit | None = None
    wanted: Cause | None = None
    after: tuple[int, int] | None = None
    """For one that is due: how many of the waiting snapshots come before it, and the last one's time."""
    learn_from_ns: int = 0
    live_from_ns: int = 0
    """Older readings are not learned from; and changes in older ones are history, and no alerts."""
    imported: int = 0


class Past(Struct):
    """Incidents that a refit found in the readings after a time and that were never reported, with their models."""

    after_ns: int
    events: list[Event]
    models: list[Model]


class Counters(Struct, kw_only=True):
    recent: list[Event] = []
    incidents: dict[Kind, int] = {}
    changes: int = 0
    last_change_s: float | None = None
    counted_incidents: set[str] = set()
    counted_changes: set[str] = set()
    """The ids of the open incidents that are in those counts."""
    messages: int = 0
    snapshots_left_out: int = 0
    """Those that were read and that the tracker does not count, since a refit took fewer."""
    rejected: dict[str, int] = {}
    reconstructions: int = 0
    reconstruction_s: float = 0


class Checkpoint(Struct, kw_only=True):
    position: int
    """In the journal, of the last message that went into it."""
    settings: str
    """The period, the allowed lateness, the time zone and the sources, as canonical JSON."""
    grid: bytes
    """A `Grid`, encoded by itself so that one which is swapped out need not be decoded."""
    alignment: Alignment
    clocks: Clocks
    deliveries: Deliveries | None = None
    refits: Refits = field(default_factory=Refits)
    channels: tuple[Channel, ...] | None = None
    """In the order in which the grid knows them, if not in the alignment's."""
    waiting: list[Snapshot] = []
    """Snapshots that the grid has not had yet."""
    past: list[Past] = []
    unrecorded: list[tuple[Event | None, Model | None]] = []
    """What the history had yet to take: the one, and then the other in order."""
    counters: Counters = field(default_factory=Counters)

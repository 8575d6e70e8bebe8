"""When to reconstruct, on which rows, and when the result takes effect."""

from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Array, Mask
from monitor.core.clock import SECOND_NS, WEEK_S
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.core.thresholds import MAX_ALTERNATIONS, RETRY_GROWTH
from monitor.engine.meters.readings import after_long_gap
from monitor.estimation.moments import WINDOW_BLOCKS, Moments
from monitor.estimation.regression import min_rows
from monitor.estimation.window import CarriedMoments, Window
from monitor.measurement.channels import UnusableError
from monitor.measurement.inference import infer_measurement_model
from monitor.measurement.model import MeasurementModel
from monitor.measurement.quantities import powers
from monitor.measurement.timing.history import History
from monitor.measurement.timing.rows import metering_of
from monitor.measurement.timing.timebase import TimeBase
from monitor.topology.reconstruction import min_snapshots

FIRST_ATTEMPT_SNAPSHOTS = 8
"""After these every device has been heard, and a grid that is all on record can be learned."""
LOAD_VARIATION_S = 30
"""However many frames they come in, loads need this long to vary."""
METER_REFIT_S = 5 * WEEK_S
"""The longest between two reconstructions from smart meters."""
MAX_BACKLOG_FRAMES = 2000
"""But no more than these are waited for, which bounds the memory."""


@dataclass
class Backlog:
    """Snapshots that collect for a reconstruction from scratch."""

    snapshots: list[Snapshot] = field(default_factory=list)
    wanted: int = FIRST_ATTEMPT_SNAPSHOTS
    """How many there must be for the next attempt."""
    refusals: int = 0
    """How often they were found to span a change."""
    carried: CarriedMoments | None = None
    """What was learned before these snapshots, if only the meters have changed since."""

    @property
    def lacking(self) -> int:
        return self.wanted - len(self.snapshots)

    @property
    def check_stationarity(self) -> bool:
        """After some refusals the grid is taken to be that unsteady."""
        return self.refusals < MAX_ALTERNATIONS

    def add(self, snapshot: Snapshot) -> None:
        self.snapshots.append(snapshot)

    def turn_back(self, time_ns: int) -> None:
        """Drop those that were stamped at this time or later."""
        self.snapshots = [snapshot for snapshot in self.snapshots if snapshot.time_ns < time_ns]

    def attempt(self, options: Options, *, early: bool, last: bool) -> tuple[MeasurementModel, Array | None]:
        """The measurement model, and the rows if they are enough: if `early` or `last`, any that may do."""
        try:
            metering = infer_measurement_model(self.snapshots, options)
        except UnusableError:
            self._start_again()
            raise
        count, usual, least = len(self.snapshots), first_model_snapshots(metering), min_snapshots(metering, options)
        early = early and least <= FIRST_ATTEMPT_SNAPSHOTS
        self.wanted = min(usual, int(RETRY_GROWTH * count) + 1) if early else usual
        return metering, self.rows(metering, count) if count >= (least if early or last else usual) else None

    def attempt_on_readings(self, options: Options, *, last: bool) -> tuple[MeasurementModel, History | None, bool]:
        """The same for smart meters: their readings if those are enough, and whether they may be synchronous."""
        if not last:
            del self.snapshots[: after_long_gap(np.array([snapshot.time_ns for snapshot in self.snapshots]))]
        history = History.of(self.snapshots)
        time_base = TimeBase.as_stamped(history)
        try:
            metering = metering_of(history, time_base.intervals(history), len(history), options)
        except UnusableError:
            self._start_again()
            raise
        stride = snapshots_per_row(history, time_base)
        self.wanted = stride * first_model_snapshots(metering)
        enough = len(history) >= (stride * min_rows(metering) if last else self.wanted)
        return metering, history if enough else None, time_base.synchronous and stride == 1

    def rows(self, metering: MeasurementModel, count: int) -> Array:
        rows = np.array([metering.row(snapshot.values) for snapshot in self.snapshots[:count]])
        voltages = rows[:, : metering.meters]
        voltages[abs(voltages) < metering.deenergized_v] = np.nan
        return rows

    def refuse(self, count: int, *, unsteady: bool = True) -> None:
        """The first `count` span a change, or else show nothing: drop their older half."""
        self.refusals += unsteady
        del self.snapshots[: count // 2]

    def _start_again(self) -> None:
        self.snapshots, self.wanted = self.snapshots[-FIRST_ATTEMPT_SNAPSHOTS:], 8 * FIRST_ATTEMPT_SNAPSHOTS


def first_model_snapshots(metering: MeasurementModel) -> int:
    """Enough that each half of them gives a regression, to check on the other."""
    return max(3 * min_rows(metering), min(int(LOAD_VARIATION_S / metering.period_s), MAX_BACKLOG_FRAMES))


def snapshots_per_row(history: History, time_base: TimeBase) -> int:
    """More than one where voltage and power come at different periods."""
    span_s = float(history.times_ns[-1] - history.times_ns[0]) / SECOND_NS
    return max(round((len(history) - 1) * time_base.period_s / (span_s or 1)), 1)


def refit_interval(window: Window, *, identified: bool) -> int:
    """Snapshots until the next refit: at least one for each block of a window that slides, and one a week for PMUs."""
    count, usual = window.count, first_model_snapshots(window.metering)
    if window.length == float("inf"):
        return count
    longest = min(
        window.length / WINDOW_BLOCKS,
        max((METER_REFIT_S if window.metering.interval_power else WEEK_S) / window.metering.period_s, usual),
    )
    return int(min(max(count * (1 if identified else RETRY_GROWTH - 1), min(count, usual)), longest))


def refit_moments(window: Window, options: Options) -> Moments | None:
    """The window's moments, if they are enough for a refit."""
    wanted = min(window.count_before_change, first_model_snapshots(window.metering) // 3)
    return window.moments() if window.count >= max(min_snapshots(window.metering, options), wanted) else None


def joined_amperes(metering: MeasurementModel, snapshot: Snapshot) -> float | None:
    """What the channels that the measurement model lacks draw in this snapshot; None if none of them reports."""
    count = len(snapshot.channels)
    if count > metering.channels or len(metering.absent):
        new = snapshot.values[np.r_[metering.absent[metering.absent < count], metering.channels : count]]
        if np.isfinite(new).any():
            return float(np.hypot(*np.nan_to_num(powers(new))).sum() / metering.volts)
    return None


def any_left(metering: MeasurementModel, removed: Mask) -> bool:
    """Whether the measurement model uses one of the `removed` channels."""
    gone = removed[: metering.channels].nonzero()[0]
    return bool(len(gone) and not np.isin(gone, metering.absent).all())

"""The latest rows of a grid of smart meters, held against the quiet rows before them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from monitor.core.arrays import Real
from monitor.core.clock import DAY_S, WEEK_S, YEAR_S, nanoseconds
from monitor.core.thresholds import GROSS_MISFIT_RATIO, STRONG_SIGMA
from monitor.detection.meters.hypotheses import Hypotheses
from monitor.detection.meters.levels import LASTING_S, LevelTest, Shift
from monitor.detection.meters.residuals import ROWS_PER_RESIDUAL, ResidualModel
from monitor.detection.meters.screening import MATERIAL_FRACTION, WINDOWS, Baseline, Scores, Screen, Suspicion
from monitor.measurement.timing.history import History
from monitor.measurement.timing.rows import rows_of
from monitor.measurement.timing.timebase import TimeBase
from monitor.topology.radial.data import MeterData
from monitor.topology.radial.estimate import RadialEstimate

Source = Callable[[int], History]
"""Gives the readings from a time on."""

BLOCK_RANGE_S = (10, 1800)
"""Rows are averaged to at least the one, which outlasts the delays within a meter, and to at most the other."""
BASELINE_S = 2 * WEEK_S
"""The quiet rows are the latest of this span, so that their noise is that of the season."""
TEST_S = 7200
MAX_UNTESTED_ROWS = 12
"""Tests are made this often, or after so many rows."""
MAX_WAIT_S = 7200
"""For the readings of a meter whose clock is behind. Later ones are imputed."""
MARGIN_RATIO = 1.5
"""Of the evidence that an alert needs to what independent normal noise would, since steps share rows."""


def alert_chi_square(false_alerts_per_year: float, changes: int) -> float:
    """For the best of so many changes, in every window of every test."""
    tests = YEAR_S / TEST_S * len(WINDOWS) * changes
    return MARGIN_RATIO * NormalDist().inv_cdf(min(false_alerts_per_year / tests, 0.01) / 2) ** 2


class Split(NamedTuple):
    rows: int
    """About how many came before a change."""
    faulty: bool = False
    """Whether the later ones may have a meter that reads wrongly."""


@dataclass(eq=False)
class Watch:
    model: ResidualModel
    time_base: TimeBase
    block: int
    """Intervals that are averaged into a row."""
    baseline: Baseline
    rows: Real
    end_s: float
    """The latest rows, and where the last one ends."""
    _scores: Scores | None = field(default=None, init=False)

    @classmethod
    def of(cls, data: MeterData, estimate: RadialEstimate, halvings: int) -> tuple["Watch", Real]:
        """After a reconstruction, on its latest rows. Gives all of its rows too."""
        completed, time_base, meters = data.aligned.completed, data.aligned.time_base, data.metering.meters
        least, most = (block_s / time_base.period_s for block_s in BLOCK_RANGE_S)
        count, needed = len(completed.rows), (ROWS_PER_RESIDUAL + 1) * (meters + 3)
        block = int(max(min(2**halvings, most + 0.01, count / needed), min(least, count / WINDOWS[3]), 1))
        fine, unsure = completed.rows + completed.means, completed.unsure / count
        rows = _blocks(fine[count % block :], block)
        quiet = rows[-max(int(BASELINE_S / time_base.period_s / block), 2 * needed) :]
        before = ResidualModel.of(estimate, fine, unsure) if block > 1 and len(quiet) < needed else None
        model = ResidualModel.of(estimate, quiet, unsure / block, before)
        return cls(
            model, time_base, block, _baseline(model, quiet), rows[-WINDOWS[-1] - 1 :], float(data.aligned.ends_s[-1])
        ), rows

    def on(self, history: History, excluded: Collection[str]) -> "Watch":
        """With its quiet rows read as new ones will be, which a reconstruction has imputed better."""
        count = max(self.model.count, len(self.rows))
        rows, unsure = self.read_quiet(history.since, self.end_s, count, excluded)
        return replace(
            self.rebased(self.model.estimate, rows[-self.model.count :], unsure), rows=rows[-len(self.rows) :]
        )

    @property
    def row_s(self) -> float:
        return self.block * self.time_base.period_s

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.model)

    @cached_property
    def levels(self) -> LevelTest:
        return LevelTest(self.model, int(np.clip(LASTING_S / self.row_s, WINDOWS[0], WINDOWS[-1])))

    @cached_property
    def test_s(self) -> float:
        """The data time between two tests."""
        return self.row_s * int(np.clip(TEST_S / self.row_s, 1, MAX_UNTESTED_ROWS))

    @cached_property
    def wait_s(self) -> float:
        """How long after a row's end its last reading is stamped."""
        shifts_s = self.time_base.shifts_s + self.time_base.drifts * (self.end_s - self.time_base.origin_s)
        between = (self.time_base.fractions > 0) | (shifts_s != 0)
        return min(float((between * 2 * self.time_base.periods_s - shifts_s).max()), MAX_WAIT_S + self.row_s)

    @property
    def due_ns(self) -> int:
        return nanoseconds(self.end_s + self.test_s + self.wait_s - self.time_base.period_s / 20)

    @property
    def fit_ratio(self) -> float:
        """The latest steps' median squared error over the quiet rows'."""
        latest = self.scores.chi_square[-WINDOWS[1] :]
        return float(np.median(latest)) / len(self.model.step_whitening) if len(latest) else 1

    @property
    def scores(self) -> Scores:
        if self._scores is None:
            self._scores = self.screen.scores(np.diff(self.rows, axis=0))
        return self._scores

    def read(self, since: Source, end_s: float, count: int, excluded: Collection[str]) -> tuple[Real, Real]:
        """So many rows up to a time, without these buses' readings, and the covariance of one row's imputed values."""
        return self._completed(*self._intervals(since, end_s, count, excluded))

    def read_quiet(self, since: Source, end_s: float, count: int, excluded: Collection[str]) -> tuple[Real, Real]:
        """The same without the rows in which no voltage was read, since those would make the noise seem less."""
        rows, missing = self._intervals(since, end_s, count, excluded)
        heard = _blocks(missing[:, : self.model.metering.meters], self.block).min(axis=1) < 1
        kept = np.repeat(heard | (heard.sum() < WINDOWS[0]), self.block)
        return self._completed(rows[kept], missing[kept])

    def _intervals(self, since: Source, end_s: float, count: int, excluded: Collection[str]) -> tuple[Real, Real]:
        metering, after_s, half_s = self.model.metering, end_s - count * self.row_s, self.time_base.period_s / 2
        history = since(nanoseconds(after_s - self.time_base.reach_s))
        rows, missing = rows_of(metering, self.time_base.intervals(history, after_s + half_s, end_s + half_s))
        for columns in (metering.columns_of(bus) for bus in excluded if bus in metering.buses):
            rows[:, columns], missing[:, columns] = self.model.means[columns], 1
        return rows, missing

    def _completed(self, rows: Real, missing: Real) -> tuple[Real, Real]:
        rows, unsure = self.model.completed(rows, missing)
        return _blocks(rows, self.block), unsure / self.block

    def advance(self, since: Source, now_s: float, excluded: Collection[str]) -> None:
        """Take the rows that are complete by now. A long silence of the whole grid is skipped."""
        count = max(int((now_s - self.wait_s - self.end_s) / self.row_s + 0.1), 1)
        self.end_s += count * self.row_s
        rows = self.read(since, self.end_s, min(count, WINDOWS[-1]), excluded)[0]
        scores = self.scores.followed_by(self.screen.scores(np.diff(np.r_[self.rows[-1:], rows], axis=0)))
        self.rows, self._scores = np.r_[self.rows, rows][-WINDOWS[-1] - 1 :], scores.rows(slice(-WINDOWS[-1], None))

    def suspicion(self, least: float) -> Suspicion | None:
        return self.screen.suspicion(self.scores, self.baseline, least) if len(self.rows) > 2 else None

    def shift(self, least: float) -> Shift | None:
        return self.levels.shift(self.rows[-self.levels.rows :], least) if self._knows_levels else None

    def shows_joint(self, least: float) -> bool:
        metering, leaves = self.model.metering, self.model.estimate.tree.behind[:, : self.model.estimate.tree.leaves]
        least_ohm = np.maximum(self.screen.material[: len(std := self._line_std)], STRONG_SIGMA * std)
        material = (leaves @ least_ohm[: leaves.shape[1]])[metering.meter_bus]
        return self._knows_levels and self.levels.joint(self.rows, material, least / MARGIN_RATIO)

    @property
    def knows_the_grid(self) -> bool:
        """A few days that show no line for certain are nothing to hold the next ones against."""
        return bool(self.model.estimate.certain.any()) or self.knows_a_week

    @property
    def knows_a_week(self) -> bool:
        """Then every home that is lived in has had loads of all its kinds."""
        return self.model.count * self.row_s >= WEEK_S

    @property
    def _knows_levels(self) -> bool:
        """It takes a day to know the usual ones."""
        known_s = self.model.count * self.row_s
        return len(self.rows) >= self.levels.rows and known_s >= min(DAY_S, WINDOWS[-1] * self.row_s)

    def steps_since(self, onset_s: float) -> Real:
        """Between the rows that begin after this time."""
        return np.diff(self.rows[max(len(self.rows) - round((self.end_s - onset_s) / self.row_s), 0) :], axis=0)

    def hypotheses(self, since: Source, steps: Real) -> Hypotheses:
        """About these latest steps."""
        intervals, missing = self._intervals(since, self.end_s, len(steps) + 1, ())
        unread, timing = _blocks(missing**2, self.block) / self.block, self._timing_variance(intervals)
        return Hypotheses(self.screen, steps, unread[1:] + unread[:-1], timing, self._line_std, self.time_base)

    def _timing_variance(self, intervals: Real) -> Real:
        """For each step between the rows that these intervals make.

        Where a meter is interpolated, a change near the edge of a row is partly put into the other row. That noise
        grows with the change, and the quiet rows have only its usual size.
        """
        metering = self.model.metering
        parts = np.minimum(abs(metering.voltage_map) @ self.time_base.between[: metering.channels], 1 / 2)
        changes = np.pad(np.diff(intervals, axis=0) ** 2, ((1, 1), (0, 0)), "edge")
        at_edges = 3 * ndimage.uniform_filter1d(changes, 3, axis=0)[:: self.block] / self.block**2
        variance = (at_edges[:-2] + 4 * at_edges[1:-1] + at_edges[2:]) * np.tile(parts**2, 1 + metering.current_parts)
        return np.asarray(np.maximum(variance - np.quantile(variance, 0.25, axis=0), 0))

    @property
    def _line_std(self) -> Real:
        """How far each line's resistance may be off, were the others' right.

        A home's first few loads may all have fallen between the instants of its voltage, which hides its service.
        """
        estimate, lines = self.model.estimate, len(self.model.estimate.certain)
        std = np.fmin(estimate.std[0], np.sqrt(self.baseline.inflation / self.baseline.information)[:lines])
        hidden = (np.arange(lines) < estimate.tree.leaves) & (not self.knows_a_week)
        path_ohm = self.screen.material[:lines] / MATERIAL_FRACTION
        return np.asarray(np.hypot(std, hidden * self.time_base.misalignment * path_ohm))

    def rebased(self, estimate: RadialEstimate, quiet: Real, unsure: Real) -> "Watch":
        """On these quiet rows of a changed grid."""
        model = ResidualModel.of(estimate, quiet, unsure, self.model)
        return replace(self, model=model, baseline=_baseline(model, quiet))

    def afresh(self) -> "Watch":
        """With no past rows to test."""
        return replace(self, rows=self.rows[-1:])

    def change_in(self, rows: Real, least: float) -> Split | None:
        """If the rows that its model was learned from are of two grids, or of a meter that failed meanwhile.

        The likeliest split is found by the cumulative scores, and the shorter side is then tested against the longer.
        """
        scores, window = self.screen.scores(np.diff(rows, axis=0)), WINDOWS[5]
        if (count := len(rows) - 1) < 2 * window:
            return None
        medians = np.median(scores.voltages[count % window :].reshape(count // window, window, -1), axis=1)
        usual = np.maximum(np.quantile(medians, 0.25, axis=0), 1 / GROSS_MISFIT_RATIO)
        if len(noisy := np.flatnonzero(medians.max(axis=0) > GROSS_MISFIT_RATIO * usual)) == 1:
            return _variance_step(scores.voltages[:, noisy[0]])
        whole, splits = Baseline.of(scores), np.arange(WINDOWS[0], count - WINDOWS[0], 1 + count // 200)
        sums, totals = (
            (one.cumsum(axis=0) + 1e-300)[splits - 1]
            for one in (scores.score - whole.size * scores.information, scores.information)
        )
        reduced = totals * (1 - totals / whole.information) + 1e-9 * whole.information
        evidence = (sums**2 / reduced / whole.inflation * (abs(sums / reduced) > self.screen.material)).max(axis=1)
        sides = [
            scores.rows(slice(split := int(splits[evidence.argmax()]), None, -1)),
            scores.rows(slice(split + 1, None)),
        ]
        shorter, longer = sorted(sides, key=lambda side: len(side.score))
        nearest = shorter.rows(slice(4 * WINDOWS[-1]))
        more = 1 + log(max(len(nearest.score) / WINDOWS[-1], 1))
        if self.screen.suspicion(nearest, Baseline.of(longer), least * more):
            return Split(split)
        latest = scores.rows(slice(-WINDOWS[-1], None))
        late = self.screen.suspicion(latest, whole, least) or self._ends_in_a_change(rows, least)
        return Split(count - len(latest.score)) if late else Split(split) if len(noisy) else None

    def _ends_in_a_change(self, rows: Real, least: float) -> bool:
        """Whether the latest of those rows misfit by the noise of the earlier ones, which a change has not raised."""
        count = min(len(rows) // 4, WINDOWS[-1])
        if count < WINDOWS[5]:
            return False
        quiet = rows[:-count][-self.model.count :]
        watch = self.rebased(self.model.estimate, quiet, np.zeros((rows.shape[1],) * 2))
        watch = replace(watch, rows=rows[-count - 1 :])
        return watch.suspicion(least) is not None or watch.shows_joint(least)


def _variance_step(squares: Real) -> Split:
    """The likeliest step in the variance of one meter's residuals, from their squares."""
    sums = np.minimum(squares, np.quantile(squares, 0.99)).cumsum()
    counts = np.arange(1, len(squares))
    before, after = sums[:-1] / counts + 1e-9, (sums[-1] - sums[:-1]) / counts[::-1] + 1e-9
    split = int(np.argmin(counts * np.log(before) + counts[::-1] * np.log(after)))
    return Split(split, faulty=bool(after[split] > before[split]))


def _blocks(rows: Real, block: int) -> Real:
    return np.asarray(rows.reshape(-1, block, rows.shape[1]).mean(axis=1))


def _baseline(model: ResidualModel, quiet: Real) -> Baseline:
    return Baseline.of(Screen(model).scores(np.diff(quiet, axis=0)))

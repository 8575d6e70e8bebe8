"""When do surprising snapshots amount to a change, and when did it begin?"""

from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.forecast import Checked
from monitor.detect.gauge import Gauge
from monitor.estimate.noise import Noise
from monitor.grid.algebra import energy
from monitor.grid.arrays import Array
from monitor.grid.clock import SECOND_NS

CUSUM_DRIFT = 1
CUSUM_STEP = 4
CUSUM_LIMIT = 9
"""The sum gains each snapshot's score, up to the step, less the drift; at the limit a change is looked for."""
BAD_SCORE = 3
"""The score of a snapshot that needed a reading set aside, so that many of them add up too."""
STUCK = 4
"""Snapshots in a row in which one reading is bad before that is more than chance."""
MISFITS = 2
GROSS = 10
"""Surprises in a row that make an alarm, since a lone one is a transient; at this many times the limit, at once."""
BLIND_RUN = 8
BLIND_NS = 60 * SECOND_NS
"""With no topology to weigh explanations by, either must last this many snapshots, and outlast any sag."""
TREND = 7
TREND_LIMIT = 3
"""The errors' direction is averaged over that many snapshots; at this many deviations a change is looked for."""
MOST_HELD = 48
LOOKS = 1.5
"""The factor by which the held snapshots grow between two looks for a change."""


@dataclass
class Alarm:
    """Holds back the snapshots that may be the start of a change, and lets the others go."""

    held: list[Checked] = field(default_factory=list)
    cusum: float = 0
    streaks: Counter[int] = field(default_factory=Counter)
    recent: deque[Checked] = field(default_factory=lambda: deque(maxlen=2 * TREND))
    trend: Array | float = 0
    """The mean direction of the latest errors. A change keeps to one, and noise does not, however large it is."""
    trend_gauge: Gauge = field(default_factory=lambda: Gauge(TREND_LIMIT + 1))
    leaning: bool = False
    next_look: float = 0
    first_ns: int = 0
    """When the present run of snapshots began that do not fit as they were read."""

    def add(self, checked: Checked, gauge: Gauge, memory: float) -> list[Checked]:
        """Take a snapshot whose noise correlates with the last one's by `memory`; give back those that are cleared."""
        if not self.misfits and not self.streaks:
            self.first_ns = checked.time_ns
        self.held.append(checked)
        score = gauge.score(checked.mended.chi_square, checked.mended.freedom)
        score = max(score, BAD_SCORE) if checked.bad else score
        worth = (1 - memory**2) / (1 + memory**2)
        self.cusum = max(0, self.cusum + worth * (min(score, CUSUM_STEP) - CUSUM_DRIFT))
        if self.streaks or checked.bad:  # a streak outlasts a lost reading
            lost = {column: count for column, count in self.streaks.items() if checked.sample.gaps[column]}
            self.streaks = Counter(lost | {column: self.streaks[column] + 1 for column in checked.bad})
        self._follow_trend(checked)
        keep = MOST_HELD if self.cusum or self.leaning or self.streaks or not checked.fits else 0
        cleared = self.held[: max(len(self.held) - keep, 0)]
        del self.held[: len(cleared)]
        self.next_look *= bool(self.held)
        return cleared

    @property
    def misfits(self) -> int:
        """How many of the latest snapshots in a row did not fit."""
        return next((k for k, checked in enumerate(reversed(self.held)) if checked.fits), len(self.held))

    @property
    def odd(self) -> int:
        """The misfits, and with them a snapshot next to one that fitted only without some reading."""
        latest = self.held[-MISFITS:]
        return (
            MISFITS
            if all(c.bad or not c.fits for c in latest) and not all(c.fits for c in latest) and latest[1:]
            else 0
        )

    def gross(self, gauge: Gauge, *, blind: bool) -> bool:
        if blind:
            drifted = self.leaning and self.cusum > BLIND_RUN * CUSUM_STEP
            return self._lasts(self.misfits) or (drifted and self.held[-1].time_ns - self.held[0].time_ns >= BLIND_NS)
        latest = [checked.mended for checked in self.held[-MISFITS:]]
        return self.misfits >= MISFITS and all(m.chi_square > GROSS * gauge.limit(m.freedom) for m in latest)

    def stuck(self, *, blind: bool) -> list[int]:
        """The columns that have been bad for too long."""
        return [column for column, count in self.streaks.items() if (self._lasts(count) if blind else count >= STUCK)]

    def wants_a_look(self, gauge: Gauge) -> bool:
        if self.misfits == 1 and not self.odd:  # the next snapshot tells a transient from a change, and at no cost
            return False
        self.next_look *= self.misfits != MISFITS
        repeated = max(self.odd, *self.streaks.values(), 0) >= MISFITS
        # A keen gauge sets more readings aside, which takes them out of the trend, so it must look sooner.
        summed = self.cusum > min(CUSUM_LIMIT, gauge.deviations**2 / 2)
        if not (summed or self.leaning or repeated) or len(self.held) < self.next_look:
            return False
        self.next_look = min(LOOKS * len(self.held), MOST_HELD)
        return True

    @property
    def tired(self) -> bool:
        return len(self.held) >= MOST_HELD

    def since_onset(self, gauge: Gauge) -> list[Checked]:
        """The latest snapshots from the likeliest onset on."""
        if self.leaning and self.cusum <= CUSUM_LIMIT and not (self.misfits or self.streaks):
            latest = list(self.recent)
            along = [np.vdot(self.trend, c.mended.residual).real / np.sqrt(c.mended.chi_square + 1) for c in latest]
            return latest[-_likeliest_run(along[::-1]) :]
        scores = [
            gauge.score(c.mended.chi_square, c.mended.freedom) + 2 * gauge.deviations * bool(c.bad)
            for c in reversed(self.held)
        ]
        return self.held[-_likeliest_run([min(score, 3 * gauge.deviations) for score in scores]) :]

    def reset(self) -> None:
        self.held, self.cusum, self.streaks, self.trend, self.leaning, self.next_look = [], 0, Counter(), 0, False, 0
        self.recent.clear()

    def _follow_trend(self, checked: Checked) -> None:
        mended = checked.mended
        if np.shape(self.trend) != mended.residual.shape:  # a new model has other tests
            self.trend = 0
            self.recent.clear()
        self.recent.append(checked)
        self.trend = self.trend + (mended.residual / (np.sqrt(mended.chi_square) + 1) - self.trend) / TREND
        size = (2 * TREND - 1) * mended.freedom * np.vdot(self.trend, self.trend).real
        self.leaning = self.trend_gauge.score(size, mended.freedom) > TREND_LIMIT
        if not self.leaning:
            self.trend_gauge.learn(size, mended.freedom)

    def could_convince(self, since: list[Checked], gauge: Gauge, noise: Noise) -> bool:
        """Whether these errors are large enough for any explanation to raise an alert, which is far cheaper to ask."""
        bad = Counter(column for checked in since for column in checked.bad)
        if self.odd or max(sum(not checked.fits for checked in since), *bad.values(), 0) >= MISFITS:
            return True
        count, mended = len(since), [checked.mended for checked in since]
        usual = np.exp(max(gauge.level, 0)) * float(np.mean([row.freedom for row in mended]))
        alike = [row.residual for row in mended if row.residual.shape == mended[-1].residual.shape]
        lasting = noise.worth(count) * float(energy(np.sum(alike, axis=0))) / count
        return bool(lasting > usual + gauge.convincing or sum(row.chi_square for row in mended) > 2 * count * usual)

    def _lasts(self, count: int) -> bool:
        return count >= BLIND_RUN and self.held[-1].time_ns - self.first_ns >= BLIND_NS


def _likeliest_run(scores: list[float]) -> int:
    """How many of the first scores have the most significant mean."""
    return 1 + int((np.cumsum(scores) / np.sqrt(1 + np.arange(len(scores)))).argmax())

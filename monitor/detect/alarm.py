"""When do surprising snapshots amount to a change, and when did it begin?"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.forecast import Checked
from monitor.detect.gauge import Gauge

CUSUM_DRIFT = 1
CUSUM_STEP = 4
CUSUM_LIMIT = 9
"""The sum gains each snapshot's score, up to the step, less the drift; at the limit a change is looked for."""
STUCK = 4
"""Snapshots in a row in which one reading is bad before that is more than chance."""
MOST_HELD = 48


@dataclass
class Alarm:
    """Holds back the snapshots that may be the start of a change, and lets the others go."""

    held: list[Checked] = field(default_factory=list)
    cusum: float = 0
    streaks: Counter[int] = field(default_factory=Counter)

    def add(self, checked: Checked, gauge: Gauge, worth: float) -> list[Checked]:
        """Take a snapshot that is `worth` that share of an independent one; give back those that are cleared."""
        self.held.append(checked)
        score = gauge.score(checked.mended.chi_square, checked.mended.freedom)
        self.cusum = max(0, self.cusum + worth * (min(score, CUSUM_STEP) - CUSUM_DRIFT))
        if self.streaks or checked.bad:  # a streak outlasts a lost reading
            lost = {column: count for column, count in self.streaks.items() if checked.sample.gaps[column]}
            self.streaks = Counter(lost | {column: self.streaks[column] + 1 for column in checked.bad})
        keep = MOST_HELD if self.cusum or self.streaks or not checked.fits else 0
        cleared = self.held[: max(len(self.held) - keep, 0)]
        del self.held[: len(cleared)]
        return cleared

    @property
    def misfits(self) -> int:
        """How many of the latest snapshots in a row did not fit."""
        return next((k for k, checked in enumerate(reversed(self.held)) if checked.fits), len(self.held))

    @property
    def stuck(self) -> bool:
        return any(count >= STUCK for count in self.streaks.values())

    @property
    def drifting(self) -> bool:
        return self.cusum > CUSUM_LIMIT

    def split(self, gauge: Gauge) -> tuple[list[Checked], list[Checked]]:
        """Give up all that is held: those before the likeliest onset, and those from it on."""
        stuck = {column for column, count in self.streaks.items() if count >= STUCK}
        scores = [
            gauge.score(c.mended.chi_square, c.mended.freedom) + 2 * gauge.deviations * (not stuck.isdisjoint(c.bad))
            for c in reversed(self.held)
        ]
        since = 1 + int((np.cumsum(scores) / np.sqrt(1 + np.arange(len(scores)))).argmax())
        held, self.held, self.cusum, self.streaks = self.held, [], 0, Counter()
        return held[:-since], held[-since:]

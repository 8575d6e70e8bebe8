"""The reporting period of one field of one meter, followed from stamp to stamp."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

from monitor.core.clock import SECOND_NS

TOLERANCE = 0.2
"""Steps between stamps that differ by less than this share are one period. Usual periods differ by a third or more."""
CONFIRMING_STEPS = 2
"""This many equal steps in a row make a new period, unless lost readings could explain them."""
CONFIRMING_MULTIPLES = 5
"""If they could, it takes this many: where one reading in ten is lost, that happens once in 150,000 readings."""
AVERAGED_STEPS = 64
"""The period is the mean of about this many steps, which leaves a sixty-fourth of the stamps' jitter."""

_USUAL_NS = [
    count * unit_s * SECOND_NS
    for unit_s, counts in ((1, (1, 2, 5, 10, 15, 20, 30)), (60, (1, 2, 3, 5, 10, 15, 20, 30)), (3_600, (1, 2, 24)))
    for count in counts
]


@dataclass(slots=True)
class Interval:
    period_ns: float = 0
    """0 while it is unknown."""
    mean_ns: float = 0
    jitter_ns: float = 0
    count: int = 0
    """The mean of the regular steps, their largest deviation from it, and their number."""
    odd_ns: float = 0
    streak: int = 0
    """The latest step that was not the period, and how many like it have come in a row."""

    def learn(self, stamps: Sequence[int]) -> None:
        """Take the period from stamps in time order, if they show one."""
        steps = [later - earlier for earlier, later in pairwise(stamps)]
        usual_ns = median_low(steps or [0])
        if len(regular := [step for step in steps if _near(step, usual_ns)]) >= CONFIRMING_STEPS:
            self._adopt(regular)

    def step(self, step_ns: int) -> bool:
        """Take the time since the previous stamp. True if that is one period."""
        if step_ns == self.period_ns == self.mean_ns:
            self.streak = 0
            return True
        if _near(step_ns, self.period_ns):
            self._average(step_ns)
            return True
        if self.streak and _near(step_ns, self.odd_ns):
            self.streak += 1
        else:
            self.odd_ns, self.streak = step_ns, 1
        if self.streak < (CONFIRMING_MULTIPLES if self._spans_losses(step_ns) else CONFIRMING_STEPS):
            return False
        self._adopt([self.odd_ns, step_ns])
        return True

    @property
    def after_loss(self) -> bool:
        """Whether readings were lost before the latest. If that happens twice alike, the period may have changed."""
        return self.streak == 1 and self._spans_losses(self.odd_ns)

    def _spans_losses(self, step_ns: float) -> bool:
        return bool(self.period_ns) and step_ns > (2 - TOLERANCE) * self.period_ns

    def _adopt(self, steps: Sequence[float]) -> None:
        self.mean_ns, self.jitter_ns, self.count = steps[0], 0, 0
        for step_ns in steps:
            self._average(step_ns)

    def _average(self, step_ns: float) -> None:
        """A meter counts by its own clock, so a round period that the jitter allows is nearer the truth than a mean."""
        self.count, self.streak = min(self.count + 1, AVERAGED_STEPS), 0
        self.jitter_ns = max(self.jitter_ns, abs(step_ns - self.mean_ns))
        self.mean_ns += (step_ns - self.mean_ns) / self.count
        allowed_ns = min(self.jitter_ns, TOLERANCE / 2 * self.mean_ns)
        if self.period_ns not in _USUAL_NS or abs(self.period_ns - self.mean_ns) > allowed_ns:
            self.period_ns = next((one for one in _USUAL_NS if abs(one - self.mean_ns) <= allowed_ns), self.mean_ns)


def _near(step_ns: float, period_ns: float) -> bool:
    return abs(step_ns - period_ns) < TOLERANCE * period_ns

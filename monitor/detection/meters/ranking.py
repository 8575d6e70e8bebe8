"""One explanation of the steps since an onset, and how explanations compare."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log
from operator import attrgetter
from typing import Literal

import numpy as np

from monitor.core.arrays import Real
from monitor.core.thresholds import DECISIVE_CHI2, MIN_DOF, POOR_FIT_RATIO
from monitor.topology.radial.estimate import RadialEstimate

Cause = Literal["none", "impedance", "neutral", "feed", "phase", "gain", "device"]
RIVAL_COST = 2 * DECISIVE_CHI2
"""Successive steps share a row, so a cost counts for about half of a chi-square."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    cause: Cause
    cost: float
    left: Real
    """Each row's chi-square under it."""
    estimate: RadialEstimate
    """With the tree and the phases as they would be, and the ohms as they were."""
    buses: frozenset[int] = frozenset()
    line: int = -1
    change: Real = field(default_factory=lambda: np.zeros(0))
    std: Real = field(default_factory=lambda: np.zeros(0))
    """Of that line's ohms or, for a gain, of the factor."""

    @property
    def of_a_device(self) -> bool:
        return self.cause in ("gain", "device")

    @property
    def name(self) -> tuple[object, ...]:
        """Equal for hypotheses that would be told alike."""
        return "device" if self.of_a_device else self.cause, self.buses

    def changed(self) -> RadialEstimate:
        """With that line's new ohms. Its lines are still numbered as before the change."""
        return self.estimate.with_more(self.line, self.change, self.std) if len(self.change) else self.estimate


@dataclass(frozen=True, eq=False)
class Ranking:
    ranked: list[Hypothesis]
    """The best first, with several of one name where they differ in what is not told."""
    size: int
    """The whitened residuals of a row."""

    @property
    def best(self) -> Hypothesis:
        return self.ranked[0]

    @cached_property
    def lead(self) -> float:
        """Of the best, over the best of those that are no change."""
        return self._quiet.cost - self.best.cost

    @property
    def correction_lead(self) -> float:
        """Of the best, if that is no change but corrects the model's ohms, over the model as it is."""
        as_it_is = next(other for other in self.ranked if other.cause == "none" and not len(other.change))
        return as_it_is.cost - self.best.cost if self.best.cause == "none" else 0

    @cached_property
    def others(self) -> list[Hypothesis]:
        """The best of each other name, in their order."""
        first = {other.name: other for other in reversed(self.ranked) if other.name != self.best.name}
        return sorted(first.values(), key=attrgetter("cost"))

    @property
    def rivals(self) -> list[Hypothesis]:
        return [other for other in self.others if other.cost - self.best.cost < RIVAL_COST]

    @property
    def explains(self) -> bool:
        """Whether the best leaves about the usual noise, or at most half of the excess over it."""
        usual = log(1 + self.size / MIN_DOF)
        before, after = (np.log1p(one.left / MIN_DOF).mean() - usual for one in (self._quiet, self.best))
        return bool(after < max(before / 2, log(POOR_FIT_RATIO)))

    def estimate(self) -> RadialEstimate:
        """As the best has it. A line stays certain if every hypothesis that is about as good has it too."""
        after = (changed := self.best.changed()).rearranged(changed.tree.behind)
        close = (other.estimate.tree.keys for other in self.ranked if other.cost - self.best.cost < RIVAL_COST)
        shared = set(after.tree.keys).intersection(*close)
        return replace(after, certain=after.certain & [key in shared for key in after.tree.keys])

    @cached_property
    def _quiet(self) -> Hypothesis:
        return next(other for other in self.ranked if other.cause == "none")

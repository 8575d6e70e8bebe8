"""How large a prediction error is usual, and so how large a one is a surprise."""

from dataclasses import dataclass
from math import exp, log, sqrt
from statistics import NormalDist

YEAR_S = 365.25 * 86400
MEMORY = 500
"""Snapshots over which the usual error is averaged."""
MOST_SLACK = 3
"""Explanations are weighed with the loudest snapshots turned down, so of a wide wander only this much is left."""
CLIP = 3
"""Deviations beyond which an error counts for no more."""
FIRST_WANDER = 0.25
FIRST_WEIGHT = 4
"""Until the errors have been watched, their level is taken to wander by this log-variance, with this many
snapshots' weight. It is also the most."""


@dataclass
class Gauge:
    """Chi-squares, whose level is learned and may wander, as a log-normal factor that is learned too.

    The wander covers whatever the noise model lacks: noise that grows with the load, or that comes and goes.
    """

    deviations: float
    """How far into the tail a surprise lies, in deviations of a normal distribution."""
    level: float = 0
    scatter: float = FIRST_WANDER
    weight: float = FIRST_WEIGHT

    @classmethod
    def at_rate(cls, false_alerts_per_year: float, period_s: float) -> "Gauge":
        """One that a single quiet snapshot exceeds no more often than this, so also where the noise is correlated."""
        return cls(-NormalDist().inv_cdf(min(false_alerts_per_year * period_s / YEAR_S, 0.01)))

    @property
    def slack(self) -> float:
        """The most that the noise variance may be, over the model's."""
        return exp(max(self.level, 0) + self.deviations * sqrt(max(self.scatter, 0)))

    @property
    def convincing(self) -> float:
        """The chi-square by which a change must beat none, where no single snapshot was proof."""
        return 2 * self.deviations**2 * min(self.slack, MOST_SLACK)

    def hurry(self) -> None:
        """Follow the next few snapshots closely, since the noise has changed."""
        self.weight = min(self.weight, MEMORY / 20)

    def limit(self, freedom: float) -> float:
        """The chi-square above which a snapshot is a surprise, by Wilson and Hilferty's approximation."""
        spread = 2 / (9 * max(freedom, 1))
        return max(freedom, 1) * (1 - spread + self.deviations * sqrt(spread)) ** 3 * self.slack

    def score(self, chi_square: float, freedom: float) -> float:
        """A chi-square in deviations from the usual."""
        return (_log_ratio(chi_square, freedom) - max(self.level, 0)) / sqrt(_chance(freedom) + max(self.scatter, 0))

    def learn(self, chi_square: float, freedom: float) -> None:
        """Only errors above the level widen the limit, and only so far, or it would feed on what it lets pass."""
        chance = _chance(freedom)
        error = min(_log_ratio(chi_square, freedom) - self.level, CLIP * sqrt(chance + max(self.scatter, 0)))
        self.weight = min(self.weight + 1, MEMORY)
        self.level += error / self.weight
        self.scatter = min(self.scatter + (2 * max(error, 0) ** 2 - chance - self.scatter) / self.weight, FIRST_WANDER)

    def unusual(self, chi_square: float, freedom: float, deviations: float) -> bool:
        """Whether a chi-square stands out by chance alone, the wander aside."""
        return _log_ratio(chi_square, freedom) - max(self.level, 0) > deviations * sqrt(_chance(freedom))


def _log_ratio(chi_square: float, freedom: float) -> float:
    """With a mean of zero. Errors far below the noise, as of simulated data, count as just small."""
    return log(max(chi_square / max(freedom, 1), exp(-3 * sqrt(_chance(freedom))))) + 1 / max(freedom, 1)


def _chance(freedom: float) -> float:
    """The variance of a chi-square's logarithm."""
    return 2 / max(freedom, 1) + 2 / max(freedom, 1) ** 2

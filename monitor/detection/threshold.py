"""The adaptive threshold of the chi-square test on each snapshot."""

from dataclasses import dataclass, replace
from math import exp, log, sqrt
from statistics import NormalDist

from monitor.core.clock import YEAR_S
from monitor.core.thresholds import ADAPTATION_SNAPSHOTS, RUN_SNAPSHOTS, STRONG_SIGMA

MAX_VARIANCE_INFLATION = 3
"""Past this the noise comes in bursts. Hypotheses are then tested with the worst snapshots weighted down."""
MAX_LOG_VARIANCE = 0.25
"""Of the noise's level, and its prior. Were there no bound, the threshold would follow a slow change."""


@dataclass
class ChiSquareThreshold:
    """Estimates the log-normal factor by which quiet snapshots' chi-squares exceed their degrees of freedom.

    The factor covers whatever the noise model lacks: noise that grows with the load, or that comes and goes.
    """

    deviations: float = 0
    """How far into the tail the threshold lies, in deviations of a normal distribution."""
    level: float = 0
    scatter: float = MAX_LOG_VARIANCE
    """The mean and the variance of the factor's logarithm."""
    weight: float = RUN_SNAPSHOTS
    """The snapshots that those two stand for."""

    @property
    def variance_inflation(self) -> float:
        """The most that the noise variance may be, over the model's."""
        return exp(max(self.level, 0) + self.deviations * sqrt(max(self.scatter, 0)))

    @property
    def alert_chi_square(self) -> float:
        """By which a change must beat none, where no single snapshot was proof."""
        return 2 * self.deviations**2 * min(self.variance_inflation, MAX_VARIANCE_INFLATION)

    def limit(self, dof: float) -> float:
        """The chi-square above which a snapshot does not fit, by Wilson and Hilferty's approximation."""
        spread = 2 / (9 * max(dof, 1))
        return max(dof, 1) * (1 - spread + self.deviations * sqrt(spread)) ** 3 * self.variance_inflation

    def score(self, chi_square: float, dof: float) -> float:
        """A chi-square in deviations from the usual."""
        return (_log_ratio(chi_square, dof) - max(self.level, 0)) / sqrt(_log_variance(dof) + max(self.scatter, 0))

    def unusual(self, chi_square: float, dof: float, deviations: float) -> bool:
        """Whether a chi-square stands out of chance alone, the factor's scatter aside."""
        return _log_ratio(chi_square, dof) - max(self.level, 0) > deviations * sqrt(_log_variance(dof))

    def update(self, chi_square: float, dof: float) -> None:
        """Only errors above the level widen the limit, and those are clipped, or it would follow what it lets pass."""
        chance = _log_variance(dof)
        error = min(_log_ratio(chi_square, dof) - self.level, STRONG_SIGMA * sqrt(chance + max(self.scatter, 0)))
        self.weight = min(self.weight + 1, ADAPTATION_SNAPSHOTS)
        self.level += error / self.weight
        self.scatter = min(
            self.scatter + (2 * max(error, 0) ** 2 - chance - self.scatter) / self.weight, MAX_LOG_VARIANCE
        )

    def at_rate(self, false_alerts_per_year: float, period_s: float) -> "ChiSquareThreshold":
        """One that a quiet snapshot exceeds no more often than this, however the noise is correlated."""
        chance = min(false_alerts_per_year * period_s / YEAR_S, 0.01)
        return replace(self, deviations=-NormalDist().inv_cdf(chance))

    def adapt_faster(self) -> None:
        """Follow the next few snapshots closely, since the noise has changed."""
        self.weight = min(self.weight, ADAPTATION_SNAPSHOTS / 20)


def _log_ratio(chi_square: float, dof: float) -> float:
    """With a mean of zero. Errors far below the noise, as of simulated data, count as just small."""
    dof = dof if dof > 1 else 1
    return max(log(abs(chi_square) / dof + 1e-300), -STRONG_SIGMA * sqrt(_log_variance(dof))) + 1 / dof


def _log_variance(dof: float) -> float:
    """The variance of a chi-square's logarithm."""
    return 2 / dof + 2 / dof**2 if dof > 1 else 4

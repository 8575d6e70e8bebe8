"""One hypothesis about the snapshots since an onset, and how hypotheses compare."""

from dataclasses import dataclass
from functools import cached_property

from monitor.core.thresholds import DECISIVE_CHI2
from monitor.estimation.parameters.update import Posterior
from monitor.topology.estimate import NetworkEstimate

SOLE_SUPPORT_FRACTION = 0.95
"""A snapshot with this much of the evidence has all of it, since noise gives the others the rest."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    posterior: Posterior
    estimate: NetworkEstimate
    """The model as it would be."""
    neg2_log_prior: float = 0
    """Of its odds against "nothing changed"."""
    line: int | None = None
    """The line whose impedance changed."""
    device: int | None = None
    """The bus whose device is faulty."""

    @property
    def neg2_log_posterior(self) -> float:
        return self.posterior.neg2_log_likelihood + self.neg2_log_prior

    @cached_property
    def name(self) -> tuple[object, ...]:
        """Equal for hypotheses that would be reported alike."""
        return self.estimate.topology, self.line, self.device, self.estimate.metering.phase.tobytes()


@dataclass(frozen=True, eq=False)
class HypothesisRanking:
    ranked: list[Hypothesis]
    """One of each name, best first."""
    null: Hypothesis
    """That nothing changed."""
    fits: bool
    """Whether the best brings the residuals back to the noise."""

    @property
    def best(self) -> Hypothesis:
        return self.ranked[0]

    @property
    def changed(self) -> bool:
        return self.best.name != self.null.name

    @property
    def margin(self) -> float:
        return self.lead(self.ranked[1]) if self.ranked[1:] else float("inf")

    @property
    def rivals(self) -> list[Hypothesis]:
        """Those that the data cannot tell from the best."""
        return [other for other in self.ranked[1:] if self.lead(other) <= DECISIVE_CHI2]

    def sole_support(self) -> list[int]:
        """The snapshot, counted back from the end, on which the best's lead rests, if there is one.

        A new line's free ohms can explain any one spike.
        """
        pairs = zip(self.null.posterior.imputed, self.best.posterior.imputed, strict=True)
        gains = [max(before.chi_square - after.chi_square, 0) for before, after in pairs]
        return [row - len(gains) for row, gain in enumerate(gains) if gain > SOLE_SUPPORT_FRACTION * sum(gains)]

    def lead(self, other: Hypothesis) -> float:
        """The chi-square by which the best beats another, in units of the noise that it leaves."""
        posterior, difference = self.best.posterior, other.neg2_log_posterior - self.best.neg2_log_posterior
        return float(difference / max(1, posterior.chi_square / max(posterior.dof, 1)))

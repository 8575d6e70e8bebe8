"""One account of the snapshots since an onset, and how the accounts compare."""

from dataclasses import dataclass
from functools import cached_property

from monitor.reconstruct.learned import Learned
from monitor.reconstruct.learning import Weighed

DECISIVE = 16
"""The chi-square by which an explanation must lead the next: odds of 3,000 to 1."""
SOLE = 0.95
"""The share of the evidence from which one snapshot is all of it; noise gives the others the rest."""


@dataclass(frozen=True, eq=False)
class Explanation:
    weighed: Weighed
    learned: Learned
    """The model as it would be."""
    unlikeliness: float = 0
    """Minus twice the log of its prior odds against "nothing changed"."""
    line: int | None = None
    """The line whose impedance changed."""
    device: int | None = None
    """The bus whose device is faulty."""

    @property
    def cost(self) -> float:
        return self.weighed.surprise + self.unlikeliness

    @cached_property
    def name(self) -> tuple[object, ...]:
        """Equal for explanations that an operator would be told alike."""
        return self.learned.topology, self.line, self.device, self.learned.circuit.layout.phase.tobytes()


@dataclass(frozen=True, eq=False)
class Verdict:
    ranked: list[Explanation]
    """One of each name, best first."""
    nothing: Explanation
    fits: bool
    """Whether the best brings the residuals back to the noise."""

    @property
    def best(self) -> Explanation:
        return self.ranked[0]

    @property
    def changed(self) -> bool:
        return self.best.name != self.nothing.name

    @property
    def margin(self) -> float:
        return self.lead(self.ranked[1]) if self.ranked[1:] else float("inf")

    @property
    def rivals(self) -> list[Explanation]:
        """Those that the data cannot tell from the best."""
        return [other for other in self.ranked[1:] if self.lead(other) <= DECISIVE]

    def sole_witness(self) -> list[int]:
        """The snapshot, counted back from the end, on which the best's lead rests, if there is one.

        A new line's free ohms can explain any one spike.
        """
        pairs = zip(self.nothing.weighed.mended, self.best.weighed.mended, strict=True)
        gains = [max(before.chi_square - after.chi_square, 0) for before, after in pairs]
        return [row - len(gains) for row, gain in enumerate(gains) if gain > SOLE * sum(gains)]

    def lead(self, other: Explanation) -> float:
        """The chi-square by which the best beats another, in units of the noise that it leaves."""
        weighed = self.best.weighed
        return float((other.cost - self.best.cost) / max(1, weighed.chi_square / max(weighed.freedom, 1)))

"""The rows that the next model will rest on."""

from dataclasses import dataclass

from monitor.estimate.covariance import Moments, RollingCovariance
from monitor.estimate.inheritance import Inheritance
from monitor.estimate.layout import Layout
from monitor.estimate.screen import Mended

SNAPSHOTS = 20_000
SHORTEST_S, LONGEST_S = 86_400, 366 * 86_400
"""A window is that many snapshots, but at least a day, for a whole cycle of load, and at most a year."""


def usual_length(period_s: float) -> float:
    return min(max(SNAPSHOTS, SHORTEST_S / period_s), LONGEST_S / period_s)


@dataclass
class Window:
    layout: Layout
    covariance: RollingCovariance
    """Of the levelled rows since the last change of the grid, or of its meters."""
    inheritance: Inheritance | None = None
    inherited: Moments | None = None
    """The rows from before the meters changed, as they were and as the last job carried them over."""
    carried: int = 0
    """How many rows the model had learned from when the grid last changed."""
    cuts: int = 0

    @property
    def count(self) -> int:
        return self.covariance.count + (self.inherited.count if self.inherited else 0)

    def add(self, mended: Mended) -> None:
        self.covariance.add(self.layout.levelled(mended.row), mended.fill)
        if self.inheritance and self.covariance.count >= self.covariance.window:
            self.inheritance = self.inherited = None

    def cut(self) -> None:
        """Start afresh, since the grid has changed."""
        self.carried, self.cuts = max(self.carried, self.count), self.cuts + 1
        self.covariance, self.inheritance, self.inherited = RollingCovariance(self.covariance.window), None, None

    def bequest(self) -> Inheritance:
        moments = self.covariance.moments()
        return Inheritance(self.layout, moments + self.inherited if self.inherited else moments)

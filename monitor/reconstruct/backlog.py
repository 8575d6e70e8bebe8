"""Snapshots that wait for a reconstruction from scratch: at first, with new meters, or after a change unexplained."""

from dataclasses import dataclass, field

import numpy as np

from monitor.estimate.inheritance import Inheritance
from monitor.estimate.layout import Layout
from monitor.estimate.physics import UnusableError
from monitor.estimate.regression import LEAST_SPARE, regressors
from monitor.estimate.survey import survey
from monitor.grid.arrays import Array
from monitor.grid.options import Options
from monitor.grid.reading import Snapshot
from monitor.reconstruct.reconstruction import least_snapshots

FIRST_LOOK = 8
"""Snapshots after which the devices are surveyed, and a grid that needs no more is learned."""
GROWTH = 1.5
"""The factor by which the snapshots grow between two early attempts."""
SHORTEST_S, MOST_FRAMES = 30, 2000
"""However many frames they come in, loads need this long to vary; but a first batch holds no more than this."""
MOST_REFUSALS = 3
"""How often rows may be refused for spanning a change, before the grid is taken to be that unsteady."""


def usual_count(layout: Layout) -> int:
    """Snapshots for a first model: enough that each half of them gives a regression, to check on the other."""
    return max(3 * (regressors(layout) + LEAST_SPARE), min(int(SHORTEST_S / layout.period_s), MOST_FRAMES))


@dataclass
class Backlog:
    snapshots: list[Snapshot] = field(default_factory=list)
    wanted: int = FIRST_LOOK
    """How many there must be for the next attempt."""
    refusals: int = 0
    inheritance: Inheritance | None = None
    """What was learned before these snapshots, if only the meters have changed since."""

    @property
    def ripe(self) -> bool:
        return len(self.snapshots) >= self.wanted

    def attempt(self, options: Options, *, early: bool, last: bool) -> tuple[Layout, Array | None]:
        """The layout, and the rows if they are enough: the usual count or, if `early` or `last`, any that may do."""
        try:
            layout = survey(self.snapshots, options)
        except UnusableError:
            self.snapshots, self.wanted = self.snapshots[-FIRST_LOOK:], 8 * FIRST_LOOK
            raise
        count, usual, least = len(self.snapshots), usual_count(layout), least_snapshots(layout, options)
        early = early and least <= FIRST_LOOK
        self.wanted = min(usual, int(GROWTH * count) + 1) if early else usual
        return layout, self.rows(layout, count) if count >= (least if early or last else usual) else None

    def rows(self, layout: Layout, count: int) -> Array:
        rows = np.array([layout.row(snapshot.values) for snapshot in self.snapshots[:count]])
        voltages = rows[:, : layout.meters]
        voltages[abs(voltages) < layout.dead_v] = np.nan
        return rows

    def refuse(self, count: int) -> None:
        """The first `count` span a change: drop their older half."""
        self.refusals += 1
        del self.snapshots[: count // 2]

    @property
    def choosy(self) -> bool:
        return self.refusals < MOST_REFUSALS

"""Which channels report: the ones that a layout lacks, and the ones that have gone silent."""

from dataclasses import dataclass, field

import numpy as np

from monitor.estimate.layout import Layout
from monitor.estimate.physics import powers
from monitor.grid.arrays import Index
from monitor.grid.clock import SECOND_NS
from monitor.grid.reading import Snapshot

GONE_NS = 7 * 86_400 * SECOND_NS
"""A meter that has been silent for this long has left the grid."""


@dataclass
class Roster:
    last_ns: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    """When each channel last reported."""
    unplaced_a: float = 0
    """The most that the newcomers have drawn since the layout was made."""

    def mark(self, snapshot: Snapshot, layout: Layout) -> bool:
        """Note who reports, and tell whether the layout is out of date."""
        reports = (snapshot.values == snapshot.values).any(axis=1)
        if len(reports) > len(self.last_ns):
            self.last_ns = np.r_[self.last_ns, np.full(len(reports) - len(self.last_ns), snapshot.time_ns)]
        self.last_ns[: len(reports)][reports] = snapshot.time_ns
        if len(reports) > layout.channels or len(layout.absent):
            strangers = np.r_[layout.absent, layout.channels : len(reports)]
            if reports[strangers := strangers[strangers < len(reports)]].any():
                drawn = np.hypot(*np.nan_to_num(powers(snapshot.values[strangers]))).sum() / layout.volts
                self.unplaced_a = max(self.unplaced_a, float(drawn))
                return True
        silent = self.last_ns[: layout.channels] < snapshot.time_ns - GONE_NS
        silent[layout.absent[layout.absent < len(silent)]] = False
        return bool(silent.any())

"""Whether a layout is out of date: channels report that it lacks, or some of its own have left."""

from dataclasses import dataclass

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
    unplaced_a: float = 0
    """The most that the newcomers have drawn since the layout was made."""

    def outdates(self, layout: Layout, snapshot: Snapshot, last_ns: Index) -> bool:
        """`last_ns` is when each channel last reported."""
        count = len(snapshot.channels)
        if count > layout.channels or len(layout.absent):
            strangers = snapshot.values[np.r_[layout.absent[layout.absent < count], layout.channels : count]]
            if np.isfinite(strangers).any():
                drawn = np.hypot(*np.nan_to_num(powers(strangers))).sum() / layout.volts
                self.unplaced_a = max(self.unplaced_a, float(drawn))
                return True
        gone = np.flatnonzero(last_ns[: layout.channels] < snapshot.time_ns - GONE_NS)
        return bool(len(gone) and not np.isin(gone, layout.absent).all())

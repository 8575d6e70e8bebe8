"""The buses whose smart meters read no voltage."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from monitor.core.reading import VM, P, Snapshot
from monitor.core.thresholds import TRANSIENT_SNAPSHOTS
from monitor.detection import findings
from monitor.detection.incidents import IncidentLog


@dataclass
class Supply:
    without: tuple[str, ...] = ()
    """As they were reported."""
    runs: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each bus that now reads otherwise: in how many readings, and since when."""

    def update(self, snapshot: Snapshot, deenergized_v: float, faulty: Collection[str], log: IncidentLog) -> None:
        """A meter that reads no voltage while it draws power is faulty, and no outage; so are those known to be."""
        volts = snapshot.values[:, VM]
        if not (self.without or self.runs or np.count_nonzero(volts < deenergized_v)):
            return
        off = (volts < deenergized_v) & ~(abs(snapshot.values[:, P]) > deenergized_v)
        off &= [channel.bus not in faulty for channel in snapshot.channels]
        live = {snapshot.channels[k].bus for k in np.flatnonzero((volts == volts) & ~off)}
        dead = {snapshot.channels[k].bus for k in np.flatnonzero(off)} - live
        differing = (dead - set(self.without)) | (live & set(self.without))
        self.runs = {bus: run for bus, run in self.runs.items() if bus in differing or bus not in live | dead}
        for bus in sorted(differing):
            count, since_ns = self.runs.get(bus, (0, snapshot.time_ns))
            self.runs[bus] = count + 1, since_ns
        if any(count >= TRANSIENT_SNAPSHOTS for count, _ in self.runs.values()):
            lost, regained = ([bus for bus in self.runs if (bus in self.without) == back] for back in (False, True))
            finding, onset_ns = findings.supply(lost, regained), min(since_ns for _, since_ns in self.runs.values())
            log.advance(log.begin("alarm", onset_ns, finding), "explained", finding)
            self.without, self.runs = tuple(sorted(set(self.without) ^ self.runs.keys())), {}

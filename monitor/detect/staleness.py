"""Devices, or a whole grid, from which nothing comes."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.incident import Finding, Incident, Logbook
from monitor.detect.roster import GONE_NS
from monitor.grid.arrays import Index
from monitor.grid.clock import SECOND_NS, iso
from monitor.grid.reading import Snapshot
from monitor.grid.wording import listed

MISSED = 12
SHORTEST_NS = 10 * SECOND_NS
"""A device is stale after that many snapshots without it, and this long: at one loss in five, once in 250 million."""
HABIT = 3
"""It must also have been silent this many times as long as it ever was between two readings and counted as well."""


@dataclass
class Staleness:
    last_ns: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    missed: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    """For each channel, when it last reported and how many snapshots have come since."""
    habit: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    """How many it missed before its latest reading: a device may report less often than the others."""
    incidents: list[Incident] = field(default_factory=list)
    whole: Incident | None = None

    def mark(self, snapshot: Snapshot, logbook: Logbook, without_supply: Collection[str]) -> None:
        if self.whole:
            logbook.advance(self.whole, "passed", Finding(kind="data_stale", summary="Readings are coming again."))
            self.whole = None
        reports = (snapshot.values == snapshot.values).any(axis=1)
        if more := len(reports) - len(self.missed):
            self.last_ns = np.r_[self.last_ns, np.full(more, snapshot.time_ns)]
            self.missed, self.habit = np.pad(self.missed, (0, more)), np.pad(self.habit, (0, more))
        self.last_ns[reports], self.habit[reports] = snapshot.time_ns, self.missed[reports]
        self.missed = (self.missed + 1) * ~reports
        if self.incidents or self.missed.max() >= MISSED:
            self._review(snapshot, logbook, without_supply)

    def silence(self, logbook: Logbook) -> None:
        """Nothing at all has come for too long, which only a clock outside the data can tell."""
        if not self.whole and len(self.last_ns):
            finding = Finding(kind="data_stale", summary=f"No readings have come since {iso(logbook.now_ns)}.")
            self.whole = logbook.begin("alarm", logbook.now_ns + 1000, finding)

    def _review(self, snapshot: Snapshot, logbook: Logbook, without_supply: Collection[str]) -> None:
        overdue = (self.missed >= np.maximum(MISSED, HABIT * self.habit)) & (
            self.last_ns <= snapshot.time_ns - SHORTEST_NS
        )
        overdue &= self.last_ns >= snapshot.time_ns - GONE_NS
        stale = {snapshot.channels[k].bus: int(self.last_ns[k]) for k in np.flatnonzero(overdue)}
        for incident in [x for x in self.incidents if stale.keys().isdisjoint(x.finding.buses)]:
            buses = incident.finding.buses
            silent = {
                channel.bus for channel, missed in zip(snapshot.channels, self.missed, strict=True) if missed >= MISSED
            }
            summary = (
                f"Readings from {listed(buses)} are {'no longer expected' if silent >= set(buses) else 'coming again'}."
            )
            back = Finding(kind="data_stale", buses=buses, summary=summary)
            logbook.advance(incident, "passed", back)
            self.incidents.remove(incident)
        told = {bus for incident in self.incidents for bus in incident.finding.buses}
        if buses := tuple(bus for bus in stale if bus not in told and bus not in without_supply):
            since = max(stale[bus] for bus in buses)
            finding = Finding(
                kind="data_stale", buses=buses, summary=f"No readings from {listed(buses)} since {iso(since)}."
            )
            self.incidents.append(logbook.begin("alarm", since, finding))

"""Devices, or a whole grid, from which nothing comes."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Index, Mask
from monitor.core.clock import DAY_S, SECOND_NS, WEEK_S, iso
from monitor.core.reading import Snapshot
from monitor.core.wording import listed
from monitor.detection.incidents import Finding, IncidentLog

STALE_SNAPSHOTS = 12
STALE_NS = 10 * SECOND_NS
"""A device is stale after that many snapshots without it, and this long: at one loss in five, once in 250 million."""
STALE_GAP_RATIO = 3
"""It must also have been silent this many times as long as between its last two readings, so that two may be lost."""
UNHEARD, HEARD_ONCE = -2, -1
FIRST_GAP_NS = DAY_S * SECOND_NS
"""In place of a gap that is not known yet, and how long it may then be: some meters are read only once a day."""


@dataclass
class Staleness:
    last_ns: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    missed: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    """For each channel, when it last reported and how many snapshots have come since."""
    last_gap: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    """How many it missed before its latest reading, since a device may report less often than the others; or half
    of the gap before, since its fields may come in successive snapshots."""
    incidents: list[str] = field(default_factory=list)
    silence: str | None = None
    """The incident of the whole grid's silence."""

    def update(self, snapshot: Snapshot, log: IncidentLog, excused: Collection[str]) -> None:
        """The silence of the `excused` buses has an incident already."""
        if self.silence:
            log.advance(self.silence, "passed", Finding(kind="data_stale", summary="Readings are coming again."))
            self.silence = None
        reports = (snapshot.values == snapshot.values).any(axis=1)
        if more := len(reports) - len(self.missed):
            self.last_ns = np.r_[self.last_ns, np.full(more, snapshot.time_ns)]
            self.missed, self.last_gap = np.pad(self.missed, (0, more)), np.r_[self.last_gap, np.full(more, UNHEARD)]
        np.putmask(self.last_ns, reports, snapshot.time_ns)
        gaps = np.where(self.last_gap == UNHEARD, HEARD_ONCE, np.maximum(self.missed, self.last_gap // 2))
        np.putmask(self.last_gap, reports, gaps)
        self.missed = np.where(reports, 0, self.missed + 1)
        if self.incidents or np.count_nonzero(self.missed >= STALE_SNAPSHOTS):
            self._review(snapshot, log, excused)

    def removed(self, now_ns: int) -> Mask:
        """The channels that have been silent for a week, and so are taken to have left the grid."""
        return self.last_ns < now_ns - WEEK_S * SECOND_NS

    def turn_back(self, time_ns: int) -> None:
        """The clock has been set back to this time."""
        self.last_ns = np.minimum(self.last_ns, time_ns)

    def fall_silent(self, log: IncidentLog) -> None:
        """Nothing at all has come for too long, which only a clock outside the data can tell."""
        if not self.silence and len(self.last_ns):
            finding = Finding(kind="data_stale", summary=f"No readings have come since {iso(log.now_ns)}.")
            self.silence = log.begin("alarm", log.now_ns + 1000, finding)

    def _review(self, snapshot: Snapshot, log: IncidentLog, excused: Collection[str]) -> None:
        overdue = self.missed >= np.maximum(STALE_SNAPSHOTS, STALE_GAP_RATIO * (self.last_gap + 1))
        overdue &= (self.last_gap != HEARD_ONCE) | (self.last_ns < snapshot.time_ns - FIRST_GAP_NS)
        overdue &= (self.last_ns <= snapshot.time_ns - STALE_NS) & ~self.removed(snapshot.time_ns)
        stale = {snapshot.channels[k].bus: int(self.last_ns[k]) for k in np.flatnonzero(overdue)}
        reported = {incident: log.finding(incident).buses for incident in self.incidents}
        for incident, buses in reported.items():
            if stale.keys().isdisjoint(buses):
                silent = {snapshot.channels[k].bus for k in np.flatnonzero(self.missed >= STALE_SNAPSHOTS)}
                news = "no longer expected" if silent >= set(buses) else "coming again"
                summary = f"Readings from {listed(buses)} are {news}."
                log.advance(incident, "passed", Finding(kind="data_stale", buses=buses, summary=summary))
                self.incidents.remove(incident)
        known = set(excused).union(*reported.values())
        if buses := tuple(bus for bus in stale if bus not in known):
            since = max(stale[bus] for bus in buses)
            summary = f"No readings from {listed(buses)} since {iso(since)}."
            self.incidents.append(log.begin("alarm", since, Finding(kind="data_stale", buses=buses, summary=summary)))

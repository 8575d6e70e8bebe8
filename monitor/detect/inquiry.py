"""An incident that is not explained yet, and when the snapshots since its onset are weighed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from monitor.detect.explanation import DECISIVE, Verdict
from monitor.detect.forecast import Checked
from monitor.detect.incident import Finding, Incident
from monitor.estimate.layout import Layout

ATTEMPTS = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 24, 32, 48, 64, 96)
"""The counts of snapshots since the onset at which explanations are weighed."""
DEEP = (3, 6, 13, 24, 48)
"""Those at which two switchings at once are tried too."""
FIRST_NAMING = 3
"""Snapshots needed to name anything but a topology seen before."""
PATIENCE = 24
"""Snapshots after which the best explanation that fits is taken, decisive or not."""
MOST_ROWS = 48
FEW_FRAMES = 12
"""Of close frames, which are much alike, no more than this many are weighed."""
PAUSE_NS = 50_000
"""For the square of the number of meters: about the time that an attempt takes."""


@dataclass
class Inquiry:
    incident: Incident
    since: list[Checked]
    count: int = 0
    """Snapshots since the onset; `since` keeps only the latest."""
    tried: int = 0
    pause_ns: int = 0
    """The data time between two attempts, so that they keep up with a fast stream, and `detected` goes out first."""
    tried_ns: int = 0

    @classmethod
    def of(cls, incident: Incident, since: list[Checked], layout: Layout) -> "Inquiry":
        pause_ns = PAUSE_NS * layout.meters**2 if layout.period_s < 1 else 0
        return cls(incident, since, len(since), pause_ns=pause_ns, tried_ns=since[-1].time_ns)

    def add(self, checked: Checked) -> None:
        self.since, self.count = [*self.since[1 - MOST_ROWS :], checked], self.count + 1

    def verdict(self, explain: Callable[[Sequence[Checked], bool], Verdict]) -> Verdict | None:
        """If it is time for one, and one fits: all snapshots or else, after a second change, the later half."""
        due = [count for count in ATTEMPTS if self.tried < count <= self.count]
        if not due or self.since[-1].time_ns < self.tried_ns + self.pause_ns:
            return None
        self.tried_ns = self.since[-1].time_ns
        self.tried, deep = self.count, not set(due).isdisjoint(DEEP)
        since = self.since[:: -(1 + len(self.since) // FEW_FRAMES)][::-1] if self.pause_ns else self.since
        verdict = explain(since, deep)
        if not verdict.fits and len(since) >= 2 * FIRST_NAMING:
            verdict = explain(since[len(since) // 2 :], deep)
        return verdict if verdict.fits else None

    def settles_for(self, verdict: Verdict) -> bool:
        """Whether it is time to take the best explanation."""
        familiar = verdict.best.learned.topology in verdict.nothing.learned.seen or not verdict.changed
        if self.count < FIRST_NAMING and not familiar:
            return False
        patient = self.count >= PATIENCE and verdict.lead(verdict.nothing) > DECISIVE
        return patient or not (verdict.changed and verdict.rivals)

    def may_pass(self, verdict: Verdict | None, *, blind: bool) -> bool:
        """Snapshots that fit one by one may still show a small change together, so a verdict must agree."""
        return not verdict.changed if verdict else blind or self.count > MOST_ROWS

    def closing(self, summary: str) -> Finding:
        """For an incident that ends with nothing to name."""
        return Finding(kind=self.incident.finding.kind, summary=summary)

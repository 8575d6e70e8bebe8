"""A sequential multiple-hypothesis test: when the snapshots since an incident's onset are tested, and when it stops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from monitor.core.thresholds import DECISIVE_CHI2, RETRY_GROWTH, TRANSIENT_SNAPSHOTS
from monitor.detection.hypotheses.evaluation import SHORTLIST_ROWS
from monitor.detection.hypotheses.ranking import HypothesisRanking
from monitor.detection.residuals import Checked
from monitor.detection.sequential import GLR_SNAPSHOTS, MAX_TEST_SNAPSHOTS
from monitor.measurement.model import MeasurementModel

MIN_LOCATING_SNAPSHOTS = TRANSIENT_SNAPSHOTS + 1
"""To locate anything but an earlier topology: a new line's free ohms could explain a transient."""
ATTEMPT_NS_PER_SQUARED_METER = 50_000
"""About the time that an attempt takes."""


@dataclass
class Localization:
    incident: str
    since: list[Checked]
    count: int = 0
    """Snapshots since the onset; `since` keeps only the latest."""
    tried: int = 0
    tried_ns: int = 0
    """That count, and the time, at the last attempt."""
    pause_ns: int = 0
    """The data time between two attempts, so that they keep up with a fast stream, and `detected` goes out first."""

    @classmethod
    def of(cls, incident: str, since: list[Checked], metering: MeasurementModel) -> "Localization":
        pause_ns = ATTEMPT_NS_PER_SQUARED_METER * metering.meters**2 if metering.period_s < 1 else 0
        return cls(incident, since, len(since), pause_ns=pause_ns, tried_ns=since[-1].time_ns)

    def add(self, checked: Checked) -> None:
        self.since, self.count = [*self.since[1 - MAX_TEST_SNAPSHOTS :], checked], self.count + 1

    def attempt(self, rank: Callable[[Sequence[Checked], bool], HypothesisRanking]) -> HypothesisRanking | None:
        """If it is due and a hypothesis fits: all the snapshots or else, after a second change, the later half."""
        due = max(int(RETRY_GROWTH * self.tried), self.tried + 1, TRANSIENT_SNAPSHOTS)
        due = min(due, GLR_SNAPSHOTS) if self.tried < GLR_SNAPSHOTS else due
        if self.count < due or due > 2 * MAX_TEST_SNAPSHOTS or self.since[-1].time_ns < self.tried_ns + self.pause_ns:
            return None
        # Pairs of switchings cost far more, so they are tried only each time that the count has doubled.
        before, now = ((count // MIN_LOCATING_SNAPSHOTS).bit_length() for count in (self.tried, self.count))
        self.tried, self.tried_ns, pairs = self.count, self.since[-1].time_ns, now > before
        since = self.since[:: -(1 + len(self.since) // SHORTLIST_ROWS)][::-1] if self.pause_ns else self.since
        ranking = rank(since, pairs)
        if not ranking.fits and len(since) >= 2 * MIN_LOCATING_SNAPSHOTS:
            ranking = rank(since[len(since) // 2 :], pairs)
        return ranking if ranking.fits else None

    def accepts(self, ranking: HypothesisRanking) -> bool:
        """Whether it is time to take the best hypothesis. After a whole window it is taken with its rivals."""
        familiar = ranking.best.estimate.topology in ranking.null.estimate.earlier_topologies or not ranking.changed
        if self.count < MIN_LOCATING_SNAPSHOTS and not familiar:
            return False
        truncated = self.count >= GLR_SNAPSHOTS and ranking.lead(ranking.null) > DECISIVE_CHI2
        return truncated or not (ranking.changed and ranking.rivals)

    def may_pass(self, ranking: HypothesisRanking | None, *, no_topology: bool) -> bool:
        """Snapshots that fit one by one may still show a small change together, so a ranking must agree."""
        return not ranking.changed if ranking else no_topology or self.count > MAX_TEST_SNAPSHOTS

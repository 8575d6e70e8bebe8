"""When to reconstruct, and when the result takes effect."""

from dataclasses import dataclass, field

from monitor.estimate.window import Window
from monitor.grid.clock import SECOND_NS
from monitor.reconstruct.backlog import usual_count
from monitor.reconstruct.job import Job
from monitor.reconstruct.reconstruction import Outcome

JOB_NS = 2 * SECOND_NS
JOB_NS_PER_METER = SECOND_NS // 10
"""The stretch of data time after which a job's result takes effect: live, it is back by then."""
UNSURE_GROWTH = 0.3
"""A model with doubts is made again when its data have grown by this share; others, when they have doubled."""
WEEK_S = 7 * 86_400


@dataclass
class Request:
    """A job that has been asked for."""

    job: Job
    due_ns: int
    covers: int
    """How many of the backlog's snapshots went into it."""
    outcomes: list[Outcome | None] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job, now_ns: int, covers: int = 0) -> "Request":
        return cls(job, now_ns + JOB_NS + JOB_NS_PER_METER * job.layout.meters, covers)

    def outcome(self) -> Outcome | None:
        """As delivered, or else from running the job here and now."""
        return self.outcomes[0] if self.outcomes else self.job.run()


def interval(window: Window, *, sure: bool) -> int:
    """Snapshots until the next reconstruction: at least four times a window and, where it slides, once a week."""
    count, usual, length = window.count, usual_count(window.layout), window.covariance.window
    if length == float("inf"):
        return count
    longest = min(length / 4, max(WEEK_S / window.layout.period_s, usual))
    return int(min(max(count * (1 if sure else UNSURE_GROWTH), min(count, usual)), longest))

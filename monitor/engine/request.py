"""A reconstruction that has been asked for, and when its result takes effect."""

from dataclasses import dataclass

from monitor.core.clock import SECOND_NS
from monitor.engine.area.job import AreaJob
from monitor.engine.area.plan import AreaOutcome
from monitor.engine.meters.job import MeterJob, MeterOutcome
from monitor.topology.job import Job
from monitor.topology.reconstruction import Outcome

AnyJob = Job | MeterJob | AreaJob
AnyOutcome = Outcome | MeterOutcome | AreaOutcome

JOB_NS = 2 * SECOND_NS
JOB_NS_PER_METER = SECOND_NS // 10
"""The data time after which a job's result takes effect: live, it is back by then."""


@dataclass(frozen=True)
class Request:
    job: AnyJob
    due_ns: int
    covers: int
    """How many of the backlog's snapshots went into it; 0 for a refit."""
    delivered: bool = False
    outcome: AnyOutcome | None = None

    @classmethod
    def of(cls, job: AnyJob, now_ns: int, covers: int = 0) -> "Request":
        meters = job.metering.meters if isinstance(job, Job) else len(job.history.channels)
        return cls(job, now_ns + JOB_NS + JOB_NS_PER_METER * meters, covers)

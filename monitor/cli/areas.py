"""Where `identify` fits the trees of an area."""

from itertools import islice

from monitor.cli.recording import byte_stream, shown_name
from monitor.core.errors import InputError
from monitor.core.options import Options
from monitor.engine.area.job import AreaJob
from monitor.engine.area.plan import AreaOutcome
from monitor.engine.area.routing import is_area
from monitor.engine.schedule import FIRST_ATTEMPT_SNAPSHOTS
from monitor.ingest.recording import read_snapshots
from monitor.ingest.tables.rows import Dialect
from monitor.service.workers.cluster import UnavailableError
from monitor.service.workers.dispatch import Workers

MIN_SHARED_JOBS = 400
"""Fewer trees are fitted in about the time that worker processes take to start."""


def holds_an_area(file: str, options: Options, dialect: Dialect) -> bool:
    """By its first snapshots. Standard input cannot be looked into, and so is taken to hold none."""
    if file == "-":
        return False
    try:
        with byte_stream(file) as stream:
            snapshots = read_snapshots(stream, name=shown_name(file), reject=lambda _: None, dialect=dialect)
            first = list(islice(snapshots, FIRST_ATTEMPT_SNAPSHOTS))
    except InputError:
        return False  # Whoever reads it next reports that.
    return bool(first) and is_area(first, options)


def run_in_parts(job: AreaJob, scheduler: str | None) -> AreaOutcome:
    """Raises InputError if the scheduler is of no use."""
    plan = job.split()
    if not scheduler and len(plan.jobs) < MIN_SHARED_JOBS:
        return plan.joined([part.run() for part in plan.jobs])
    with Workers(len(plan.jobs), scheduler, spare_cores=0, short_lane=False) as workers:
        try:
            workers.capacity()
        except UnavailableError as error:
            raise InputError(f"--scheduler: {error}") from error
        return plan.joined(workers.run_all(plan.jobs)[0])

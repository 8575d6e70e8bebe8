"""One model from a whole recording."""

from collections.abc import Iterable
from itertools import chain, islice

from msgspec import structs

from monitor.core.clock import iso
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.engine.meters.job import MeterJob, MeterOutcome, learns_from_readings
from monitor.engine.meters.readings import MAX_RECORDED_CELLS, Readings
from monitor.engine.schedule import FIRST_ATTEMPT_SNAPSHOTS
from monitor.engine.tracker import GridTracker, check_root
from monitor.measurement.inference import MAX_METERS, kind_of
from monitor.measurement.model import DEENERGIZED_PU
from monitor.measurement.timing.history import History


def identify(snapshots: Iterable[Snapshot], options: Options, *, grid: str = "grid") -> Model:
    """The grid as it is at the end of the snapshots, learned from all of them.

    Smart meters' readings are learned from at once, and go through a tracker only if they span a change.
    """
    tracker, rest = GridTracker.new(grid, options, forgets=False), iter(snapshots)
    first = list(islice(rest, 4 * FIRST_ATTEMPT_SNAPSHOTS))
    if not first or len(first[-1].channels) > MAX_METERS or not learns_from_readings(kind_of(first, options), options):
        return _tracked(tracker, chain(first, rest))
    readings, count = Readings(MAX_RECORDED_CELLS), 0
    for snapshot in chain(first, rest):
        readings.add(snapshot)
        count += 1
    history = readings.whole()
    del readings
    outcome = (
        None
        if _ends_in_an_outage(history)
        else MeterJob(history, options, tracker.model, check_stationarity=True).run()
    )
    model = (
        outcome.model if isinstance(outcome, MeterOutcome) and outcome.watch else _tracked(tracker, history.snapshots())
    )
    check_root(model, options)
    return structs.replace(model, time=iso(int(history.times_ns[-1])), snapshots=count)


def _tracked(tracker: GridTracker, snapshots: Iterable[Snapshot]) -> Model:
    for snapshot in snapshots:
        tracker.feed(snapshot)
        if tracker.refusal:
            break
    tracker.finish()
    return tracker.model


def _ends_in_an_outage(history: History) -> bool:
    return bool((history.values[-1, :, 0] < DEENERGIZED_PU * history.values[0, :, 0]).any())

"""One model from a whole recording."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, islice

from msgspec import structs

from monitor.core.clock import SECOND_NS, iso
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.detection.meters.screening import WINDOWS
from monitor.engine.area.batch import Run, identify_area
from monitor.engine.area.job import AreaJob
from monitor.engine.area.readings import MAX_RECORDED_AREA_CELLS, AreaReadings
from monitor.engine.area.routing import is_area, shows_transformers, within_the_limit
from monitor.engine.meters.job import Change, MeterJob, MeterOutcome, learns_from_readings
from monitor.engine.meters.monitor import TRUSTED_S
from monitor.engine.meters.readings import MAX_RECORDED_CELLS, SNAPSHOTS_PER_CHANNEL, Readings
from monitor.engine.schedule import FIRST_ATTEMPT_SNAPSHOTS, Backlog
from monitor.engine.tracker import GridTracker, check_root
from monitor.measurement.inference import MAX_METERS, kind_of
from monitor.measurement.model import DEENERGIZED_PU
from monitor.measurement.timing.history import History
from monitor.topology.radial.data import Previous
from monitor.topology.records import with_records

ONSET_ERROR_NS = 6 * 3600 * SECOND_NS
"""A change shows only as the loads behind it vary, so it may have been this much earlier or later than it seems."""
CHANGED = "The grid or a meter changed at about {}, so the earlier readings are left out. `replay` names the change."


def identify(snapshots: Iterable[Snapshot], options: Options, *, grid: str = "grid", run: Run = AreaJob.run) -> Model:
    """The grid as it is at the end of the snapshots, learned from all of them.

    Smart meters' readings are learned from at once, and go through a tracker only if they end soon after a change.
    An area's reconstruction is given to `run`.
    """
    tracker, rest = GridTracker.new(grid, options, forgets=False), iter(snapshots)
    first = list(islice(rest, 4 * FIRST_ATTEMPT_SNAPSHOTS))
    area = bool(first) and within_the_limit(first[-1].channels) and is_area(first, options)
    if not area and (
        not first or len(first[-1].channels) > MAX_METERS or not learns_from_readings(kind_of(first, options), options)
    ):
        return _tracked(tracker, chain(first, rest))
    readings, count = AreaReadings(MAX_RECORDED_AREA_CELLS) if area else Readings(MAX_RECORDED_CELLS), 0
    for snapshot in chain(first, rest):
        readings.add(snapshot)
        readings.trim()
        count += 1
    history = readings.whole()
    del readings
    if not within_the_limit(history.channels):
        model = _tracked(tracker, history[-FIRST_ATTEMPT_SNAPSHOTS:].snapshots())  # It refuses them.
    elif area or len(history.channels) > MAX_METERS or shows_transformers(history, options, tracker.model):
        model = identify_area(history, options, tracker.model, run)
    else:
        model = _tracked(tracker, history.snapshots()) if _ends_in_an_outage(history) else _learned(tracker, history)
    model = with_records(model, options.meters)
    check_root(model, options)
    return structs.replace(model, time=iso(int(history.times_ns[-1])), snapshots=count)


def _learned(tracker: GridTracker, history: History, start: Previous | None = None) -> Model:
    """From the readings since the last change if those are enough, and else from the earlier ones and that change."""
    outcome = MeterJob(history, tracker.options, tracker.model, start, check_stationarity=True).attempt()
    if isinstance(outcome, MeterOutcome) and outcome.watch:
        return outcome.model
    if isinstance(outcome, Change) and (earlier := history.before(outcome.time_ns - ONSET_ERROR_NS)):
        later = history.since(outcome.time_ns + ONSET_ERROR_NS)
        if not outcome.faulty and _enough(later):
            model = _learned(tracker, later, outcome.found)
            since = CHANGED.format(iso(outcome.time_ns))
            return structs.replace(model, warnings=(*model.warnings, since))
        backlog = Backlog(wanted=max(len(earlier), FIRST_ATTEMPT_SNAPSHOTS))
        tracker = replace(tracker, backlog=backlog, prompt=len(later) < WINDOWS[6])
        for snapshot in earlier.snapshots():
            tracker.feed(snapshot)
        if isinstance(job := tracker.job, MeterJob):
            tracker.deliver(job, replace(job, previous=outcome.found).run())
        history = history[len(earlier) :]
    return _tracked(tracker, history.snapshots())


def _enough(history: History) -> bool:
    return 2 * len(history) >= SNAPSHOTS_PER_CHANNEL * len(history.channels) and history.span_s >= TRUSTED_S / 2


def _tracked(tracker: GridTracker, snapshots: Iterable[Snapshot]) -> Model:
    for snapshot in snapshots:
        tracker.feed(snapshot)
        if tracker.refusal:
            break
    tracker.finish()
    return tracker.model


def _ends_in_an_outage(history: History) -> bool:
    return bool((history.values[-1, :, 0] < DEENERGIZED_PU * history.values[0, :, 0]).any())

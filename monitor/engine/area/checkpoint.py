"""An area's monitor to the stored format, and back."""

from dataclasses import replace

from monitor.core.options import Options
from monitor.detection.area.findings import Place
from monitor.detection.area.residuals import AreaPredictor
from monitor.detection.area.screening import Screen
from monitor.detection.incidents import IncidentLog
from monitor.detection.meters.supply import Supply
from monitor.engine.area.detector import AreaDetector
from monitor.engine.area.incidents import AreaIncidents, Change
from monitor.engine.area.job import AreaJob
from monitor.engine.area.monitor import AreaMonitor
from monitor.engine.area.plan import Learned
from monitor.engine.area.readings import AreaReadings
from monitor.engine.meters.checkpoint import restored_readings, stored_readings
from monitor.measurement.timing.history import History
from monitor.measurement.timing.timebase import TimeBase
from monitor.stored import area as schema
from monitor.stored import meters
from monitor.stored.codec import Translation
from monitor.topology.area.division import Division

_translation = Translation(
    {
        History: meters.Readings,
        TimeBase: meters.TimeBase,
        Division: schema.Division,
        AreaPredictor: schema.Predictor,
        Screen: schema.Screen,
        Learned: schema.LearnedArea,
        Change: schema.Change,
    },
    {set: sorted, frozenset: sorted},
)
_store, _load = _translation.store, _translation.load


def stored(monitor: AreaMonitor) -> schema.Area:
    readings, detector = (
        monitor.readings,
        monitor.detector and _store(schema.Detector, monitor.detector, monitor.detector.incidents),
    )
    return _store(
        schema.Area, monitor, monitor.supply, **stored_readings(readings), cells=readings.cells, detector=detector
    )


def restored(found: schema.Area, log: IncidentLog, options: Options) -> AreaMonitor:
    readings, detector = restored_readings(found), None
    if stored := found.detector:
        changes = [
            _load(
                Change,
                x,
                transformers=set(x.transformers),
                places={k: (Place(*a), Place(*b)) for k, (a, b) in x.places.items()},
            )
            for x in stored.open
        ]
        incidents = _load(
            AreaIncidents, stored, log=log, open=changes, stale=set(stored.stale), unsettled=set(stored.unsettled)
        )
        detector = _load(AreaDetector, stored, incidents=incidents, options=options)
    kept = AreaReadings(found.cells, readings.parts, readings.waiting)
    return _load(
        AreaMonitor, found, readings=kept, log=log, options=options, detector=detector, supply=_load(Supply, found)
    )


def stored_job(job: AreaJob, due_ns: int, options: str) -> schema.AreaJob:
    return _store(schema.AreaJob, job, due_ns=due_ns, until_ns=int(job.history.times_ns[-1]), options=options)


def restored_job(found: schema.AreaJob, monitor: AreaMonitor, options: Options) -> AreaJob:
    history = replace(monitor.readings, parts=[*monitor.readings.parts]).whole().before(found.until_ns + 1)
    refitted = None if found.refitted is None else frozenset(found.refitted)
    return _load(AreaJob, found, history=history, options=options, refitted=refitted)

"""A monitor of smart meters to the stored format, and back."""

from dataclasses import replace

from monitor.core.options import Options
from monitor.detection.incidents import IncidentLog
from monitor.detection.meters.residuals import ResidualModel
from monitor.detection.meters.screening import Baseline
from monitor.detection.meters.supply import Supply
from monitor.detection.meters.watch import Watch
from monitor.engine.meters.detector import MeterDetector
from monitor.engine.meters.faults import Bypass, MeterFaults
from monitor.engine.meters.monitor import MeterMonitor
from monitor.engine.meters.readings import Readings
from monitor.engine.meters.synchronous import TimeBaseCheck
from monitor.measurement.magnitude import MagnitudeModel
from monitor.measurement.timing.history import History
from monitor.measurement.timing.timebase import TimeBase
from monitor.stored import meters as schema
from monitor.stored.area import Area
from monitor.stored.codec import Translation
from monitor.stored.measurements import Measurements
from monitor.topology.radial.data import Choice
from monitor.topology.radial.estimate import RadialEstimate
from monitor.topology.radial.tree import Tree

_translation = Translation(
    {MagnitudeModel: Measurements, History: schema.Readings, TimeBase: schema.TimeBase, Baseline: schema.Baseline},
    {},
    measurements="metering",
)
_store, _load = _translation.store, _translation.load


def stored(monitor: MeterMonitor) -> schema.Monitor:
    detector, watch, estimate = monitor.detector, monitor.detector.watch, monitor.detector.estimate
    return _store(
        schema.Monitor,
        *(monitor, monitor.choice, monitor.supply, detector, detector.faults, watch),
        **stored_readings(detector.readings),
        cells=detector.readings.cells,
        network=_store(schema.RadialNetwork, estimate, estimate.tree),
        residuals=_store(schema.Residuals, watch.model),
        bypassed={bus: _store(schema.Bypass, bypass) for bus, bypass in detector.faults.bypassed.items()},
    )


def restored(found: schema.Monitor, log: IncidentLog, options: Options) -> MeterMonitor:
    network = found.network
    estimate = _load(RadialEstimate, network, tree=Tree(network.behind, network.measurements.root))
    watch = _load(Watch, found, model=_load(ResidualModel, found.residuals, estimate=estimate))
    detector = _load(
        MeterDetector,
        found,
        watch=watch,
        readings=replace(restored_readings(found), cells=found.cells),
        log=log,
        false_alerts_per_year=options.false_alerts_per_year,
        faults=MeterFaults(found.set_aside, {bus: _load(Bypass, bypass) for bus, bypass in found.bypassed.items()}),
    )
    return _load(MeterMonitor, found, detector=detector, choice=_load(Choice, found), supply=_load(Supply, found))


def stored_check(check: TimeBaseCheck) -> schema.TimeBaseCheck | None:
    return _store(schema.TimeBaseCheck, check, **stored_readings(check.readings)) if check.readings.size_bytes else None


def restored_check(found: schema.TimeBaseCheck | None) -> TimeBaseCheck:
    return _load(TimeBaseCheck, found, readings=restored_readings(found)) if found else TimeBaseCheck()


def stored_readings(readings: Readings) -> dict[str, object]:
    return {"readings": readings.parts, "waiting": History.of(readings.waiting) if readings.waiting else None}


def restored_readings(found: schema.Monitor | schema.TimeBaseCheck | Area) -> Readings:
    waiting = list(_translation.converted(found.waiting).snapshots()) if found.waiting else []
    return Readings(parts=_translation.converted(found.readings), waiting=waiting)

"""A tracker to the stored format, and back."""

from collections.abc import Iterable
from dataclasses import replace

import msgspec
import numpy as np

from monitor.core.event import Event
from monitor.core.model import Line
from monitor.core.options import Options
from monitor.core.reading import Channel, Snapshot
from monitor.detection.controls import Controls
from monitor.detection.drift import DriftDetector, DriftTrack
from monitor.detection.hypotheses.localization import Localization
from monitor.detection.incidents import IncidentLog
from monitor.detection.outage import EnergizationState
from monitor.detection.preprocessing import MeasurementPreprocessor
from monitor.detection.residuals import Checked, Predictor
from monitor.detection.sensors import ClockFaults, ExcludedSensors, Exclusion
from monitor.detection.sequential import SequentialTest
from monitor.detection.staleness import Staleness
from monitor.detection.threshold import ChiSquareThreshold
from monitor.engine.area import checkpoint as areas
from monitor.engine.area.job import AreaJob
from monitor.engine.detector import ChangeDetector
from monitor.engine.meters import checkpoint as meters
from monitor.engine.meters.job import MeterJob
from monitor.engine.meters.monitor import MeterMonitor
from monitor.engine.meters.synchronous import TimeBaseCheck
from monitor.engine.online import OnlineEstimator
from monitor.engine.request import Request
from monitor.engine.schedule import Backlog
from monitor.engine.states import TRANSITIONS, State
from monitor.engine.tracker import GridTracker
from monitor.estimation.imputation import ImputedSample, PseudoMeasurements, Sample
from monitor.estimation.moments import Imputation, Moments, RollingCovariance
from monitor.estimation.noise import Noise
from monitor.estimation.parameters.network import NetworkParameters
from monitor.estimation.regression import Regression
from monitor.estimation.rls import InformationState
from monitor.estimation.window import CarriedMoments, Window
from monitor.measurement.inference import KINDS
from monitor.measurement.timing.history import History
from monitor.stored import schema
from monitor.stored.codec import Translation
from monitor.topology.estimate import NetworkEstimate
from monitor.topology.job import Job
from monitor.topology.reconstruction import Outcome


def stored(tracker: GridTracker) -> schema.Grid:
    estimator, detector, backlog, request = tracker.estimator, tracker.detector, tracker.backlog, tracker.request
    pending = schema.Pending(refit_at=tracker.refit_at, wanted=backlog.wanted, refusals=backlog.refusals)
    learned = None
    if estimator and detector:
        learned, pending = _learned(estimator, detector), _pending(tracker, estimator, detector)
    return _store(
        schema.Grid,
        options=_json(tracker.options),
        model=tracker.model,
        snapshots=tracker.count,
        time_ns=tracker.log.now_ns,
        channels=backlog.snapshots[-1].channels if backlog.snapshots else (),
        backlog=stored_snapshots(backlog.snapshots),
        backlog_carried=backlog.carried,
        learned=learned,
        monitor=meters.stored(tracker.monitor) if tracker.monitor else None,
        area=areas.stored(tracker.area) if tracker.area else None,
        incidents=_incidents(tracker),
        pending=msgspec.structs.replace(pending, **_stored_jobs(request) if request else {}),
    )


def restored(grid: schema.Grid) -> GridTracker:
    incidents, pending, options = grid.incidents, grid.pending, msgspec.json.decode(grid.options, type=Options)
    events = {incident.event.id: incident.event for incident in incidents.open}
    log = _load(IncidentLog, incidents, grid=grid.model.grid, now_ns=grid.time_ns, open=events)
    stale = _waiting_for("readings", incidents)
    staleness = Staleness(
        last_ns=np.array(incidents.last_ns, np.intp),
        missed=np.array(incidents.missed, np.intp),
        last_gap=np.array(incidents.last_gap, np.intp),
        incidents=[event.id for event in stale if event.buses],
        silence=next((event.id for event in stale if not event.buses), None),
    )
    clock_faults = ClockFaults({event.buses[0]: event.id for event in _waiting_for("clock", incidents)})
    snapshots = restored_snapshots(grid.backlog, grid.channels)
    backlog = _load(Backlog, pending, snapshots=snapshots, carried=_converted(grid.backlog_carried))
    state, estimator, detector = State.LEARNING, None, None
    if grid.learned:
        estimator = _estimator(grid.learned, incidents, pending)
        detector = _detector(estimator, log, grid.learned, incidents, pending, options)
        state = State.RELEARNING if backlog.carried else TRANSITIONS[State.MONITORING][detector.condition]
        state = State.LOCALIZING if detector.localization else state
    if monitor := meters.restored(grid.monitor, log, options) if grid.monitor else None:
        state = State.MONITORING_READINGS
    request = _request(pending.job, backlog) if pending.job else None
    check = meters.restored_check(pending.time_base_check)
    request = _meter_request(pending.meter_job, request, backlog, monitor or check) if pending.meter_job else request
    if area := areas.restored(grid.area, log, options) if grid.area else None:
        state = State.MONITORING_AREA
        if job := pending.area_job:
            request = Request(
                areas.restored_job(job, area, msgspec.json.decode(job.options, type=Options)), job.due_ns, 0
            )
    parts: dict[str, object] = {
        "area": area,
        "staleness": staleness,
        "clock_faults": clock_faults,
        "backlog": backlog,
        "request": request,
        "time_base_check": check,
    }
    parts |= {"log": log, "state": state, "estimator": estimator, "detector": detector, "monitor": monitor}
    return _load(GridTracker, pending, incidents, options=options, model=grid.model, count=grid.snapshots, **parts)


def stored_snapshots(snapshots: Iterable[Snapshot]) -> list[schema.Snapshot]:
    return [_store(schema.Snapshot, snapshot) for snapshot in snapshots]


def restored_snapshots(snapshots: list[schema.Snapshot], channels: tuple[Channel, ...]) -> list[Snapshot]:
    first = {count: channels[:count] for count in {len(snapshot.values) for snapshot in snapshots}}
    return [
        Snapshot(one.time_ns, first[len(one.values)], one.values, one.hours_off, one.offsets_s) for one in snapshots
    ]


def _json(options: Options) -> str:
    return msgspec.json.encode(options, order="sorted").decode()


def _waiting_for(what: str, incidents: schema.Incidents) -> list[Event]:
    return [incident.event for incident in incidents.open if incident.waits_for == what]


def _incidents(tracker: GridTracker) -> schema.Incidents:
    log, staleness, estimator, detector = tracker.log, tracker.staleness, tracker.estimator, tracker.detector
    drift, localization = estimator.drift if estimator else DriftDetector(), detector.localization if detector else None
    waits = {"sensor_fault": "device", "data_stale": "readings", "impedance_change": "rest"}
    waits |= {"topology_change": "fit", "neutral_fault": "repair", "unmetered_load": "device"}
    by_id = dict.fromkeys(detector.settling if detector else (), "fit")
    by_id |= {event.id: "location" for event in [tracker.monitor and tracker.monitor.detector.unlocated] if event}
    by_id |= dict.fromkeys(tracker.clock_faults.incidents.values(), "clock")
    by_id |= {localization.incident: "location"} if localization else {}
    return _store(
        schema.Incidents,
        log,
        tracker,
        open=[
            _store(schema.OpenIncident, event=x, waits_for=by_id.get(x.id) or waits[x.kind]) for x in log.open.values()
        ],
        without_supply=tracker.progress().without_supply,
        drifts=list(drift.tracks.values()),
        baselines=list(drift.baselines.values()),
        learned_snapshots=estimator.count if estimator else 0,
        **{name: getattr(staleness, name).tolist() for name in ("last_ns", "missed", "last_gap")},
    )


def _learned(estimator: OnlineEstimator, detector: ChangeDetector) -> schema.Learned:
    predictor, window, preprocessor = estimator.predictor, estimator.window, detector.preprocessor
    return _store(
        schema.Learned,
        *(window, window.covariance, predictor, preprocessor.controls),
        network=estimator.latest,
        regression=predictor.fallback if predictor.network else predictor.model,
        statistics=_store(schema.Statistics, preprocessor.pseudo, preprocessor.energization),
        noise_level=detector.threshold,
    )


def _pending(tracker: GridTracker, estimator: OnlineEstimator, detector: ChangeDetector) -> schema.Pending:
    covariance, preprocessor = estimator.window.covariance, detector.preprocessor
    return _store(
        schema.Pending,
        *(detector.localization or Localization("", []), preprocessor.energization, preprocessor.controls, detector),
        *(detector.test, estimator.predictor, estimator.drift, covariance, tracker, tracker.backlog),
        rows=covariance.batch,
        last_row=covariance.last,
        recovering={bus: exclusion[1:] for bus, exclusion in preprocessor.excluded.buses.items()},
        job=None,
        meter_job=None,
        area_job=None,
        time_base_check=meters.stored_check(tracker.time_base_check),
    )


def _estimator(learned: schema.Learned, incidents: schema.Incidents, pending: schema.Pending) -> OnlineEstimator:
    estimate, regression = _converted(learned.network), _converted(learned.regression)
    model, fallback = (estimate.network, regression) if estimate else (regression, None)
    covariance = _load(RollingCovariance, learned, pending, batch=pending.rows, last=pending.last_row)
    tracks = {_pair(drift.baseline): _converted(drift) for drift in incidents.drifts}
    drift = DriftDetector(pending.runs, tracks, {_pair(line): line for line in incidents.baselines})
    predictor = _load(Predictor, learned, pending, model=model, fallback=fallback)
    window = _load(Window, learned, covariance=covariance)
    return OnlineEstimator(predictor, estimate, window, drift, incidents.learned_snapshots)


def _detector(
    estimator: OnlineEstimator,
    log: IncidentLog,
    learned: schema.Learned,
    incidents: schema.Incidents,
    pending: schema.Pending,
    options: Options,
) -> ChangeDetector:
    metering = estimator.metering
    faulty = {event.buses[0]: event.id for event in _waiting_for("device", incidents)}
    preprocessor = MeasurementPreprocessor(
        metering,
        _load(PseudoMeasurements, learned.statistics, metering=metering),
        _load(EnergizationState, learned.statistics, pending, metering=metering),
        replace(Controls.of(metering, options), settings=learned.settings, since_step=pending.since_step),
        ExcludedSensors({bus: Exclusion(faulty[bus], *pending.recovering.get(bus, ())) for bus in faulty}),
    )
    unlocated = [_load(Localization, pending, incident=event.id) for event in _waiting_for("location", incidents)]
    return _load(
        ChangeDetector,
        pending,
        estimator=estimator,
        preprocessor=preprocessor,
        log=log,
        threshold=_converted(learned.noise_level).at_rate(options.false_alerts_per_year, metering.period_s),
        test=_load(SequentialTest, pending),
        localization=next(iter(unlocated), None),
        settling=[event.id for event in _waiting_for("fit", incidents)],
        deenergized=frozenset(map(metering.buses.index, incidents.without_supply)),
    )


def _pair(line: Line) -> frozenset[str]:
    return frozenset((line.from_bus, line.to_bus))


def _stored_jobs(request: Request) -> dict[str, object]:
    """A result that a job on readings has delivered is not stored, so a restart runs that job again."""
    job, found = request.job, dict[str, object]()
    if isinstance(job, AreaJob):
        return {"area_job": areas.stored_job(job, request.due_ns, _json(job.options))}
    if isinstance(job, MeterJob):
        until_ns, options = int(job.history.times_ns[-1]), _json(job.options)
        found["meter_job"] = _store(schema.MeterJob, request, job, until_ns=until_ns, options=options)
        if not job.laboratory:
            return found
        job, request = job.laboratory, replace(request, delivered=False, outcome=None)
    moments = None if request.covers else job.data
    return found | {"job": _store(schema.Job, request, job, moments=moments, options=_json(job.options))}


def _meter_request(
    stored: schema.MeterJob, rows: Request | None, backlog: Backlog, kept: MeterMonitor | TimeBaseCheck
) -> Request:
    options, laboratory = msgspec.json.decode(stored.options, type=Options), rows.job if rows else None
    if not stored.covers:
        return Request(kept.job_until(stored.until_ns, options, stored.model), stored.due_ns, 0)
    history = History.of(backlog.snapshots[: stored.covers])
    return _load(Request, stored, job=_load(MeterJob, stored, history=history, options=options, laboratory=laboratory))


def _request(job: schema.Job, backlog: Backlog) -> Request:
    metering, options = _converted(job.measurements), msgspec.json.decode(job.options, type=Options)
    data = _converted(job.moments) if job.moments else backlog.rows(metering, job.covers)
    return _load(Request, job, job=_load(Job, job, metering=metering, data=data, options=options))


def _stored_network(estimate: NetworkEstimate) -> schema.Network:
    network, names = estimate.network, estimate.names
    lines, without_supply = [(names[a], names[b]) for a, b in network.ends], [names[k] for k in estimate.deenergized]
    sources = estimate, network.state, network.noise, network
    return _store(schema.Network, *sources, lines=lines, without_supply=tuple(sorted(without_supply)))


def _restored_network(stored: schema.Network) -> NetworkEstimate:
    node = {name: k for k, name in enumerate(stored.names)}
    ends, root = np.array([(node[a], node[b]) for a, b in stored.lines], np.intp), node[stored.measurements.root_name]
    network = _load(NetworkParameters, stored, ends=ends, root=root, **_gaussian(stored))
    return _load(NetworkEstimate, stored, network=network, deenergized=frozenset(map(node.get, stored.without_supply)))


def _gaussian(stored: schema.Gaussian) -> dict[str, object]:
    return {"state": _load(InformationState, stored), "noise": _load(Noise, stored)}


_translation: Translation = Translation(
    {
        **dict.fromkeys(KINDS, schema.Measurements),
        CarriedMoments: schema.CarriedMoments,
        Checked: schema.Tested,
        ChiSquareThreshold: schema.NoiseLevel,
        DriftTrack: schema.Drift,
        Imputation: schema.Imputation,
        ImputedSample: schema.Imputed,
        Moments: schema.Moments,
        Outcome: schema.Outcome,
        Sample: schema.Sample,
    },
    {
        schema.Measurements: lambda one: _translation.load(next(kind for kind in KINDS if kind.kind == one.kind), one),
        Regression: lambda one: _translation.store(schema.Regression, one, one.state, one.noise),
        schema.Regression: lambda one: _translation.load(Regression, one, **_gaussian(one)),
        NetworkEstimate: _stored_network,
        schema.Network: _restored_network,
    },
    measurements="metering",
)
_store, _load, _converted = _translation.store, _translation.load, _translation.converted

"""A tracker that has learned a grid again from its stored readings takes over from the one that has been watching.

The new one has found incidents of its own. Those that the operator already knows keep their ids and are not reported
again. Of the rest, recent ones are alerts and older ones are history.
"""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from datetime import UTC, datetime
from math import inf
from typing import NamedTuple

from msgspec.structs import replace

from monitor.core.clock import iso
from monitor.core.event import Event
from monitor.detection import findings
from monitor.detection.incidents import Finding, IncidentLog
from monitor.engine.checkpoint import restored, stored
from monitor.engine.tracker import GridTracker
from monitor.stored import area, schema

Incident = list[Event]
"""Its events, in order."""
STILL_OPEN = datetime.max.replace(tzinfo=UTC)
LASTING = ("neutral_fault", "unmetered_load")
"""These stay open until they are repaired, and so are alerts however long ago they began."""


class Handover(NamedTuple):
    tracker: GridTracker
    alerts: list[Event]
    past: list[Event]


def hand_over(
    old: GridTracker, new: GridTracker, found: Sequence[Event], reported: Sequence[Event], alerts_from_ns: int
) -> Handover:
    """`found` are the new tracker's events, and `reported` the old one's latest. Neither tracker is changed."""
    alerts_from, now_ns = datetime.fromisoformat(iso(alerts_from_ns)), max(old.log.now_ns, new.log.now_ns)
    unknown = unreported(found, known := [*reported, *old.log.open.values()])
    taken = {event.id for event in known}
    fresh = {event.id: event.id + "-refit" * (event.id in taken) for event in unknown}
    lasting = {event.id for event in new.log.open.values() if event.kind in LASTING}
    recent = (event for event in unknown if event.id in lasting or datetime.fromisoformat(event.onset) >= alerts_from)
    ids = {event.id: fresh[event.id] for event in recent}
    alerts, past = ([replace(x, id=fresh[x.id]) for x in unknown if (x.id in ids) == alert] for alert in (True, False))
    log = IncidentLog(old.log.grid, now_ns, dict(old.log.open))
    candidates = [incident for incident in _incidents(found) if incident[0].id not in fresh]
    clocks, unseen = set(old.clock_faults.incidents.values()), list[Event]()
    for incident in _incidents(event for event in old.log.open.values() if event.id not in clocks):
        partner = next((other for other in reversed(candidates) if _continues(other, incident)), None)
        if not partner and _can_follow_bypass(incident[-1], old, new):
            unseen.append(incident[-1])
            continue
        candidates = [other for other in candidates if other is not partner]
        change = (
            None if old.area or new.area else findings.difference(old.model, new.model, by_branches=bool(new.monitor))
        )
        _continue(incident[-1], partner, log, change)
        if partner and incident[-1].id in log.open:
            ids[partner[-1].id] = incident[-1].id
    tracker = restored(_with_incidents(stored(new), old, log, ids))
    if unseen and old.monitor and tracker.monitor:
        tracker.log.open.update((event.id, event) for event in unseen)
        tracker.monitor.detector.take_bypasses(old.monitor.detector, [event.buses[0] for event in unseen])
    return Handover(tracker, [*alerts, *log.take(), *tracker.report_latest()], past)


def unreported(found: Iterable[Event], reported: Iterable[Event]) -> list[Event]:
    """The events of those changes and faults of devices that are none of the reported ones."""
    known = _incidents(reported)
    return [event for one in _incidents(found) if not any(_same(one, other) for other in known) for event in one]


def _incidents(events: Iterable[Event]) -> list[Incident]:
    """But for silences, which are the stream's and not the grid's."""
    by_id: dict[str, Incident] = {}
    for event in events:
        by_id.setdefault(event.id, []).append(event)
    return [one for one in by_id.values() if one[-1].kind not in ("model_ready", "data_stale")]


def _same(one: Incident, other: Incident) -> bool:
    """Whether one that was found overlaps a reported one in time, and no location tells them apart."""
    starts = [datetime.fromisoformat(x[0].onset) for x in (one, other)]
    ends = [datetime.fromisoformat(x[-1].time) if x[-1].state == "resolved" else STILL_OPEN for x in (one, other)]
    if max(starts) > min(ends):
        return False
    a, b = _location(one), _location(other)
    if a is None or b is None:
        return a is None or other[-1].state != "resolved"  # To locate what was given up is news.
    if "neutral_fault" in (a.kind, b.kind):
        return a.kind == b.kind and bool(set(a.buses) & set(b.buses))
    if {"sensor_fault", "unmetered_load"} & {a.kind, b.kind}:
        return a.kind == b.kind and a.buses == b.buses
    if "impedance_change" in (a.kind, b.kind):  # A line can drift for weeks, while much else happens.
        return bool(set(a.changed) & set(b.changed)) or starts[0] == starts[1]
    return True


def _continues(one: Incident, reported: Incident) -> bool:
    """A fault that lasts is not given up for a disturbance at the same time that the new tracker has not located."""
    return _same(one, reported) and (reported[-1].kind not in LASTING or _location(one) is not None)


def _can_follow_bypass(event: Event, old: GridTracker, new: GridTracker) -> bool:
    """Readings that begin after a meter was bypassed take that load as usual, but will show when it has gone."""
    if event.kind != "unmetered_load" or not (old.monitor and new.monitor):
        return False
    bus, before, now = event.buses[0], old.monitor.detector.faults, new.monitor.detector.faults
    return bus in before.bypassed.keys() - now.bypassed.keys() and bus in new.monitor.metering.buses


def _location(incident: Incident) -> Event | None:
    located = [event for event in incident if event.state == "located"]
    named = (event for event in incident if event.state == "resolved" and (event.opened or event.closed or event.buses))
    return located[-1] if located else next(named, None)


def _continue(event: Event, partner: Incident | None, log: IncidentLog, change: Finding | None) -> None:
    """Bring an open incident to where the new tracker has it. With no partner, the models' `change` may explain it."""
    located = _location(partner) if partner else None
    named = ("kind", "opened", "closed", "changed", "buses")
    if located and (event.state == "detected" or any(getattr(event, key) != getattr(located, key) for key in named)):
        log.advance(event.id, "explained", Finding(**{key.name: getattr(located, key.name) for key in fields(Finding)}))
    elif not partner and change and event.state == "detected":
        log.advance(event.id, "explained", change)
    if partner and partner[-1].state == "detected":
        log.open[event.id] = replace(event, state="detected")
    elif (partner and partner[-1].state == "located") or (not partner and event.kind == "neutral_fault"):
        return  # Readings that begin after a neutral has failed do not show that it is sound.
    elif log.open[event.id].state == "located":
        log.settle(event.id, findings.REFITTED)
    else:
        log.advance(event.id, "relearned", Finding(kind=event.kind, summary=findings.RELEARNED))


def _with_incidents(grid: schema.Grid, old: GridTracker, log: IncidentLog, ids: dict[str, str]) -> schema.Grid:
    """Of its open incidents it keeps those in `ids`, under their new ones. Live readings raise any other again."""
    incidents, pending = grid.incidents, grid.pending
    kept = [
        replace(one, event=log.open.get(name) or replace(one.event, id=name))
        for one in incidents.open
        if (name := ids.get(one.event.id))
    ]
    waits = {one.waits_for for one in kept}
    if "location" in {one.waits_for for one in incidents.open} - waits:
        grid, pending = replace(grid, backlog=[], backlog_carried=None), replace(pending, job=None, meter_job=None)
        grid = replace(grid, monitor=grid.monitor and replace(grid.monitor, onset_s=None))
    names = {one.event.id for one in kept}
    kept += [
        schema.OpenIncident(x, "repair") for x in log.open.values() if x.kind == "neutral_fault" and x.id not in names
    ]
    if monitor := grid.monitor:
        buses = {bus for one in kept if one.waits_for == "device" for bus in one.event.buses}
        faulty = {bus: onset_s for bus, onset_s in monitor.set_aside.items() if bus in buses}
        grid = replace(grid, monitor=replace(monitor, set_aside=faulty))
    if grid.area and (detector := grid.area.detector):
        grid = replace(grid, area=replace(grid.area, detector=_with_changes(detector, ids, kept)))
    kept += [schema.OpenIncident(event, "readings") for event in log.open.values() if event.kind == "data_stale"]
    kept += [schema.OpenIncident(log.open[incident], "clock") for incident in old.clock_faults.incidents.values()]
    drifts = [
        replace(drift, incident=ids[drift.incident])
        if drift.incident in ids
        else replace(drift, incident=None, reported=None)
        for drift in incidents.drifts
    ]
    incidents = replace(
        incidents,
        open=kept,
        drifts=drifts,
        onsets=old.log.onsets
        | {x: max(n, old.log.onsets.get(x, 0)) for x, n in incidents.onsets.items() if x[0].isdigit()},
        operated=incidents.operated | old.log.operated,
        announced=old.announced if grid.learned or grid.monitor or (grid.area and grid.area.detector) else "learning",
    )
    pending = replace(pending, correctable=pending.correctable if "fit" in waits else None)
    return replace(grid, incidents=incidents, pending=pending, time_ns=log.now_ns)


def _with_changes(detector: area.Detector, ids: dict[str, str], kept: list[schema.OpenIncident]) -> area.Detector:
    """An area's detector goes on with the changes and the faulty meters of the incidents that are kept."""
    names, faulty = (
        {one.event.id for one in kept},
        {bus for x in kept if x.waits_for == "device" for bus in x.event.buses},
    )
    changes = [
        replace(change, incident=ids[change.incident]) for change in detector.open if ids.get(change.incident) in names
    ]
    since_s = {bus: time_s for bus, time_s in detector.since_s.items() if time_s < inf or bus in faulty}
    return replace(detector, open=changes, since_s=since_s)

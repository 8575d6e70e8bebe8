"""IEEE 33 with field errors, on which something happens once it has been learned."""

from collections import defaultdict
from copy import deepcopy
from itertools import islice

from monitor.core.options import Options
from monitor.engine.tracker import GridTracker
from simulators import FieldErrors, Pmus, Scenario, Switching, ieee33
from tests.support.truth import keys

FEEDER = ieee33()
FIELD = Pmus(field_errors=FieldErrors())
ONSET = 300
TOLD, NAMED = {"topology_change": 3, "sensor_fault": 10, "impedance_change": 20}, 30
"""Snapshots within which a change must be told, and named."""
TRANSFER = Switching(opened=[("6", "7")], closed=[("7", "20")])
OTHER_TRANSFER = Switching(opened=[("27", "28")], closed=[("24", "28")])

_learned = {}


def story(*episodes, length=50, feeder=FEEDER, **settings):
    """It ends `length` snapshots after the onset."""
    settings = {"period_s": 900, "devices": FIELD} | settings
    return Scenario(feeder, snapshots=ONSET + length, episodes=episodes, **settings)


def replay(snapshots, **settings):
    """The alerts, and the model as it then stands. Stories that begin alike share their learning."""
    snapshots, options = iter(snapshots), Options(**settings)
    opening = list(islice(snapshots, ONSET - 10))
    key = options, *((snapshot.time_ns, snapshot.values.round(6).tobytes()) for snapshot in opening)
    if key not in _learned:
        tracker = GridTracker.new("north", options)
        _learned[key] = tracker, [event for snapshot in opening for event in tracker.feed(snapshot)]
    tracker, events = deepcopy(_learned[key])
    events += [event for snapshot in snapshots for event in tracker.feed(snapshot)]
    return [event for event in events if event.kind != "model_ready"], tracker.model


def incidents(events):
    """The events of each, in the order of their beginnings."""
    by_id = defaultdict(list)
    for event in events:
        by_id[event.id].append(event)
    return list(by_id.values())


def named(scenario, incident, onset, kind="topology_change"):
    """The `located` event of an incident, which must have been told and named in time, and resolved."""
    assert [event.state for event in incident] == ["detected", "located", "resolved"]
    told, located, _ = incident
    assert onset <= scenario.number(told.time) < onset + TOLD[kind]
    assert scenario.number(located.time) <= onset + NAMED
    assert located.kind == kind
    return located


def switching(event):
    return Switching(keys(event.opened), keys(event.closed))

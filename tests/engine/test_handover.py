"""What becomes of each incident when a tracker that has learned the grid again takes over."""

from dataclasses import replace
from functools import cache

import pytest

from monitor.core.clock import LAST_NS
from monitor.core.options import Options
from monitor.engine.handover import hand_over
from monitor.engine.tracker import GridTracker
from simulators import ReversedCurrent, Silence
from tests.service.store.bench import THERE, scenario

NEVER = LAST_NS // 2


@cache
def stream(*episodes, transfer=True):
    script = {THERE: scenario().script[THERE]} if transfer else {}
    return list(replace(scenario(), snapshots=THERE + 60, script=script, episodes=episodes))


def fed(snapshots, tracker=None):
    tracker = tracker or GridTracker.new("north", Options(root="0"))
    return tracker, [event for one in snapshots for event in tracker.feed(one) if event.kind != "model_ready"]


def story(events):
    return [(event.state, bool(event.opened)) for event in events if event.kind != "model_ready"]


@pytest.mark.parametrize("stop", [THERE + 2, THERE + 3, THERE + 5, THERE + 40])
def test_an_incident_that_the_new_one_saw_begin_earlier_keeps_its_id_and_is_told_once(stop):
    snapshots = stream()
    (old, reported), (new, found) = fed(snapshots[:THERE] + snapshots[THERE + 1 : stop + 1]), fed(snapshots[: stop + 1])
    assert reported[0].id != found[0].id
    tracker, alerts, past = hand_over(old, new, found, reported, 0)
    events = reported + alerts + fed(snapshots[stop + 1 :], tracker)[1]
    assert story(events) == [("detected", False), ("located", True), ("resolved", True)]
    assert ({event.id for event in events}, past) == ({reported[0].id}, [])


@pytest.mark.parametrize(("alerts_from_ns", "told"), [(0, True), (NEVER, False)])
def test_an_incident_that_was_never_reported_is_an_alert_if_it_is_recent_and_else_history(alerts_from_ns, told):
    (old, _), (new, found) = fed(stream()[:THERE]), fed(stream())
    _, alerts, past = hand_over(old, new, found, [], alerts_from_ns)
    assert (alerts, past) == ((found, []) if told else ([], found))


def test_an_incident_that_the_new_one_does_not_have_is_resolved():
    (old, reported), (new, found) = fed(stream()[: THERE + 4]), fed(stream(transfer=False)[: THERE + 4])
    tracker, alerts, _ = hand_over(old, new, found, reported, 0)
    assert ([(event.id, event.state) for event in alerts], tracker.log.open) == ([(reported[0].id, "resolved")], {})


def test_a_fault_that_history_leaves_open_is_raised_by_live_readings():
    snapshots = stream(ReversedCurrent("3", start=150), transfer=False)
    new, found = fed(snapshots[:THERE])
    tracker, alerts, past = hand_over(GridTracker.new("north", Options(root="0")), new, found, [], NEVER)
    assert ([event.kind for event in alerts], past) == (["model_ready"], found)
    assert [(event.state, event.buses) for event in fed(snapshots[THERE:], tracker)[1]][-1] == ("located", ("3",))


def test_a_silence_goes_on_under_its_id():
    snapshots = stream(Silence("5", start=150, stop=220), transfer=False)
    (old, reported), (new, found) = fed(snapshots[:THERE]), fed(snapshots[20:THERE])
    tracker, alerts, past = hand_over(old, new, found, reported, 0)
    events = reported + alerts + past + fed(snapshots[THERE:], tracker)[1]
    assert [(event.id, event.state) for event in events] == [(reported[0].id, x) for x in ("detected", "resolved")]

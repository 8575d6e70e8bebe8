import pytest

from monitor.service.grid.counters import RECENT_EVENTS, EventCounters
from monitor.stored import schema
from tests.service.fakes import event

LINE = (("6", "7"),)


def counted(history):
    return {kind: count for kind, count in history.incidents.items() if count}


@pytest.mark.parametrize(
    ("events", "changes"),
    [
        ([event("detected"), event("resolved")], 0),
        ([event("detected"), event(opened=LINE), event(closed=LINE), event("resolved", closed=LINE)], 1),
        ([event("detected"), event("resolved", opened=LINE)], 1),
        ([event(opened=LINE), event(incident="2", closed=LINE)], 2),
        ([event(kind="sensor_fault"), event("resolved", kind="model_ready")], 0),
    ],
)
def test_each_located_topology_change_counts_once(events, changes):
    history = EventCounters()
    for one in events:
        history.record(one)
    assert history.changes == changes
    assert history.last_change_s == (1772409600 if changes else None)


def test_an_incident_counts_once_under_the_kind_that_it_turns_out_to_be():
    history = EventCounters()
    for one in (
        event("detected"),
        *(event(state, kind="impedance_change") for state in ("located", "located", "resolved")),
        event("detected", incident="2", kind="data_stale"),
        event("detected", incident="3", kind="sensor_fault"),
        event("resolved", incident="4", kind="model_ready"),
    ):
        history.record(one)
    assert counted(history) == {"impedance_change": 1, "data_stale": 1}


@pytest.mark.parametrize("kind", ["neutral_fault", "unmetered_load"])
def test_a_fault_first_taken_for_a_switching_is_no_topology_change(kind):
    history = EventCounters(schema.Counters(incidents={"sensor_fault": 2}))
    assert history.incidents[kind] == 0
    for one in (event("detected"), event(kind=kind), event(kind=kind), event("resolved", kind=kind)):
        history.record(one)
    assert (counted(history), history.changes) == ({"sensor_fault": 2, kind: 1}, 0)


def test_an_incident_that_is_located_anew_counts_once_under_each_kind():
    history = EventCounters()
    for kind in ("impedance_change", "neutral_fault", "impedance_change", "neutral_fault"):
        history.record(event(kind=kind))
    history.record(event("resolved", kind="neutral_fault"))
    assert counted(history) == {"impedance_change": 1, "neutral_fault": 1}


def test_an_incident_that_outlasts_the_recent_events_is_not_counted_again():
    history = EventCounters()
    history.record(event(kind="unmetered_load"))
    for number in range(RECENT_EVENTS):
        history.record(event("detected", incident=f"other-{number}"))
    history.record(event("resolved", kind="unmetered_load"))
    assert counted(history) == {"unmetered_load": 1}

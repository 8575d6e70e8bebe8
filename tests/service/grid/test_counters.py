import pytest

from monitor.service.grid.counters import EventCounters
from tests.service.fakes import event

LINE = (("6", "7"),)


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
    assert history.incidents == {"topology_change": 0, "impedance_change": 1, "sensor_fault": 0, "data_stale": 1}

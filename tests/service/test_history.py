import pytest

from monitor.service.history import History
from tests.service.puppet import event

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
    history = History()
    for one in events:
        history.record(one)
    assert history.changes == changes
    assert history.last_change_s == (1772409600 if changes else None)

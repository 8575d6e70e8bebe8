import json

import pytest
from msgspec.structs import replace

from monitor.core.model import Bus
from monitor.service.http.area_views import Focus
from monitor.service.http.dashboard import DRAWN_BUSES, LISTED_GRIDS, drawing_view, fleet_view, model_around
from monitor.service.outputs import Report
from monitor.service.store.history_db import HistoryDb
from tests.service.fakes import FakeTracker, event
from tests.support.servers import get


def report(status="identified", *, heard=True, last_change_s=None, events=(), **progress):
    tracker = FakeTracker()
    known = {
        "model": replace(tracker.model, status=status),
        "progress": replace(tracker.progress(), **progress),
        "events": events,
        "last_seen_ns": {"0": 0} if heard else {},
        "last_change_s": last_change_s,
    }
    return Report(**dict.fromkeys(Report._fields, 0) | known)


def test_the_fleet_is_listed_worst_first():
    worst_first = [
        ("Neutral fault", report(without_supply=("1",), open_incidents=(event(kind="neutral_fault"), event()))),
        ("Outage", report(without_supply=("1", "2"))),
        ("Outage", report(without_supply=("1",), open_incidents=(event(kind="sensor_fault"),))),
        ("Topology change", report(open_incidents=(event("detected"),))),
        ("Silent", report(open_incidents=(event(kind="data_stale"),))),
        ("Impedance change", report(open_incidents=(event(kind="impedance_change"),))),
        ("Device fault", report(open_incidents=(event(kind="sensor_fault"),))),
        ("Silent devices", report(open_incidents=(event(kind="data_stale", buses=("1",)),))),
        ("Poor fit", report(fit_ratio=3.1)),
        ("Cannot store", report()._replace(cannot_store=True)),
        ("Unmetered load", report(open_incidents=(event(kind="unmetered_load"),))),
        ("Catching up", report("learning", heard=False)._replace(catching_up=True)),
        ("No readings", report("learning", heard=False)),
        ("Learning", report("learning")),
        ("Partly known", report("partial")),
        ("Normal", report(fit_ratio=2.9, last_change_s=60)),
        ("Normal", report()),
    ]
    named = [(str(99 - rank), *pair) for rank, pair in enumerate(worst_first)]
    view = fleet_view({grid: one for grid, _, one in reversed(named)}, "")
    assert [(row["grid"], row["condition"]) for row in view["grids"]] == [one[:2] for one in named]


def test_a_large_fleet_is_counted_whole_and_any_grid_is_found():
    reports = {f"Feeder-{number:04}": report() for number in range(1000)} | {"last": report(without_supply=("1",))}
    view = fleet_view(reports, "")
    assert (view["found"], len(view["grids"]), view["grids"][0]["grid"]) == (1001, LISTED_GRIDS, "last")
    view = fleet_view(reports, "feeder-0999")
    assert [row["grid"] for row in view["grids"]] == ["Feeder-0999"]
    assert [(one["condition"], one["count"]) for one in view["counts"]] == [("Outage", 1), ("Normal", 1000)]


def test_the_models_around_an_incident_are_those_of_its_time():
    times = [f"2026-03-02T00:0{minute}:00Z" for minute in range(4)]
    history, located = HistoryDb(None), replace(event(), onset=times[1], time=times[2])
    history.add([*(replace(FakeTracker().model, time=time) for time in times), located])
    around = [model_around(report(events=(located,)), history, located.id, before=side) for side in (True, False)]
    assert [model.time for model in around] == [times[0], times[2]]
    assert model_around(report(open_incidents=(located,)), history, located.id, before=True).time == times[0]
    assert model_around(report(events=(located,)), history, "another", before=True) is None
    history.close()


@pytest.mark.parametrize("view", ["grid", "drawing"])
def test_a_grid_is_found_by_any_name_and_a_wrong_one_is_reported(mosquitto, daemon_thread, view):
    with daemon_thread(mosquitto.address, [".."]) as daemon:
        assert get(daemon.http, f"/dashboard/{view}?grid=..")[0] == 200
        status, text = get(daemon.http, f"/dashboard/{view}?grid=south")
        assert (status, json.loads(text)) == (404, {"error": "This daemon watches no grid of that name."})


def test_of_an_area_that_has_no_transformers_yet_only_some_meters_are_drawn():
    buses = tuple(Bus(str(number)) for number in reversed(range(DRAWN_BUSES + 7)))
    view = drawing_view(replace(FakeTracker().model, buses=buses), Focus())
    assert (len(view["places"]), view["left_out"], view["totals"]["buses"]) == (DRAWN_BUSES, 7, len(buses))

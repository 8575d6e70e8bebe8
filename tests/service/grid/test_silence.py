"""A grid from which nothing comes, on the daemon's own clock."""

import time

import pytest

from monitor.service.grid.silence import SilenceTimer
from tests.service.fakes import FakeTracker, Gated, event, ticks
from tests.support.servers import eventually, get, metric


@pytest.mark.parametrize(("period_s", "lateness_s", "limit_s"), [(0.02, 0, 60), (900, 0, 10_800), (60, 500, 1220)])
def test_the_wait_suits_the_period(period_s, lateness_s, limit_s):
    silence, before_s = SilenceTimer(), time.monotonic()
    assert not silence.runs_out(5, period_s, lateness_s, before_s + 2 * limit_s)
    assert not silence.runs_out(5, period_s, lateness_s, before_s + limit_s - 1)
    assert silence.runs_out(5, period_s, lateness_s, time.monotonic() + limit_s + 1)
    assert not silence.runs_out(5, period_s, lateness_s, time.monotonic() + limit_s + 2)
    assert not silence.runs_out(5, period_s, lateness_s, None)


@pytest.fixture
def impatient(monkeypatch):
    """With a reading a minute, a grid is silent after 0.3 s."""
    monkeypatch.setattr("monitor.service.grid.silence.STALE_SNAPSHOTS", 0.005)
    monkeypatch.setattr("monitor.service.grid.silence.SHORTEST_SILENCE_S", 0)
    monkeypatch.setattr("monitor.service.mqtt.io_thread.FIRST_RETRY_S", 0.05)


@pytest.mark.usefixtures("impatient")
def test_a_silent_grid_is_reported_once_and_resolved_by_its_next_readings(mosquitto, connect, daemon_thread):
    peer = connect(mosquitto.address)
    events = peer.heard["gridmon/north/events"]
    with daemon_thread(mosquitto.address, ["north", "unheard"]) as site:
        eventually(lambda: get(site.http, "/-/ready")[0] == 200)
        peer.send([("gridmon/north/snapshots", [one for _, body in ticks("north", range(10)) for one in body])])
        eventually(lambda: peer.latest("gridmon/north/status").get("open_incidents"))
        for name in ("gridmon_open_incidents", "gridmon_incidents_total"):
            assert metric(site.http, name) == metric(site.http, name, grid="north", kind="data_stale") == 1
        peer.send(ticks("north", [10]))
        eventually(lambda: events[1:])
    assert [(one["id"], one["kind"], one["state"], one["time"]) for one in events[:2]] == [
        (events[0]["id"], "data_stale", "detected", "2026-03-02T00:09:00Z"),
        (events[0]["id"], "data_stale", "resolved", "2026-03-02T00:10:00Z"),
    ]
    assert peer.heard["gridmon/unheard/events"] == []


@pytest.mark.usefixtures("impatient")
def test_it_is_not_reported_while_snapshots_wait_or_the_broker_is_away(
    mosquitto, connect, daemon_thread, monkeypatch, tmp_path
):
    tracker = FakeTracker(job=Gated(tmp_path / "gate"))
    tracker.silence = lambda: [event("detected", kind="data_stale")]
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda *_: tracker)
    with daemon_thread(mosquitto.address) as site:
        eventually(lambda: get(site.http, "/-/ready")[0] == 200)
        peer = connect(mosquitto.address)
        peer.send([("gridmon/north/snapshots", [one for _, body in ticks("north", range(10)) for one in body])])
        eventually(lambda: metric(site.http, "gridmon_lag_seconds") > 0.7)
        peer.close()
        mosquitto.stop()
        eventually(lambda: get(site.http, "/-/ready")[0] == 503)
        (tmp_path / "gate").touch()
        eventually(lambda: len(tracker.fed) == 10)
        time.sleep(0.7)
        assert metric(site.http, "gridmon_incidents_total") == 0
        mosquitto.start()
        eventually(lambda: metric(site.http, "gridmon_incidents_total", kind="data_stale") == 1)

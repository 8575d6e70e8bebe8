"""The daemon's own workings, on real brokers."""

import json
import re
import socket
import threading
from pathlib import Path

import pytest
from msgspec.structs import replace

from monitor.core.errors import InputError
from monitor.ingest.messages.native import MAX_MESSAGE_BYTES
from monitor.service.config.address import Address, free_addresses
from monitor.service.daemon import ThreadEndedError
from monitor.service.mqtt.broker import EmbeddedBroker
from tests.service.fakes import FakeTracker, Gated, event, ticks
from tests.support.servers import eventually, get, listening, metric

INSTANCE = "gridmon/_instances/test"


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("monitor.service.mqtt.io_thread.FIRST_RETRY_S", 0.05)


def ready(site):
    eventually(lambda: get(site.http, "/-/ready")[0] == 200)


def snapshots(site, grid="north"):
    return metric(site.http, "gridmon_snapshots_total", grid=grid)


def test_bad_messages_are_counted_and_logged_and_the_stream_goes_on(mosquitto, connect, daemon_thread, caplog):
    peer, device = connect(mosquitto.address), "gridmon/north/readings/1"
    peer.send([(device, {"time": 1772409600, "vm_v": 230})], retain=True)
    bad = {
        "not_json": (device, b"\xff{"),
        "wrong_shape": (device, 230),
        "bad_time": (device, {"time": "noon", "vm_v": 230}),
        "too_deep": (device, b"[" * 5000 + b"]" * 5000),
        "too_large": (device, b" " * (MAX_MESSAGE_BYTES + 1)),
        "bad_topic": ("gridmon/north/readings/1/2", {"time": 1772409600, "vm_v": 230}),
    }
    with daemon_thread(mosquitto.address) as site:
        ready(site)
        peer.send([*bad.values(), *bad.values(), *ticks("north", range(10))])
        eventually(lambda: snapshots(site) == 10)
        assert metric(site.http, "gridmon_readings_total") == 20
        assert metric(site.http, "gridmon_readings_rejected_total", reason="retained") == 1
        for reason, (topic, _) in bad.items():
            assert metric(site.http, "gridmon_readings_rejected_total", reason=reason) == 2
            assert sum(line.startswith(f"{topic}: rejected ({reason}): ") for line in caplog.messages) == 1


def test_a_broker_that_is_absent_and_then_restarted(mosquitto, connect, daemon_thread):
    mosquitto.stop()
    with daemon_thread(mosquitto.address) as site:
        assert (get(site.http, "/-/healthy")[0], get(site.http, "/-/ready")[0]) == (200, 503)
        for sent in (10, 20):
            mosquitto.start()
            ready(site)
            peer = connect(mosquitto.address)
            for retained in ("gridmon/north/topology", "gridmon/north/status", INSTANCE):
                eventually(lambda: peer.heard[retained])  # noqa: B023 - called at once
            peer.send(ticks("north", range(sent - 10, sent)))
            eventually(lambda: snapshots(site) == sent)  # noqa: B023
            peer.close()
            mosquitto.stop()
            eventually(lambda: get(site.http, "/-/ready")[0] == 503)
            assert metric(site.http, "gridmon_mqtt_connected") == 0


def test_a_refusal_by_the_broker_is_explained(mosquitto, daemon_thread, caplog):
    mosquitto.stop()
    mosquitto.start(anonymous=False)
    with daemon_thread(mosquitto.address) as site:
        eventually(lambda: "refused the connection: Not authorized" in caplog.text)
        assert get(site.http, "/-/ready")[0] == 503


def test_the_session_keeps_readings_while_the_daemon_is_down(mosquitto, connect, daemon_thread, caplog):
    caplog.set_level("INFO")
    with daemon_thread(mosquitto.address, ["north", "south"]) as site:
        ready(site)
    connect(mosquitto.address).send([*ticks("south", range(10)), *ticks("north", range(10))])
    with daemon_thread(mosquitto.address, ["north"]) as site:
        eventually(lambda: snapshots(site) == 10)
    assert caplog.messages.count("south: not in the configuration; unsubscribing") == 1


def test_a_failing_grid_and_a_waiting_one_leave_the_others_running(
    mosquitto, connect, daemon_thread, monkeypatch, tmp_path
):
    failing = FakeTracker("failing")
    failing.feed = lambda _: 1 / 0
    mute = FakeTracker("mute")
    mute.model = replace(mute.model, diagnostics={"not JSON": object()})
    trackers = {
        "mute": [mute],
        "failing": [failing, FakeTracker("failing")],
        "waiting": [FakeTracker("waiting", Gated(tmp_path / "gate"))],
        "sound": [FakeTracker("sound")],
    }
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda grid, _: trackers[grid].pop(0))
    with daemon_thread(mosquitto.address, list(trackers)) as site:
        ready(site)
        connect(mosquitto.address).send([message for grid in trackers for message in ticks(grid, range(10))])
        eventually(lambda: [snapshots(site, grid) for grid in trackers] == [10, 9, 2, 10])
        assert [metric(site.http, "gridmon_internal_errors_total", grid=grid) for grid in trackers] == [1, 1, 0, 0]
        assert metric(site.http, "gridmon_readings_total", grid="waiting") == 20
        (tmp_path / "gate").touch()
        eventually(lambda: snapshots(site, "waiting") == 10)


def test_too_many_waiting_snapshots_push_back_and_none_is_lost(
    mosquitto, connect, daemon_thread, monkeypatch, tmp_path
):
    monkeypatch.setattr(
        "monitor.service.grid.processor.GridTracker.new",
        lambda grid, _: FakeTracker(grid, Gated(tmp_path / "gate")),
    )
    monkeypatch.setattr("monitor.service.pipeline.fleet.MAX_WAITING_READINGS", 16)
    with daemon_thread(mosquitto.address) as site:
        ready(site)
        peer = connect(mosquitto.address)
        peer.send(ticks("north", range(10)))
        eventually(lambda: metric(site.http, "gridmon_readings_total") == 20)
        peer.send(ticks("north", range(10, 50)))
        eventually(lambda: metric(site.http, "gridmon_buffered_messages") == 40)
        (tmp_path / "gate").touch()
        eventually(lambda: snapshots(site) == 50)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_the_daemon_ends_if_its_network_thread_does(mosquitto, connect, daemon_thread, monkeypatch):
    monkeypatch.setattr("monitor.service.pipeline.inbox.Inbox.put", lambda *_: 1 / 0)
    with daemon_thread(mosquitto.address) as site:
        ready(site)
        connect(mosquitto.address).send(ticks("north", [0]))
        eventually(site.future.done)
        assert isinstance(site.future.exception(), ThreadEndedError)
        assert get(site.http, "/-/healthy")[0] == 503


def test_names_stay_text_in_topics_labels_and_paths(mosquitto, connect, daemon_thread):
    grid, level = 'Süd "1/2" #+', 'Süd "1%2F2" %23%2B'
    with daemon_thread(mosquitto.address, [grid]) as site:
        ready(site)
        peer = connect(mosquitto.address)
        peer.send(
            [(f"gridmon/{level}/readings/a%2Fb", readings[0] | {"bus": None}) for _, readings in ticks("", range(9))]
        )
        status = f"gridmon/{level}/status"
        eventually(lambda: peer.latest(status).get("last_reading") == {"a/b": "2026-03-02T00:08:00Z"})
        assert metric(site.http, "gridmon_readings_total", grid=grid) == 9
        assert json.loads(get(site.http, "/api/grids")[1]) == [grid]
        path = "/api/grids/S%C3%BCd%20%221%2F2%22%20%23%2B"
        assert json.loads(get(site.http, f"{path}/status")[1]) == peer.latest(status)
        assert [get(site.http, wrong)[0] for wrong in (f"{path}/other", "/api/grids/other/status")] == [404, 404]


def test_the_manual_lists_just_the_metrics_and_reasons_that_there_are(mosquitto, daemon_thread):
    docs = Path(__file__).parents[2] / "docs"
    manual, inputs = ((docs / page).read_text("utf-8") for page in ("outputs.md", "inputs.md"))
    with daemon_thread(mosquitto.address) as site:
        text = get(site.http, "/metrics")[1]
    assert set(re.findall(r"# TYPE (gridmon_\w+) (\w+)", text)) == set(re.findall(r"`(gridmon_\w+)` \| (\w+)", manual))
    assert {reason for reason in re.findall(r'reason="(\w+)"', text) if f"`{reason}`" not in manual + inputs} == set()


def test_the_embedded_broker_takes_large_messages_and_is_revived(connect, daemon_thread):
    (address,) = free_addresses(1)
    with daemon_thread(address, embedded=True) as site:
        ready(site)
        broker = site.daemon._broker._broker
        assert broker.listeners == [str(address)]
        broker.stop()
        eventually(lambda: metric(site.http, "gridmon_mqtt_connections_total") == 2)
        padded = [(topic, json.dumps(body).encode().ljust(500_000)) for topic, body in ticks("north", range(10))]
        connect(address).send(padded)
        eventually(lambda: snapshots(site) == 10)
    assert not listening(address)


def test_the_embedded_broker_names_a_port_in_use():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = Address(*taken.getsockname())
        with (
            pytest.raises(InputError, match=f"cannot listen on {address}: the port is in use"),
            EmbeddedBroker(address),
        ):
            pass


def test_a_grid_that_is_stuck_on_one_snapshot_holds_up_no_other_and_no_request(
    mosquitto, connect, daemon_thread, monkeypatch
):
    stuck, began, released = FakeTracker("stuck"), threading.Event(), threading.Event()
    stuck.feed = lambda snapshot: began.set() or (released.wait(120) and FakeTracker.feed(stuck, snapshot))
    trackers = {"stuck": stuck, "north": FakeTracker()}
    trackers["north"].feed = lambda _: [event()]
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda grid, _: trackers[grid])
    with daemon_thread(mosquitto.address, list(trackers)) as site:
        ready(site)
        peer = connect(mosquitto.address)
        peer.send(ticks("stuck", range(10)))
        assert began.wait(60)
        peer.send([*ticks("stuck", range(10, 20)), *ticks("north", range(10))])
        eventually(lambda: peer.heard["gridmon/north/events"])
        assert snapshots(site, "stuck") == 0
        assert {get(site.http, path)[0] for path in ("/api/grids/stuck/status", "/dashboard/grid?grid=stuck")} == {200}
        released.set()
        eventually(lambda: snapshots(site, "stuck") == 20)

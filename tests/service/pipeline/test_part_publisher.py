"""What a real broker retains of an area's model."""

import json
from itertools import count

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from monitor.cli import main
from monitor.service.store.history_db import HistoryDb
from tests.service.areas import model_of, town
from tests.service.daemons import Site
from tests.service.fakes import FakeTracker, ticks
from tests.support.servers import eventually, get, metric

TOPOLOGY = "gridmon/north/topology"
ODD_NAME, ODD_LEVEL = "Süd 3/4 #+\0", "Süd 3%2F4 %23%2B%00"


@pytest.fixture
def tracker(monkeypatch):
    tracker = FakeTracker()
    tracker.model = model_of(town())
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda *_: tracker)
    monkeypatch.setattr("monitor.service.grid.saver.Saver._write", lambda _: None)
    return tracker


@pytest.fixture
def site(mosquitto, tmp_path):
    return Site(tmp_path / "a.toml", f'state_dir = "state"\nmqtt.url = "mqtt://{mosquitto.address}"\n[grids."nor*"]')


def parts(peer):
    """The topics below the model's that hold something, by their last levels."""
    heard = dict(peer.heard)
    return {
        topic.removeprefix(f"{TOPOLOGY}/") for topic in heard if topic.startswith(f"{TOPOLOGY}/") and peer.latest(topic)
    }


def expected(names):
    return {"index", "trunk/0", *(f"transformers/{name}" for name in names)}


def renamed(model, old, new):
    return replace(
        model, buses=tuple(replace(bus, transformer=new) if bus.transformer == old else bus for bus in model.buses)
    )


def test_only_changed_parts_are_sent_again_and_those_that_have_gone_are_retracted(site, tracker, mosquitto, connect):
    peer, names, minutes = connect(mosquitto.address), set(town().truth.transformers), count(0, 10)

    def publish(model):
        tracker.model, start = model, next(minutes)
        peer.send(ticks("north", range(start, start + 10)))
        eventually(lambda: peer.latest(TOPOLOGY).get("snapshots") == model.snapshots)

    with site.thread():
        site.await_readiness()
        publish(model_of(town()))
        assert parts(peer) == expected(names)
        publish(model_of(town(), 1))
        (change,) = town().changes
        again = {topic.rpartition("/")[2] for topic, sent in peer.heard.items() if f"{TOPOLOGY}/" in topic and sent[1:]}
        assert again == {"index", *change.transformers}
        publish(renamed(model_of(town(), 1.5), "T01", ODD_NAME))
        assert parts(peer) == expected(names - {"T01"} | {ODD_LEVEL})
        assert ODD_NAME in peer.latest(f"{TOPOLOGY}/index")["transformers"]
    tracker.model = renamed(model_of(town(), 1.75), "T02", "T01")
    with site.thread():
        eventually(lambda: parts(peer) == expected(names - {"T02"}))
        history = HistoryDb(site.path.parent / "state" / "history.sqlite", read_only=True)
        eventually(lambda: history.retained_topics() == {"north": {f"{TOPOLOGY}/{part}" for part in parts(peer)}})
        history.close()


@pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])
def test_a_forgotten_grid_leaves_no_part(site, tracker, mosquitto, connect, running):
    peer = connect(mosquitto.address)

    def forget():
        result = CliRunner().invoke(main, ["forget", str(site.path), "--grid", "north", "--yes"])
        assert result.exit_code == 0, result.output

    with site.thread():
        site.await_readiness()
        peer.send(ticks("north", range(10)))
        eventually(lambda: "index" in parts(peer))
        if running:
            forget()
            eventually(lambda: not parts(peer))
    if not running:
        forget()
        with site.thread():
            eventually(lambda: not parts(peer))


def test_a_broker_that_refuses_the_whole_model_gets_its_parts(tracker, mosquitto, connect, daemon_thread, monkeypatch):
    monkeypatch.setattr("monitor.service.mqtt.packet_limit.LOSSES", 1)
    mosquitto.stop()
    mosquitto.start(settings="max_packet_size 20000\n")
    with daemon_thread(mosquitto.address) as daemon:
        eventually(lambda: metric(daemon.http, "gridmon_mqtt_oversize_messages_total"))
        peer = connect(mosquitto.address)
        eventually(lambda: parts(peer) == expected(town().truth.transformers))
        assert not peer.latest(TOPOLOGY)
        assert len(json.loads(get(daemon.http, "/api/grids/north/topology")[1])["buses"]) == len(tracker.model.buses)
        assert "T01" not in get(daemon.http, "/metrics")[1]

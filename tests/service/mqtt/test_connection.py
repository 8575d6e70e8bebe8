"""Against a Mosquitto with a limit on its packets."""

import re
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from monitor.service.config.address import free_addresses
from monitor.service.config.settings import Config
from monitor.service.mqtt.connection import MOST_FILTERS, Link
from monitor.service.mqtt.packet_limit import LOSSES
from monitor.service.store.history_db import HistoryDb
from tests.service.daemons import Site
from tests.service.fakes import FakeTracker, event, ticks
from tests.support.servers import eventually, metric

LIMIT_BYTES = 2_000
TOPOLOGY, EVENTS, STATUS = (f"gridmon/north/{name}" for name in ("topology", "events", "status"))


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("monitor.service.mqtt.io_thread.FIRST_RETRY_S", 0.05)


def limit(mosquitto, size):
    mosquitto.stop()
    mosquitto.start(settings=f"max_packet_size {size}\n")


@contextmanager
def linked(mosquitto, heard=None):
    def receive(messages):
        heard.extend(message.topic for message in messages)
        return True

    config = Config(name="test", broker=mosquitto.address, embedded=False, http=free_addresses(1)[0], grids={})
    with Link(config, receive) as link:
        eventually(lambda: link.subscribed)
        yield link


def test_an_oversize_model_is_dropped_and_readings_and_the_status_go_on(
    mosquitto, connect, daemon_thread, monkeypatch, caplog
):
    limit(mosquitto, LIMIT_BYTES)
    tracker, peer = FakeTracker(), connect(mosquitto.address)
    tracker.model = replace(tracker.model, warnings=("w" * LIMIT_BYTES,))
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda *_: tracker)
    with daemon_thread(mosquitto.address) as daemon:
        eventually(lambda: metric(daemon.http, "gridmon_mqtt_oversize_messages_total"))
        peer.send(ticks("north", range(30)))
        eventually(lambda: peer.latest(STATUS).get("snapshots") == 30)
        assert metric(daemon.http, "gridmon_mqtt_connections_total") == 1 + LOSSES
        assert peer.latest("gridmon/_instances/test")["online"]
    assert not peer.heard[TOPOLOGY]
    assert re.search(rf"{TOPOLOGY}: dropped a message of 2,\d\d\d bytes", caplog.text)


def test_oversize_events_in_the_history_hold_up_no_other(mosquitto, connect, tmp_path):
    limit(mosquitto, LIMIT_BYTES)
    peer = connect(mosquitto.address)
    history = HistoryDb(tmp_path / "history.sqlite")
    history.add([replace(event(incident=f"{n:03}"), summary="s" * LIMIT_BYTES * (n % 2)) for n in range(500)])
    site = Site(tmp_path / "gridmon.toml", f'state_dir = "."\nmqtt.url = "mqtt://{mosquitto.address}"\n[grids.north]')
    with site.thread():
        eventually(lambda: len(peer.heard[EVENTS]) >= 250)
        assert [int(one["id"]) for one in peer.heard[EVENTS]] == list(range(0, 500, 2))
        assert metric(site.http, "gridmon_mqtt_connections_total") == 1 + LOSSES
        eventually(lambda: len(history.unconfirmed(0, 500)) == 250)
    history.close()


def test_a_dropped_model_is_sent_once_the_limit_is_raised(mosquitto, connect, monkeypatch):
    monkeypatch.setattr("monitor.service.mqtt.packet_limit.FIRST_RETRY_S", 0.5)
    limit(mosquitto, LIMIT_BYTES)
    with linked(mosquitto) as link:
        message = link.publish(TOPOLOGY, replace(FakeTracker().model, warnings=("w" * LIMIT_BYTES,)), retain=True)
        eventually(lambda: message.dropped)
        limit(mosquitto, 2 * LIMIT_BYTES)
        peer = connect(mosquitto.address)
        eventually(lambda: peer.heard[TOPOLOGY])


def test_filters_go_at_most_eight_to_a_packet(mosquitto, connect):
    """Nine of these filters are over the limit, in a SUBSCRIBE and in an UNSUBSCRIBE."""
    first, second = ([f"{name}/{number:098}" for number in range(3 * MOST_FILTERS + 1)] for name in "ab")
    limit(mosquitto, 900)
    heard, peer = [], connect(mosquitto.address)
    with linked(mosquitto, heard) as link:
        for filters in (first, second):
            link.listen(filters)
            confirmation = link.publish(EVENTS, event())  # The broker takes packets in their order.
            eventually(lambda: confirmation.confirmed)  # noqa: B023 - called at once
        peer.send((topic, b"") for topic in first + second)
        eventually(lambda: second[-1] in heard)
        assert (heard, link.connections) == (second, 1)

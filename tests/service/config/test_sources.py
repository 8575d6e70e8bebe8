"""Sources: from the configuration, through a real broker, to readings."""

import json
import time

import pytest

from monitor.core.errors import InputError
from monitor.ingest.messages.profiles import PROFILES
from monitor.service.archive.archive import Archive
from monitor.service.config.address import free_addresses
from monitor.service.config.settings import load_config
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import filters_of, router
from monitor.service.pipeline.listening import listen
from monitor.service.store.folder import StorageErrors
from monitor.service.store.journal import Journal
from tests.service.daemons import Site
from tests.service.fakes import new_intake
from tests.support.devices import DEVICES, NOON_S, measured
from tests.support.servers import Mosquitto, Peer, eventually, metric

GRIDS = "".join(
    f'[grids.{name}]\ntime_zone = "Europe/Oslo"\nsources = [{{ profile = "{name}", topic = "{device.source}" }}]\n'
    for name, device in DEVICES.items()
)


def configured(folder, text):
    (folder / "gridmon.toml").write_text(text)
    return load_config(folder / "gridmon.toml")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One message of each device and a bad one, heard by a daemon and by a listener beside it."""
    folder, readings, add = tmp_path_factory.mktemp("sources"), [], Archive.add
    broker = Mosquitto(folder)
    broker.start()
    site = Site(folder / "gridmon.toml", f'mqtt.url = "mqtt://{broker.address}"\n{GRIDS}')
    messages = [("tele/shed/SENSOR", b"Online"), *((device.topic, device.payload) for device in DEVICES.values())]
    peer, began_ns = Peer(broker.address), time.time_ns()
    try:
        with site.thread(), pytest.MonkeyPatch.context() as patch:
            site.await_readiness()
            patch.setattr(Archive, "add", lambda self, reading: readings.append(reading) or add(self, reading))
            peer.send(messages)
            eventually(lambda: len(readings) >= sum(len(device.readings) for device in DEVICES.values()))
            patch.undo()
            heard = listen(load_config(site.path), 1.0, lambda: peer.send(messages))
            eventually(lambda: metric(site.http, "gridmon_readings_rejected_total", reason="not_json") == 2)
            presence = [
                one["online"] for topic in list(peer.heard) if "_instances" in topic for one in peer.heard[topic]
            ]
    finally:
        peer.close()
        broker.stop()
    return readings, heard, presence, range(began_ns, time.time_ns())


@pytest.mark.parametrize("profile", PROFILES)
def test_a_devices_payload_reaches_the_daemon_as_the_right_readings(run, profile):
    readings, _, _, meanwhile = run
    wanted = DEVICES[profile].readings
    own = [reading for reading in readings if reading.channel.bus in {bus for bus, _ in wanted}]
    assert {reading.channel[:2]: measured(reading.values) for reading in own} == wanted
    (time_ns,) = {reading.time_ns for reading in own}
    assert time_ns in meanwhile if profile == "shelly-pro-3em" else time_ns == NOON_S * 10**9


def test_a_listen_hears_the_same_and_leaves_the_daemon_connected(run):
    _, heard, presence, _ = run
    assert presence == [True]
    for name, device in DEVICES.items():
        (snapshot,) = heard[name].snapshots
        rows = zip(snapshot.channels, snapshot.values, strict=True)
        assert {channel[:2]: measured(values) for channel, values in rows} == device.readings
        assert heard[name].rejected == ({"not_json": 1} if name == "tasmota" else {})
    assert heard["tasmota"].examples["not_json"].startswith("tele/shed/SENSOR: ")


def test_a_listen_explains_a_broker_that_is_absent_or_refuses(tmp_path, mosquitto):
    with pytest.raises(InputError, match="cannot reach the broker"):
        listen(configured(tmp_path, f'mqtt.url = "mqtt://{free_addresses(1)[0]}"\n[grids.north]'), 1)
    mosquitto.stop()
    mosquitto.start(anonymous=False)
    with pytest.raises(InputError, match="refused the login"):
        listen(configured(tmp_path, f'mqtt.url = "mqtt://{mosquitto.address}"\n[grids.north]'), 1)


def test_the_time_of_arrival_is_the_same_in_a_replay(tmp_path):
    config, device = configured(tmp_path, GRIDS), DEVICES["shelly-pro-3em"]
    journal = Journal(tmp_path / "journal", StorageErrors())
    journal.append([Message(device.topic, json.dumps(device.payload).encode(), arrival_ns=NOON_S * 10**9)])
    journal.close()
    journal, intake = Journal(tmp_path / "journal", StorageErrors()), new_intake(config.grids["shelly-pro-3em"])
    ((message,),) = journal.replay()
    journal.close()
    intake.take(message, router(config)(message.topic))
    assert [snapshot.time_ns for snapshot in intake.sequencer.flush()] == [NOON_S * 10**9]


def test_topics_find_their_grid_and_bus(tmp_path):
    config = configured(
        tmp_path,
        '[grids."lv-*"]\nsources = [{ profile = "tasmota", topic = "site/{grid}/{bus}/#" }]\n'
        '[grids.lv-depot]\nsources = [{ profile = "amsreader", topic = "ams/{grid}", bus.value = "gate" }]',
    )
    route = router(config)
    assert filters_of(config)[2:] == ["ams/lv-depot", "site/+/+/#"]
    assert route("site/lv-1/3%2F4/tele/SENSOR")[:3] == ("lv-1", "3/4", True)
    assert route("ams/lv-depot").config.profile == "amsreader"
    assert route("gridmon/lv-1/readings/7") == ("lv-1", "7", True, None)
    assert {route(topic).grid for topic in ("site/mv-1/7", "site/lv-depot/7", "old/lv-2/snapshots")} == {""}


TASMOTA = 'profile = "tasmota", topic = "t/{bus}"'


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ('profile = "tasmotta", topic = "t/{bus}"', 'did you mean "tasmota"'),
        ('profile = "tasmota"', "topic: missing"),
        ('profile = "tasmota", topic = "t/+"', "name the bus once"),
        (f'{TASMOTA}, bus = "id"', "name the bus once"),
        ('topic = "t/{bus}"', "maps no value"),
        ('profile = "tasmota", topic = "t/m{bus}"', "a whole level"),
        ('profile = "tasmota", topic = "#/{bus}"', "a whole level"),
        ('profile = "tasmota", topic = "gridmon/{bus}"', "cannot be a source's"),
        (f'{TASMOTA}, time_zone = "../Oslo"', "is not a time zone"),
        (f'{TASMOTA}, time_zone = "Europe"', "is not a time zone"),
        (f'{TASMOTA}, volts = "U"', "unknown key"),
        (f'{TASMOTA}, p_w = "P", p_kw = "P"', "the same quantity"),
        (f'{TASMOTA}, p_w = {{ path = "P", scale = nan }}', "finite number"),
        (f"{TASMOTA}, p_w = {{ scale = -1 }}", "path: missing"),
        (f"{TASMOTA}, p_w = 3", "must be text in quotes or a table"),
        (f"{TASMOTA}, im_a = false", "map vm_v and im_a too"),
        (f'{TASMOTA}, vm_v = "U{{phase}}"', "must list three"),
        (f'{TASMOTA}, phase.value = "L1"', "is not a, b or c"),
        (f'{TASMOTA}, to = {{ path = "id", pattern = "(" }}', "not a regular expression"),
        (f'{TASMOTA}, to = {{ path = "id", pattern = "x" }}', "one group"),
        (f"{TASMOTA} }}, {{ {TASMOTA}", "sources.1 takes the same topics"),
    ],
)
def test_a_wrong_source_is_one_problem_under_its_key(tmp_path, source, problem):
    with pytest.raises(InputError) as raised:
        configured(tmp_path, f"[grids.north]\nsources = [{{ {source} }}]")
    (only,) = raised.value.problems
    assert problem in only
    assert "grids.north.sources." in only

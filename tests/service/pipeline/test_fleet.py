"""Patterns, replicas, reloading, and faults that must leave a daemon's process running."""

import json
import signal

import pytest

from monitor.core.errors import InputError
from monitor.service.config.address import free_addresses
from monitor.service.config.replicas import owner
from monitor.service.config.settings import load_config
from tests.service.daemons import Site
from tests.service.fakes import ticks
from tests.support.servers import eventually, get, metric


def watched(site):
    return set(json.loads(get(site.http, "/api/grids")[1]))


def readings(site, **labels):
    return metric(site.http, "gridmon_readings_total", **labels)


def ignored(site, reason):
    return metric(site.http, "gridmon_messages_ignored_total", reason=reason)


def stream(grids, numbers=range(10)):
    return [message for grid in grids for message in ticks(grid, numbers)]


def test_an_exact_name_wins_and_then_the_first_pattern(tmp_path):
    tables = ["lv-*", "lv-1", "[a]?*", "*"]
    config = load_config(Site(tmp_path / "a.toml", "".join(f'grids."{t}".root = "{t}"\n' for t in tables)).path)
    roots = {"lv-1": "lv-1", "lv-10": "lv-*", "lv-a/b": "lv-*", "LV-1": "*", "[a]?b": "[a]?*", "ab": "*"}
    assert {grid: config.settings_of(grid).options.root for grid in roots} == roots
    assert not any(map(config.settings_of, ["", "_instances", "*", "lv-\n1", "lv-1 ", "a" * 201]))


def test_more_named_grids_than_the_limit_are_refused(tmp_path):
    with pytest.raises(InputError, match="2 grids are more than max_grids = 1"):
        load_config(Site(tmp_path / "a.toml", "max_grids = 1\n[grids.a]\n[grids.b]").path)


def test_grids_are_discovered_up_to_the_limit(mosquitto, connect, tmp_path, caplog):
    site = Site(
        tmp_path / "a.toml", f'max_grids = 3\nmqtt.url = "mqtt://{mosquitto.address}"\n[grids."lv-*"]\n[grids.a]'
    )
    with site.thread():
        site.await_readiness()
        peer = connect(mosquitto.address)
        peer.send(stream(["mv-1", "lv-1", "lv-2"]))
        eventually(lambda: readings(site) == 40)
        peer.send(stream([f"lv-{number}" for number in range(3, 503)], [0]) + stream(["a"]))
        eventually(lambda: readings(site) == 60)
        assert watched(site) == {"a", "lv-1", "lv-2"}
        assert (ignored(site, "too_many_grids"), ignored(site, "no_such_grid")) == (500, 10)
        eventually(lambda: peer.latest("gridmon/lv-2/status").get("snapshots") == 10)
    assert caplog.text.count("max_grids = 3 is reached") == 1


def test_a_grid_that_sent_one_message_gives_way_and_in_the_end_expires(mosquitto, connect, tmp_path, monkeypatch):
    keys = f'max_grids = 4\nstate_dir = "state"\nmqtt.url = "mqtt://{mosquitto.address}"\n[grids."*"]'
    site, peer = Site(tmp_path / "a.toml", keys), connect(mosquitto.address)
    with site.thread():
        site.await_readiness()
        peer.send(stream(["first"]) + stream([f"junk-{number}" for number in range(200)], [0]))
        eventually(lambda: ignored(site, "too_many_grids") == 197)
    with site.thread():
        site.await_readiness()
        sent = iter(range(1000))
        eventually(lambda: peer.send(stream(["second"], [next(sent)])) or "second" in watched(site))
        assert watched(site) == {"first", "second", "junk-1", "junk-2"}
        monkeypatch.setattr("monitor.service.pipeline.seen_once.EXPIRY_S", 0)
        peer.send(stream(["second"], range(1000, 1002)))
        eventually(lambda: watched(site) == {"first", "second"})
    assert not list(tmp_path.glob("state/*/junk*"))


def test_the_embedded_broker_serves_patterns(connect, tmp_path, monkeypatch):
    (broker,) = free_addresses(1)
    monkeypatch.setattr("monitor.service.config.settings.DEFAULT_BROKER", broker)
    site = Site(tmp_path / "a.toml", '[grids."*"]')
    with site.thread():
        site.await_readiness()
        connect(broker).send(stream(["a", "b"]))
        eventually(lambda: readings(site) == 40)
        assert watched(site) == {"a", "b"}


@pytest.mark.parametrize("by_pattern", [True, False])
def test_two_replicas_on_one_broker_watch_each_grid_once(mosquitto, connect, tmp_path, by_pattern):
    grids = [f"lv-{number}" for number in range(8)]
    shared = f'name = "fleet"\nmqtt.url = "mqtt://{mosquitto.address}"\nreplicas.count = 2\n'
    tables = '[grids."lv-*"]' if by_pattern else "".join(f"[grids.{grid}]\n" for grid in grids)
    sites = [
        Site(tmp_path / f"{ordinal}.toml", f"{shared}replicas.ordinal = {ordinal}\n{tables}") for ordinal in (0, 1)
    ]
    shares = [{grid for grid in grids if owner(grid, 2) == ordinal} for ordinal in (0, 1)]
    assert all(shares)
    with sites[0].thread(), sites[1].thread():
        for site in sites:
            site.await_readiness()
        connect(mosquitto.address).send(stream(grids))
        eventually(lambda: [readings(site) for site in sites] == [20 * len(share) for share in shares])
        assert [watched(site) for site in sites] == shares
        eventually(lambda: sum(ignored(site, "other_replica") for site in sites) == (80 if by_pattern else 0))
        assert [metric(site.http, "gridmon_mqtt_connections_total") for site in sites] == [1, 1]


def test_a_replica_with_no_grid_is_ready(mosquitto, tmp_path):
    keys = f'mqtt.url = "mqtt://{mosquitto.address}"\n[replicas]\ncount = 2\nordinal = {1 - owner("a", 2)}\n[grids.a]'
    site = Site(tmp_path / "a.toml", keys)
    with site.thread():
        site.await_readiness()
        assert watched(site) == set()


def test_sighup_reloads_the_grids_and_a_bad_file_changes_nothing(mosquitto, connect, tmp_path):
    head, peer = f'mqtt.url = "mqtt://{mosquitto.address}"\n', connect(mosquitto.address)
    site = Site(tmp_path / "a.toml", head + "[grids.kept]\n[grids.changed]\n[grids.gone]")
    with site.process() as daemon:

        def reload(text, logged, times=1):
            site.write(head + text)
            daemon.process.send_signal(signal.SIGHUP)
            eventually(lambda: daemon.log().count(logged) == times)

        site.await_readiness()
        peer.send(stream(["kept", "changed", "gone"]))
        eventually(lambda: readings(site) == 60)

        reload("[grids.kept]\nroot = 7", f"not reloaded: {site.path}: grids.kept.root: must be text in quotes")
        assert (watched(site), readings(site)) == ({"kept", "changed", "gone"}, 60)

        reload('[grids.kept]\n[grids.changed]\nroot = "0"\n[grids.new]', "subscribed at", 2)
        peer.send(stream(["gone", "kept", "changed", "new"], range(10, 20)))
        eventually(lambda: [readings(site, grid=grid) for grid in ("kept", "changed", "new")] == [40, 40, 20])
        assert watched(site) == {"kept", "changed", "new"}
        assert "next start" not in daemon.log()

        reload('name = "other"\n[grids."k*"]', "subscribed at", 3)
        peer.send(stream(["kept", "kin"], range(20, 30)))
        eventually(lambda: [readings(site, grid=grid) for grid in ("kept", "kin")] == [60, 20])
        assert watched(site) == {"kept", "kin"}
        assert metric(site.http, "gridmon_readings_rejected_total") == 0
        assert metric(site.http, "gridmon_mqtt_connections_total") == 1
        assert "take effect at the next start" in daemon.log()


FAULTY_TRACKER = """
from monitor.engine.tracker import GridTracker
feed = GridTracker.feed
GridTracker.feed = lambda self, snapshot: 1 / 0 if self.model.grid == "faulty" else feed(self, snapshot)
"""


def test_a_process_outlasts_an_absent_broker_its_restart_and_a_faulty_grid(mosquitto, connect, tmp_path):
    mosquitto.stop()
    site = Site(tmp_path / "a.toml", f'mqtt.url = "mqtt://{mosquitto.address}"\n[grids.faulty]\n[grids.sound]')
    with site.process(FAULTY_TRACKER) as daemon:
        eventually(lambda: "cannot reach the broker" in daemon.log())
        for sent in (10, 20):
            site.await_readiness(503)
            mosquitto.start()
            site.await_readiness()
            peer = connect(mosquitto.address)
            peer.send(stream(["faulty", "sound"], range(sent - 10, sent)))
            eventually(lambda: peer.latest("gridmon/sound/status").get("snapshots") == sent)  # noqa: B023 - called at once
            peer.close()
            mosquitto.stop()
        errors = [metric(site.http, "gridmon_internal_errors_total", grid=grid) for grid in ("faulty", "sound")]
        assert errors[0] > errors[1] == 0
        assert "faulty: internal error" in daemon.log()
        daemon.process.terminate()
        assert daemon.process.wait() == 0

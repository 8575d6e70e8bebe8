"""Kills, a full disk and overload, on real processes with Mosquitto."""

import json
import random
import resource
import sqlite3
import time
from contextlib import closing, contextmanager

import msgspec
import pytest

from monitor.core.event import Event
from monitor.service.config.address import free_addresses
from monitor.service.store.history_db import HistoryDb
from tests.service.store.bench import AMID, BACK, LENGTH, bench, stream, told, unbroken
from tests.service.store.process import daemon
from tests.support.servers import eventually, get, metric

OFTEN = {"pipeline.checkpoint_scheduler.ROUND_BYTES": 8_000, "store.journal.SEGMENT_BYTES": 4_000}
"""So that kills fall amid checkpoints and cuts too."""


class Site:
    def __init__(self, folder, broker, peer):
        self.config, self.state, self.peer = folder / "gridmon.toml", folder / "state", peer
        (self.http,) = free_addresses(1)
        self.config.write_text(
            f'state_dir = "state"\nmqtt.url = "mqtt://{broker}"\nhttp.listen = "{self.http}"\n[grids.north]\nroot = "0"'
        )

    @contextmanager
    def daemon(self, constants=OFTEN):
        with daemon(self.config, constants) as process:
            eventually(lambda: get(self.http, "/-/ready")[0] == 200)
            yield process

    def send(self, start, stop):
        self.peer.send([message for messages in stream()[start:stop] for message in messages])

    def metric(self, name):
        return metric(self.http, f"gridmon_{name}")

    def log(self):
        return self.config.with_suffix(".log").read_text()

    def heard(self):
        return told(msgspec.convert(self.peer.heard["gridmon/north/events"], list[Event]))

    def assert_as_unbroken(self):
        events, report = unbroken()
        eventually(lambda: self.metric("snapshots_total") == LENGTH)
        eventually(lambda: told(events)[-1] in self.heard())
        assert list(dict.fromkeys(self.heard())) == told(events)
        with closing(HistoryDb(self.state / "history.sqlite", read_only=True)) as history:
            assert told(history.events()) == told(events)
        counts = [self.metric(f"{name}_total") for name in ("readings", "topology_changes", "internal_errors")]
        assert counts == [report.readings, 2, 0]
        lines = json.loads(get(self.http, "/api/grids/north/topology")[1])["lines"]
        for line, expected in zip(lines, report.model.lines, strict=True):
            assert (line["from"], line["to"]) == (expected.from_bus, expected.to_bus)
            assert abs(line["r_ohm"] - expected.r_ohm) <= expected.r_std_ohm
            assert abs(line["x_ohm"] - expected.x_ohm) <= expected.x_std_ohm


@pytest.fixture
def site(tmp_path, mosquitto, connect):
    return Site(tmp_path, mosquitto.address, connect(mosquitto.address))


def test_twenty_kills_change_nothing(site):
    rng, step = random.Random(6), LENGTH // 20
    for start in range(0, LENGTH, step):
        with site.daemon():
            site.send(start, start + step)
            if start % 100 == 80:  # Else no life would be long enough for a reconstruction.
                eventually(lambda: site.metric("snapshots_total") >= start)  # noqa: B023 - called at once
            time.sleep(rng.choice([0, 0.02, 0.2]) * rng.random())
    with site.daemon():
        site.assert_as_unbroken()
    assert "ERROR" not in site.log()


def test_sigterm_saves_all_and_nothing_is_sent_twice(site):
    with site.daemon({}) as process:
        site.send(0, AMID)
        eventually(lambda: site.heard()[1:])
        process.terminate()
        process.join()
        assert process.exitcode == 0
    for segment in site.state.glob("journal/*"):
        segment.unlink()
    site.send(AMID, LENGTH)
    with site.daemon({}):
        site.assert_as_unbroken()
    assert site.heard() == told(unbroken()[0])


def test_events_that_the_broker_never_confirmed_are_sent_at_the_next_start(site):
    with bench(site.state) as run:
        run.feed(0, LENGTH)
    with site.daemon(), closing(sqlite3.connect(site.state / "history.sqlite")) as history:
        site.assert_as_unbroken()
        eventually(lambda: history.execute("SELECT min(confirmed) FROM events").fetchall() == [(1,)])


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize("killed", [False, True], ids=["going on", "killed once there is room"])
def test_a_full_disk_lets_alerts_out_says_so_and_loses_nothing(site, killed):
    events, status = told(unbroken()[0]), "gridmon/north/status"
    with site.daemon({}) as process:
        site.send(0, 150)
        eventually(lambda: site.metric("snapshots_total") == 150 and site.heard())
        site.config.with_suffix(".log").write_text("")  # The limit holds for the log too.
        limits = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1_000, limits[1]))
        site.send(150, LENGTH)
        eventually(lambda: site.peer.latest(status)["snapshots"] == LENGTH and events[-1] in site.heard())
        assert site.heard() == events
        marks = [event.get("stored") for event in site.peer.heard["gridmon/north/events"]]
        assert marks == [None] + [False] * (len(events) - 1)
        eventually(lambda: site.peer.latest("gridmon/north/topology")["snapshots"] > BACK)
        assert (site.peer.latest(status)["cannot_store"], site.metric("cannot_store")) == (True, 1)
        code, cause = get(site.http, "/-/ready")
        assert (code, cause.startswith("cannot store")) == (503, True)
        assert "the journal (File too large)" in cause
        assert "cannot write the journal" in site.log()

        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)
        eventually(lambda: get(site.http, "/-/ready")[0] == 200)
        if not killed:
            eventually(lambda: site.heard() == events + events[1:])
            assert not any("stored" in event for event in site.peer.heard["gridmon/north/events"][len(events) :])
            eventually(lambda: not site.peer.latest(status)["cannot_store"])
            assert site.metric("cannot_store") == 0
            site.assert_as_unbroken()
    with site.daemon():
        site.assert_as_unbroken()


def test_overload_pushes_back_and_loses_nothing(site):
    with site.daemon({"pipeline.inbox.MESSAGE_OVERHEAD_BYTES": 1 << 20, "pipeline.fleet.MAX_WAITING_READINGS": 30}):
        site.send(0, LENGTH)
        site.assert_as_unbroken()


def test_readings_that_were_dropped_on_the_way_are_counted(site):
    with site.daemon():
        site.send(0, 20)
        site.peer.send([message for messages in stream()[20:23] for message in messages[:4]])
        site.send(23, 40)
        eventually(lambda: site.metric("snapshots_total") == 40)
        assert site.metric("readings_missing_total") == 3 * 2

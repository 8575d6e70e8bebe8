"""The commands as an operator runs them, with the real engine, and the daemon stopped or running."""

import json
import os
import signal
import subprocess
import sys
from statistics import median

import pytest

from monitor.core.clock import iso
from monitor.core.reading import VM
from monitor.service.admin.spool import Spool
from monitor.service.config.replicas import owner
from monitor.service.store.storage import opened
from simulators import Silence
from tests.support.archives import exchanged, of_bus, same, stored, table_of, village
from tests.support.servers import eventually

SNAPSHOTS, BUSES = 600, 7
VILLAGE = list(village(SNAPSHOTS))
EXCHANGE = list(exchanged(village(1200), "h3", "new", 500, 1.004))
KILL = "import os, {0} as m; real = m.{1}; m.{1} = lambda *a, **k: (real(*a, **k), os.kill(os.getpid(), 9))"


def killed(site, module, function, command, *words):
    """Run a command that dies as a function first returns."""
    program = f"{KILL.format(module, function)}\nfrom monitor.cli import main\nmain()"
    process = subprocess.run([sys.executable, "-c", program, command, site.path, *words], stderr=subprocess.DEVNULL)
    assert process.returncode == -signal.SIGKILL


def test_an_import_is_learned_and_adds_nothing_the_second_time(site, either):
    with either():
        first, second = site.load(VILLAGE), site.load(VILLAGE)
        eventually(lambda: site.call("model").exit_code == 0 and site.run("model")[0]["lines"])
    assert [(one["added"], one["present"]) for one in (first, second)] == [
        (BUSES * SNAPSHOTS, 0),
        (0, BUSES * SNAPSHOTS),
    ]
    assert same(stored(site.state), table_of(VILLAGE))
    assert (site.alerts(), list((site.state / "requests").iterdir())) == ([], [])


def test_an_import_takes_the_readers_options_and_the_grids_zone(site, tmp_path):
    site.configure('[grids."../a/b"]\ntime_zone = "Europe/Berlin"\narchive_days = 1\n')
    (tmp_path / "map.toml").write_text('time = "When"\nvm_v = "U"\n')
    (folder := tmp_path / "devices").mkdir()
    (folder / "m1.csv").write_text("When,U\n2026-03-02 12:00,230\n2026-03-02 12:15,\n2026-03-01 12:00,231\n")
    result = site.call("import", folder, "--devices", "--mapping", tmp_path / "map.toml")
    assert "Added 1 reading to ../a/b; 0 were there already, and 1 was rejected" in result.stdout
    assert "Left out 1 of the oldest as older than archive_days = 1" in result.stdout
    site.run("import", "-", "--time-zone", "UTC", given="time,bus,vm_v\n2026-03-02 12:00,m1,229\n")
    rows = of_bus(stored(site.state, "../a/b"), "m1")
    assert list(map(iso, rows["time_ns"].tolist())) == ["2026-03-02T11:00:00Z", "2026-03-02T12:00:00Z"]


def test_an_import_that_fails_or_is_killed_changes_nothing(site):
    site.store(VILLAGE[:10])
    path = site.recording(VILLAGE)
    killed(site, "monitor.service.archive.importing", "prepare", "import", path)
    assert any((site.state / "requests").glob("*/*.parquet"))
    path.write_text(path.read_text() + "2026-04-01T00:00:00Z,h1,high,1,1\n")
    assert f"line {BUSES * SNAPSHOTS + 2}" in site.refusal("import", path)
    assert list((site.state / "requests").iterdir()) == []
    assert same(stored(site.state), table_of(VILLAGE[:10]))


def test_a_committed_import_outlasts_its_command(site):
    killed(site, "monitor.service.admin.spool", "Ticket.commit", "import", site.recording(VILLAGE))
    with site.running():
        site.await_buses(lambda buses: len(buses) == BUSES)
    assert same(stored(site.state), table_of(VILLAGE))


def test_a_command_takes_over_from_a_daemon_that_dies(site):
    site.store(VILLAGE)
    with site.process() as daemon:
        site.await_readiness()
        os.kill(daemon.process.pid, signal.SIGSTOP)
        words = [sys.executable, "-m", "monitor.cli", "relearn", site.path, "--format", "json"]
        with subprocess.Popen(words, stdout=subprocess.PIPE) as command:
            eventually(Spool(site.state).waiting)
            daemon.process.kill()
            assert json.loads(command.communicate()[0])["status"] in ("partial", "identified")


def test_relearn_leaves_out_what_is_older_until_it_is_asked_for_all(site, either):
    def error_ohm():
        return median(line["r_std_ohm"] for line in site.run("model")[0]["lines"])

    site.load(VILLAGE)
    from_all_ohm = error_ohm()
    with either():
        assert "no reading" in site.refusal("relearn", "--since", "2026-12-01")
        site.run("relearn", "--since", iso(VILLAGE[300].time_ns))
        eventually(lambda: error_ohm() > 1.2 * from_all_ohm)
        site.run("relearn")
        eventually(lambda: error_ohm() == pytest.approx(from_all_ohm))


def test_a_forgotten_meter_leaves_the_archive_and_the_model(site, either):
    def metered():
        return {bus["id"] for bus in site.run("model")[0]["buses"] if not bus["hidden"]}

    site.store(VILLAGE)
    with either():
        assert "--yes: is needed" in site.refusal("forget", "--grid", "north", "--bus", "h2")
        for wrong in ("h22", ""):
            assert "it has h1, h2," in site.refusal("forget", "--grid", "north", "--bus", wrong, "--yes")
        site.run("forget", "--grid", "north", "--bus", "h2", "--yes")
        eventually(lambda: site.call("model").exit_code == 0 and metered() == {"sub", "h1", "h3", "h4", "h5", "h6"})
    assert len(stored(site.state).rows) == (BUSES - 1) * SNAPSHOTS
    assert not len(of_bus(stored(site.state), "h2"))


def test_a_grid_is_forgotten_also_when_it_is_no_longer_configured(site, either):
    site.configure("[grids.north]\n[grids.south]\n")
    for grid in ("north", "south"):
        site.store(VILLAGE[:200], "--grid", grid)
    site.configure()
    assert list(site.state.rglob("south*"))
    with either():
        site.run("forget", "--grid", "south", "--yes")
        assert "no grid 'south'" in site.refusal("forget", "--grid", "south", "--yes")
    assert list(site.state.rglob("south*")) == []
    assert same(stored(site.state), table_of(VILLAGE[:200]))


@pytest.mark.parametrize("scaled", [True, False])
def test_no_incident_follows_a_replacement_because_it_is_scaled(site, scaled, monkeypatch):
    if not scaled:
        monkeypatch.setattr("monitor.service.archive.replacement.MAX_STEP", 0)
    site.load(EXCHANGE[:SNAPSHOTS])
    before = site.alerts()
    assert ("are scaled by +0." in site.run("replace", "h3", "new")[0]["message"]) == scaled
    with site.running():
        site.send(EXCHANGE[SNAPSHOTS:])
        eventually(lambda: site.view("status")["last_reading"].get("new") == iso(EXCHANGE[-1].time_ns))
        site.await_buses(lambda buses: "new" in buses and "h3" not in buses)
        eventually(lambda: site.view("status")["snapshots"] > len(EXCHANGE) - 10 or not scaled)
        open_incidents = site.view("status")["open_incidents"]
    since = [event for event in site.alerts() if event not in before and event["state"] != "resolved"]
    assert bool(since or open_incidents) != scaled, since


def test_a_replacement_that_is_killed_halfway_is_finished_and_scales_once(site):
    site.store(EXCHANGE[:SNAPSHOTS])
    killed(site, "monitor.service.archive.files", "write_atomically", "replace", "h3", "new")
    assert len(of_bus(stored(site.state), "new")) in range(101, SNAPSHOTS)
    site.run("relearn")
    ratios = of_bus(stored(site.state), "new")["values"][:500, VM] / of_bus(table_of(EXCHANGE), "h3")["values"][:, VM]
    assert ratios == pytest.approx(ratios[0], rel=1e-9)
    assert ratios[0] == pytest.approx(1.004, abs=2e-4)
    assert not len(of_bus(stored(site.state), "h3"))


def test_a_daemon_goes_on_from_a_backup_with_its_model_readings_and_open_incident(site, tmp_path):
    story = list(village(800, episodes=[Silence("h2", start=650, stop=750)]))
    site.configure("[grids.north]\n[grids.south]\n")
    site.store(VILLAGE[:10], "--grid", "south")
    site.configure()
    site.load(story[:SNAPSHOTS])
    with site.running():
        site.send(story[SNAPSHOTS:700])
        (incident,) = eventually(lambda: site.view("status")["open_incidents"])
        eventually(lambda: site.view("status")["last_reading"]["h1"] == iso(story[699].time_ns))
        site.run("backup", tmp_path / "a/copy")
        lines = site.view("topology")["lines"]
        assert "exists already" in site.refusal("backup", tmp_path / "a")
    assert same(stored(tmp_path / "a/copy"), table_of(story[:700]))
    assert same(stored(tmp_path / "a/copy", "south"), table_of(VILLAGE[:10]))
    site.configure(top='state_dir = "a/copy"\n')
    with site.running():
        assert (site.view("topology")["lines"], site.view("status")["open_incidents"]) == (lines, [incident])
        site.send(story[700:])
        eventually(lambda: site.alerts()[-1]["state"] == "resolved")
    assert {event["id"] for event in site.alerts()} == {incident["id"]}


def test_a_backup_that_fails_leaves_no_target(site, tmp_path, monkeypatch):
    def full(staged, folder):
        (folder / "format").touch()
        raise OSError(28, "No space left on device")

    site.store(VILLAGE[:10])
    (target := tmp_path / "a/empty").mkdir(parents=True)
    with monkeypatch.context() as patch:
        patch.setattr("monitor.cli.commands.backup.copy_into", full)
        assert site.call("backup", target).exit_code == 1
    assert list(target.parent.rglob("*")) == [target]
    site.run("backup", target)
    assert same(stored(target), table_of(VILLAGE[:10]))
    assert "inside the state_dir" in site.refusal("backup", site.state / "archive/x")


def test_mistakes_are_named(site):
    assert "holds nothing" in site.refusal("relearn")
    site.store(VILLAGE[:10])
    assert "which has north" in site.refusal("relearn", "--grid", "nort")
    assert "--since:" in site.refusal("relearn", "--since", "Monday")
    assert "must differ" in site.refusal("replace", "h1", "h1")
    assert "not its replacement" in site.refusal("replace", "h1", "h2")
    assert "not UTF-8" in site.refusal("replace", "h1", "\udcff")
    with opened(site.state):
        assert "another gridmon" in site.refusal("relearn")
    assert Spool(site.state).waiting() == []
    site.configure('[grids."*"]\n')
    assert "--grid: is needed" in site.refusal("relearn")
    assert "no readings of a grid 'nort'" in site.refusal("relearn", "--grid", "nort")
    site.configure(f"replicas = {{count = 2, ordinal = {1 - owner('north', 2)}}}\n[grids.north]\n")
    for words in (["import", "-"], ["forget", "--grid", "north", "--yes"]):
        assert f"belongs to replica {owner('north', 2)}" in site.refusal(*words)
    site.configure(top="")
    assert "has no state_dir" in site.refusal("backup", "x")
    assert same(stored(site.state), table_of(VILLAGE[:10]))

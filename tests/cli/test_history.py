"""`events` and `model` as a user who may read the state directory, and write nothing in it."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from monitor.cli.commands.events import command
from monitor.service.store.storage import opened
from tests.service.fakes import FakeTracker, event

# The imports come first, as another user may not be allowed to read the installation.
UNPRIVILEGED = """
import os, sys
import monitor.cli.commands.events, monitor.cli.commands.model
from monitor.cli import main
if os.getuid() == 0:
    os.setgroups([]), os.setgid(65534), os.setuid(65534)
assert not os.access(sys.argv[2], os.W_OK)
main()
"""
LEFT_OUT = {"stopped": (), "killed": (), "killed and copied without the index": ("*-shm",)}


@pytest.fixture(params=LEFT_OUT)
def state(request, tmp_path):
    with TemporaryDirectory() as parent:  # Only its owner may enter `tmp_path`.
        folder = Path(parent, "state")
        with opened(tmp_path) as storage:
            storage.history.add([event(incident="1")])
        with opened(tmp_path) as storage:
            storage.history.add([replace(FakeTracker().model, time=event().time), event(incident="2")])
            if request.param != "stopped":
                shutil.copytree(tmp_path, folder, ignore=shutil.ignore_patterns(*LEFT_OUT[request.param]))
                assert (folder / "history.sqlite-wal").stat().st_size
        if request.param == "stopped":
            shutil.copytree(tmp_path, folder)
        for path in (Path(parent), folder, *folder.iterdir()):
            path.chmod(0o555 if path.is_dir() else 0o444)
        yield folder


def unprivileged(command, folder):
    words = [sys.executable, "-c", UNPRIVILEGED, command, folder, "--format", "json"]
    return subprocess.run(words, capture_output=True, text=True, check=False)


def test_a_read_only_history_is_read_whole(state):
    events, model = unprivileged("events", state), unprivileged("model", state)
    assert (events.stderr, model.stderr) == ("", "")
    assert [json.loads(line)["id"] for line in events.stdout.splitlines()] == ["1", "2"]
    assert json.loads(model.stdout)["time"] == event().time


@pytest.mark.parametrize("kind", ["neutral_fault", "unmetered_load"])
def test_an_incident_whose_kind_changes_is_stored_and_printed_whole(tmp_path, kind):
    events = [
        event("detected"),
        *(replace(event(step, kind=kind), summary="Found.") for step in ("located", "resolved")),
    ]
    with opened(tmp_path) as storage:
        storage.history.add(events)
    words = [str(tmp_path), "--grid", "north", "--since", events[0].time]
    printed = CliRunner().invoke(command, [*words, "--format", "json"]).stdout.splitlines()
    assert [json.loads(line)["kind"] for line in printed] == ["topology_change", kind, kind]
    assert CliRunner().invoke(command, words).stdout.splitlines()[1].endswith("located   Found.")


@pytest.mark.parametrize("state", ["killed"], indirect=True)
@pytest.mark.parametrize("name", ["history.sqlite", "history.sqlite-wal"])
def test_a_file_that_may_not_be_read_is_named_and_not_left_out(state, name):
    (state / name).chmod(0)
    result = unprivileged("events", state)
    assert (result.returncode, result.stdout) == (2, "")
    assert name in result.stderr
    assert "Permission denied" in result.stderr

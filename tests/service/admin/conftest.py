import json
from contextlib import contextmanager, nullcontext
from importlib import import_module

import pytest
from click.testing import CliRunner

from monitor.cli import main
from simulators import write_csv
from simulators.output.recording import readings
from tests.service.daemons import Site
from tests.support.servers import eventually, get


class Operated(Site):
    """A daemon's configuration, with the commands that an operator runs on it."""

    def __init__(self, folder, broker, peer):
        self.state, self.peer, self._broker = folder / "state", peer, broker
        super().__init__(folder / "gridmon.toml", "")
        self.configure()

    def configure(self, grids="[grids.north]\n", top='state_dir = "state"\n'):
        self.write(f'{top}mqtt.url = "mqtt://{self._broker}"\n{grids}')

    def call(self, command, *words, given=None):
        return CliRunner().invoke(main, [command, str(self.path), *map(str, words)], given, catch_exceptions=False)

    def run(self, *words, given=None):
        """The JSON lines of a command that must succeed."""
        result = self.call(*words, "--format", "json", given=given)
        assert result.exit_code == 0, result.stderr
        return [json.loads(line) for line in result.stdout.splitlines()]

    def refusal(self, *words):
        result = self.call(*words)
        assert result.exit_code == 2, result.output
        return result.stderr

    def recording(self, snapshots):
        with (path := self.path.with_name("readings.csv")).open("w") as stream:
            write_csv(snapshots, stream)
        return path

    def load(self, snapshots, *words):
        return self.run("import", self.recording(snapshots), *words)[0]

    def store(self, snapshots, *words):
        """Import, and leave the learning for later, which saves starting a worker."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(import_module("monitor.cli.commands.import"), "LEARNED_AT_ONCE_READINGS", 0)
            assert "at its next start" in self.load(snapshots, *words)["message"]

    def send(self, snapshots):
        self.peer.send(("gridmon/north/snapshots", readings(snapshot)) for snapshot in snapshots)

    def view(self, name):
        return json.loads(get(self.http, f"/api/grids/north/{name}")[1])

    def await_buses(self, wanted):
        def buses():
            return {bus["id"] for bus in self.view("topology")["buses"] if not bus["hidden"]}

        eventually(lambda: wanted(buses()))

    def alerts(self):
        return [event for event in self.run("events") if event["kind"] != "model_ready"]

    @contextmanager
    def running(self):
        with self.thread():
            self.await_readiness()
            yield


@pytest.fixture
def site(tmp_path, mosquitto, connect):
    return Operated(tmp_path, mosquitto.address, connect(mosquitto.address))


@pytest.fixture(params=["stopped", "running"])
def either(request, site):
    """A context in which the daemon is stopped, and one in which it runs."""
    return site.running if request.param == "running" else nullcontext

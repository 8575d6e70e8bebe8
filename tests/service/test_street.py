"""`gridmon run` as a process, with Mosquitto, on a street whose meters cover half of its homes."""

from click.testing import CliRunner

from monitor.cli import main
from simulators.output.publisher import _messages
from simulators.output.tables import write
from tests.service.daemons import Site
from tests.support.servers import eventually, metric
from tests.support.streets import between, day_of, repaired, scenario

FAULT = {"days": 8, "day": 2.3}


def test_an_import_then_a_neutral_fault_that_outlasts_a_kill_and_a_relearning(mosquitto, connect, tmp_path):
    grid = '[grids.north]\nroot = "sub"\nphases = 3'
    site = Site(tmp_path / "gridmon.toml", f'state_dir = "state"\nmqtt.url = "mqtt://{mosquitto.address}"\n{grid}')
    peer, stream = connect(mosquitto.address), repaired("failing-neutral", 5.2, **FAULT)

    def command(name, *words):
        result = CliRunner().invoke(main, [name, str(site.path), *words])
        assert result.exit_code == 0, result.output

    def publish(start, stop):
        peer.send(one for snapshot in between(stream, start, stop) for one in _messages("north", snapshot, False))

    def alerts():
        """An event may be sent twice across a kill."""
        events = (one for one in peer.heard["gridmon/north/events"] if one["kind"] != "model_ready")
        return list({(one["id"], one["state"]): one for one in events}.values())

    command("import", str(write(scenario(days=2), tmp_path / "past.csv")))
    with site.process():
        site.await_readiness()
        eventually(lambda: peer.latest("gridmon/north/topology").get("lines"))
        publish(2, 4.5)
        eventually(lambda: len(alerts()) == 2)
        (fault,) = scenario("failing-neutral", **FAULT).expected
        assert (alerts()[1]["kind"], set(alerts()[1]["buses"])) == ("neutral_fault", fault.buses)
        eventually(lambda: metric(site.http, "gridmon_open_incidents", kind="neutral_fault") == 1)
    with site.process() as daemon:
        site.await_readiness()
        eventually(lambda: metric(site.http, "gridmon_open_incidents", kind="neutral_fault") == 1)
        before = daemon.log().count("learned again from")
        command("relearn")
        publish(4.5, 5)
        eventually(lambda: daemon.log().count("learned again from") > before)
        publish(5, 8)
        eventually(lambda: alerts()[-1]["state"] == "resolved")
        assert [one["id"] for one in alerts()] == [alerts()[0]["id"]] * 3
        assert day_of(alerts()[-1]["time"]) > 5.2
        assert "Traceback" not in daemon.log()

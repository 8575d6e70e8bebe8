"""`gridmon run` on a transmission grid, from angles and active power. pandapower's DC flow is the truth."""

import numpy as np
import pandapower
import pandapower.networks
import pytest

from tests.support.servers import eventually, get, metric

START_S, NOMINAL_V, OUTAGE, AFTER = 1772409600, 135e3, {"9", "19"}, 30
TOPOLOGY, EVENTS, STATUS = (f"gridmon/north/{name}" for name in ("topology", "events", "status"))


class Ieee30:
    """The meshed 30-bus case, whose branches are all lines at one voltage."""

    def __init__(self):
        self._net = net = pandapower.networks.case30()
        net.load.drop(net.load.index, inplace=True)
        pandapower.create_loads(net, net.bus.index, p_mw=0.0)
        self._rng, self.sent = np.random.default_rng(0), 0

    def reactances(self):
        lines = self._net.line[self._net.line.in_service].itertuples()
        return {frozenset((str(one.from_bus), str(one.to_bus))): one.x_ohm_per_km * one.length_km for one in lines}

    def trip(self, ends):
        line, numbers = self._net.line, list(map(int, ends))
        line.loc[line.from_bus.isin(numbers) & line.to_bus.isin(numbers), "in_service"] = False

    def send(self, peer, count):
        peer.send([("gridmon/north/snapshots", self._snapshot()) for _ in range(count)])
        eventually(lambda: peer.latest(STATUS).get("snapshots") == self.sent)

    def _snapshot(self):
        net, time = self._net, START_S + 60 * self.sent
        net.load["p_mw"] = self._rng.uniform(0, 15, len(net.bus))
        pandapower.rundcpp(net, numba=False)
        self.sent += 1
        return [
            {"time": time, "bus": str(bus.Index), "va_deg": bus.va_degree, "p_w": bus.p_mw * 1e6}
            for bus in net.res_bus.itertuples()
        ]


def reactances(model):
    return {frozenset((line["from"], line["to"])): line["x_ohm"] for line in model["lines"]}


@pytest.mark.parametrize(
    ("keys", "before"), [('method = "iterative"', 24), ('known = "lines.csv"', 10)], ids=["learned", "known"]
)
def test_an_outage_is_named_after_fewer_snapshots_than_buses(
    mosquitto, connect, daemon_process, tmp_path, keys, before
):
    grid = Ieee30()
    rows = (f"{','.join(ends)},{ohms}\n" for ends, ohms in grid.reactances().items())
    (tmp_path / "lines.csv").write_text("from,to,x_ohm\n" + "".join(rows))
    daemon = daemon_process(mosquitto.address, keys=f"nominal_v = {NOMINAL_V}\n{keys}\n")
    peer = connect(mosquitto.address)
    eventually(lambda: get(daemon.http, "/-/ready")[0] == 200)

    grid.send(peer, before)
    first = peer.latest(TOPOLOGY)
    assert reactances(first) == pytest.approx(grid.reactances(), rel=1e-4)

    grid.trip(OUTAGE)
    grid.send(peer, AFTER)
    alerts = [event for event in peer.heard[EVENTS] if event["kind"] != "model_ready"]
    assert [event["state"] for event in alerts] == ["detected", "located", "resolved"]
    assert {(event["id"], event["onset"]) for event in alerts} == {(alerts[0]["id"], f"2026-03-02T00:{before}:00Z")}
    assert ([set(line) for line in alerts[1]["opened"]], alerts[1]["closed"]) == ([OUTAGE], [])
    assert reactances(peer.latest(TOPOLOGY)) == pytest.approx(grid.reactances(), rel=1e-4)
    assert metric(daemon.http, "gridmon_internal_errors_total", grid="north") == 0
    assert first["status"] == "identified", first["warnings"]

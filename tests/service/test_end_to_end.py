"""`gridmon run` as a process, with Mosquitto as its broker and pandapower as the source of truth."""

import json
import os
import signal
import socket

import numpy as np
import pandapower
import pandapower.networks
import pytest

from monitor.service.config.address import Address
from tests.support.servers import eventually, get, metric

START_S, NOISE = 1772409600, 1e-5
LOAD_CASES, BEFORE, AFTER = 80, 480, 30
INSTANCE, TOPOLOGY, EVENTS = "gridmon/_instances/test", "gridmon/north/topology", "gridmon/north/events"


def closed_lines(net):
    return {
        frozenset((str(line.from_bus), str(line.to_bus))): (line.r_ohm_per_km, line.x_ohm_per_km)
        for line in net.line[net.line.in_service].itertuples()
    }


def power_flows(net, rng, count):
    """Volts and drawn amperes of one phase, for random loads."""
    flows = []
    for _ in range(count):
        net.load["p_mw"], net.load["q_mvar"] = rng.uniform(0.02, 0.15, 32), rng.uniform(0.0, 0.08, 32)
        recycle = {"bus_pq": True, "trafo": False, "gen": False} if flows else None
        pandapower.runpp(net, numba=False, tolerance_mva=1e-10, recycle=recycle)
        bus = net.res_bus
        volts = (bus.vm_pu * net.bus.vn_kv * 1e3 / np.sqrt(3) * np.exp(1j * np.radians(bus.va_degree))).to_numpy()
        flows.append((volts, np.conj((bus.p_mw + 1j * bus.q_mvar).to_numpy() * 1e6 / 3 / volts)))
    return np.array(flows)


def readings(flows, first, rng):
    """For each minute, the list of what the PMUs report."""
    measured = flows * (1 + NOISE * (rng.standard_normal(flows.shape) + 1j * rng.standard_normal(flows.shape)))
    for minute, (volts, amps) in enumerate(measured, first):
        rows = np.column_stack([abs(volts), np.angle(volts, deg=True), abs(amps), np.angle(amps, deg=True)]).tolist()
        yield [
            {"time": START_S + 60 * minute, "bus": str(bus), "vm_v": vm, "va_deg": va, "im_a": im, "ia_deg": ia}
            for bus, (vm, va, im, ia) in enumerate(rows)
        ]


def lines_of(model):
    return {frozenset((line["from"], line["to"])): (line["r_ohm"], line["x_ohm"]) for line in model.get("lines", ())}


def test_a_feeder_is_learned_and_its_switching_named(mosquitto, connect, daemon_process):
    daemon, peer = daemon_process(mosquitto.address), connect(mosquitto.address)
    net, rng = pandapower.networks.case33bw(), np.random.default_rng(0)
    # Power flows are slow, so load cases recur, each time with new noise.
    flows = power_flows(net, rng, LOAD_CASES)[rng.integers(LOAD_CASES, size=BEFORE)]
    eventually(lambda: get(daemon.http, "/-/ready")[0] == 200)

    peer.send(("gridmon/north/snapshots", snapshot) for snapshot in readings(flows, 0, rng))
    eventually(lambda: peer.latest("gridmon/north/status").get("snapshots") == BEFORE)
    assert peer.latest(TOPOLOGY)["status"] == "identified"
    learned, truth = lines_of(peer.latest(TOPOLOGY)), closed_lines(net)
    assert learned.keys() == truth.keys()
    assert np.array([learned[line] for line in truth]) == pytest.approx(np.array([*truth.values()]), abs=0.02)

    for ends, closed in (({6, 7}, False), ({7, 20}, True)):
        net.line.loc[net.line.from_bus.isin(ends) & net.line.to_bus.isin(ends), "in_service"] = closed
    snapshots = readings(power_flows(net, rng, AFTER), BEFORE, rng)
    peer.send((f"gridmon/north/readings/{one.pop('bus')}", one) for snapshot in snapshots for one in snapshot)
    eventually(lambda: peer.latest("gridmon/north/status").get("snapshots") == BEFORE + AFTER)

    alerts = [event for event in peer.heard[EVENTS] if event["kind"] != "model_ready"]
    assert [event["state"] for event in alerts] == ["detected", "located", "resolved"]
    assert {(event["id"], event["onset"]) for event in alerts} == {(alerts[0]["id"], "2026-03-02T08:00:00Z")}
    assert [set(line) for line in alerts[1]["opened"]] == [{"6", "7"}]
    assert [set(line) for line in alerts[1]["closed"]] == [{"7", "20"}]
    assert alerts[1]["summary"] in daemon.log()
    assert json.loads(get(daemon.http, "/api/grids/north/events")[1]) == peer.heard[EVENTS]

    latecomer = connect(mosquitto.address)
    assert lines_of(eventually(lambda: latecomer.latest(TOPOLOGY))).keys() == closed_lines(net).keys()
    expected = {
        "readings_total": 33 * (BEFORE + AFTER),
        "readings_rejected_total": 0,
        "topology_changes_total": 1,
        "last_change_timestamp_seconds": START_S + 60 * BEFORE,
        "open_incidents": 0,
        "internal_errors_total": 0,
    }
    assert {name: metric(daemon.http, f"gridmon_{name}", grid="north") for name in expected} == expected
    assert metric(daemon.http, "gridmon_model_status", status="identified") == 1
    assert metric(daemon.http, "gridmon_reconstruction_seconds_sum") > 0


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.kill, signal.SIGTERM, 0), (os.killpg, signal.SIGINT, 0), (os.kill, signal.SIGKILL, -signal.SIGKILL)],
)
def test_however_it_ends_the_daemon_is_known_to_be_offline(mosquitto, connect, daemon_process, send, number, status):
    daemon, peer = daemon_process(mosquitto.address), connect(mosquitto.address)
    eventually(lambda: peer.latest(INSTANCE) == {"schema": 1, "name": "test", "online": True})
    peer.send([("gridmon/north/readings/a\u202eb", b"?")])
    eventually(lambda: "gridmon/north/readings/a\\u202eb: rejected (not_json)" in daemon.log())
    send(daemon.process.pid, number)
    assert daemon.process.wait() == status
    eventually(lambda: peer.latest(INSTANCE)["online"] is False)
    assert "Traceback" not in daemon.log()


def test_a_port_in_use_is_a_clear_error(mosquitto, daemon_process):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        daemon = daemon_process(mosquitto.address, Address(*taken.getsockname()))
        assert daemon.process.wait() == 2
    assert daemon.log() == f"http.listen: cannot listen on {daemon.http}: Address already in use\n"

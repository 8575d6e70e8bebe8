import asyncio
import getpass
import socket
import ssl
import subprocess
import sys

import aiomqtt
import numpy as np
import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.ingest.messages.native import decode
from monitor.service import bridge
from monitor.service.config.address import LOOPBACK, Address, free_addresses
from monitor.service.config.settings import load_config
from simulators import Pmus, Scenario, radial
from simulators.output.concentrator import Concentrator, serve_frames
from tests.support.servers import PATIENCE_S, eventually, installed

SNAPSHOTS = list(Scenario(radial(3), snapshots=12, period_s=0.02))


@pytest.fixture
def config(tmp_path, mosquitto):
    path = tmp_path / "gridmon.toml"
    path.write_text(f'[mqtt]\nurl = "mqtt://{mosquitto.address}"\n[grids.north]\n')
    return path


@pytest.fixture
def listener(monkeypatch):
    monkeypatch.setattr(bridge, "FIRST_RETRY_S", 0.02)
    with socket.create_server((LOOPBACK, 0)) as listener:
        yield listener


async def hear(client, count):
    readings = []
    while len(readings) < count:
        accepted, rejected = decode((await anext(client.messages)).payload, None)
        assert not rejected
        readings += accepted
    return readings


def assert_same(readings, snapshots, prefix=""):
    expected = [(snapshot.time_ns, prefix + channel.bus) for snapshot in snapshots for channel in snapshot.channels]
    assert [(reading.time_ns, reading.channel.bus) for reading in readings] == expected
    found, sent = np.array([reading.values for reading in readings]), np.vstack([one.values for one in snapshots])
    phasors = [values[:, [0, 2]] * np.exp(1j * values[:, [1, 3]]) for values in (found, sent)]
    np.testing.assert_allclose(*phasors, rtol=3e-7)


def bridged(config, listener, scenario):
    async def play():
        settings, stop = load_config(config), asyncio.Event()
        running = bridge.Bridge(settings, "north", Address(*listener.getsockname()), 1, {}).run(stop.is_set)
        async with asyncio.timeout(PATIENCE_S), asyncio.TaskGroup() as tasks:
            result = await scenario(settings.broker, lambda: tasks.create_task(running), tasks)
            stop.set()
        return result

    return asyncio.run(play())


def test_readings_outlast_a_reconnection_and_a_change_of_configuration(config, listener):
    concentrator = Concentrator(period_s=0.02)

    async def scenario(broker, start, tasks):
        confirmed = []

        def later():
            yield from SNAPSHOTS[4:6]
            concentrator.polar = False  # Frames of the same size: only the status bit tells.
            yield from SNAPSHOTS[6:]
            while not confirmed:  # A device stays to answer.
                yield SNAPSHOTS[-1]

        async with aiomqtt.Client(*broker) as client:
            await client.subscribe("gridmon/north/snapshots", qos=1)
            start()
            await serve_frames(listener, concentrator, SNAPSHOTS[:4])
            tasks.create_task(serve_frames(listener, concentrator, later(), rate_hz=100))
            confirmed += await hear(client, 36)
        return confirmed[:36]

    assert_same(bridged(config, listener, scenario), SNAPSHOTS)


def test_readings_wait_for_a_broker_that_refuses_at_first(config, listener, mosquitto, monkeypatch, caplog):
    mosquitto.stop()
    mosquitto.start(anonymous=False)
    sent = []
    publish = aiomqtt.Client.publish

    async def watched(client, topic, payload, qos):
        await publish(client, topic, payload, qos)
        sent.extend(decode(payload, None)[0])

    async def scenario(broker, start, tasks):
        start()
        await serve_frames(listener, Concentrator(period_s=0.02), SNAPSHOTS)
        await asyncio.to_thread(eventually, lambda: "Not authorized" in caplog.text)
        mosquitto.stop()
        mosquitto.start()
        await asyncio.to_thread(eventually, lambda: len(sent) >= 36)

    monkeypatch.setattr(aiomqtt.Client, "publish", watched)
    bridged(config, listener, scenario)
    assert_same(sent, SNAPSHOTS)


def test_a_silent_device_is_given_up_with_a_hint(config, listener, monkeypatch, caplog):
    async def scenario(broker, start, tasks):
        start()
        serving = tasks.create_task(serve_frames(listener, Concentrator(period_s=0.02, idcode=2), SNAPSHOTS))
        await asyncio.to_thread(eventually, lambda: "IDCODE" in caplog.text)
        serving.cancel()

    monkeypatch.setattr(bridge, "PATIENCE_S", 0.1)
    bridged(config, listener, scenario)
    assert "no usable frame for 0.1 s (is 1 its IDCODE?)" in caplog.text


def test_the_two_commands_work_together(config, mosquitto, tmp_path):
    (device,) = free_addresses(1)
    names = tmp_path / "names.toml"
    names.write_text('0 = "bus 0"\n1 = "bus 1"\n2 = "bus 2"\n', encoding="utf-16")
    simulate = f"simulate --feeder 3 --snapshots 12 --period 0.02 --noise 0 --serve {device.port}"
    arguments = [sys.executable, "-m", "monitor.cli", "bridge", config, str(device), "--names", names]

    async def listen():
        async with asyncio.timeout(PATIENCE_S), aiomqtt.Client(*mosquitto.address) as client:
            await client.subscribe("gridmon/north/snapshots", qos=1)
            with subprocess.Popen(arguments) as process:
                try:
                    assert (await asyncio.to_thread(CliRunner().invoke, main, simulate)).exit_code == 0
                    readings = await hear(client, 36)
                finally:
                    process.terminate()
            assert process.returncode == 0
            return readings

    assert_same(
        asyncio.run(listen()), list(Scenario(radial(3), snapshots=12, period_s=0.02, devices=Pmus(noise=0))), "bus "
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bridge {config} 127.0.0.1:x", "neither HOST nor HOST:PORT"),
        ("bridge {config} {taken} --grid south", "has no grid 'south'"),
        ("bridge {config} {taken} --names {config}", "'mqtt': must be a text"),
        ("simulate --serve {taken}", "cannot listen on"),
        ("simulate --serve {taken} --houses 3", "--serve is for PMUs"),
        ("simulate --serve 70000", "neither a port"),
    ],
)
def test_a_wrong_call_is_reported_with_its_cause(config, listener, arguments, cause):
    result = CliRunner().invoke(main, arguments.format(config=config, taken=Address(*listener.getsockname())))
    assert result.exit_code == 2
    assert cause in result.output


def test_the_bridge_logs_in_over_tls(tmp_path, listener, mosquitto, caplog):
    def run(program, words):
        subprocess.run([installed(program), *words.split()], cwd=tmp_path, check=True, capture_output=True)

    certificate = "-subj /CN=broker -addext subjectAltName=IP:127.0.0.1 -keyout key -out certificate"
    run("openssl", f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {certificate}")
    run("mosquitto_passwd", "-c -b users pmu süß")
    files = {"certfile": "certificate", "keyfile": "key", "password_file": "users"}
    lines = "".join(f"{key} {tmp_path / name}\n" for key, name in files.items())
    mosquitto.stop()
    mosquitto.start(anonymous=False, settings=f"user {getpass.getuser()}\n{lines}")
    (tmp_path / "password").write_text("süß\n", "utf-8")
    login = 'ca_file = "certificate"\nusername = "pmu"\npassword_file = "password"'
    (config := tmp_path / "tls.toml").write_text(f'[mqtt]\nurl = "mqtts://{mosquitto.address}"\n{login}\n[grids.north]')

    async def scenario(broker, start, tasks):
        tls = ssl.create_default_context(cafile=tmp_path / "certificate")
        async with aiomqtt.Client(*broker, username="pmu", password="süß", tls_context=tls) as client:
            await client.subscribe("gridmon/north/snapshots", qos=1)
            start()
            await serve_frames(listener, Concentrator(period_s=0.02), SNAPSHOTS)
            return await hear(client, 36)

    caplog.set_level("DEBUG")
    assert_same(bridged(config, listener, scenario), SNAPSHOTS)
    assert "süß" not in caplog.text

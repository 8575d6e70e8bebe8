"""The servers of the Compose file, each from its shipped configuration, moved to loopback and made quick."""

import getpass
import json
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlencode

from monitor.service.config.address import LOOPBACK, Address, free_addresses
from tests.service.daemons import Site
from tests.support.servers import eventually, get, installed, listening

DEPLOY = Path(__file__).parents[2] / "deploy"
PASSWORD = "a test's password"


def run(program, *words, text=""):
    """What the program prints, if it succeeds."""
    done = subprocess.run([installed(program), *words], input=text, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def shipped(name, replacements):
    """A file's text. Each replacement must apply, or a server might keep an address that is not the test's."""
    text = (DEPLOY / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


@contextmanager
def _server(program, *words):
    with subprocess.Popen([installed(program), *words]) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def broker(folder):
    """Keeps its passwords and its queues in `folder`."""
    tcp, websockets = free_addresses(2)
    config, passwords = folder / "mosquitto.conf", folder / "passwords"
    moves = {
        "/mosquitto/data": folder,
        "/mosquitto/config": DEPLOY / "mosquitto",
        "1883 0.0.0.0": f"{tcp.port} {tcp.host}",
        "9001 0.0.0.0": f"{websockets.port} {websockets.host}",
    }
    # Started by root it would become another user, who cannot enter the folder.
    config.write_text(f"user {getpass.getuser()}\n" + shipped("mosquitto/mosquitto.conf", moves))
    passwords.touch(0o600)
    for user in ("gridmon", "viewer", "north-devices"):
        run("mosquitto_passwd", "-b", passwords, user, PASSWORD)
    with _server("mosquitto", "-c", config) as process:
        eventually(lambda: listening(tcp) and listening(websockets))
        yield SimpleNamespace(tcp=tcp, websockets=websockets, process=process)


@contextmanager
def daemon(folder, broker_address):
    moves = {"/var/lib/gridmon": folder, "mosquitto:1883": broker_address, '[http]\nlisten = "0.0.0.0:9464"': ""}
    site = Site(folder / "gridmon.toml", shipped("compose/gridmon.toml", moves))
    with site.process(f"import os; os.environ['GRIDMON_MQTT_PASSWORD'] = {PASSWORD!r}") as running:
        site.await_readiness()
        yield site.http
        running.process.terminate()
        running.process.wait()


@contextmanager
def webhook():
    """Its address, and the list of the alerts that it has been sent."""
    alerts = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            alerts.extend(json.loads(self.rfile.read(int(self.headers["content-length"])))["alerts"])
            self.send_response(204)
            self.end_headers()

    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield Address(*server.server_address), alerts
        finally:
            server.shutdown()


@contextmanager
def alertmanager(folder, receiver):
    moves = {"pager.invalid": receiver, "group_wait: 10s": "group_wait: 0s", "group_interval: 1m": "group_interval: 1s"}
    config = shipped("alertmanager/alertmanager.yml", moves)
    flags = f"--storage.path={folder / 'silences'}", "--cluster.listen-address="
    with _web_server("prometheus-alertmanager", folder, config, *flags) as address:
        yield address


@contextmanager
def prometheus(folder, target, manager):
    moves = {
        "gridmon:9464": target,
        "alertmanager:9093": manager,
        "rules.yml": DEPLOY / "prometheus/rules.yml",
        "scrape_interval: 15s": "scrape_interval: 1s",
        "evaluation_interval: 15s": "evaluation_interval: 1s",
    }
    config = shipped("prometheus/prometheus.yml", moves)
    with _web_server("prometheus", folder, config, f"--storage.tsdb.path={folder / 'series'}") as address:
        yield address


@contextmanager
def _web_server(program, folder, config, *flags):
    (address,), file = free_addresses(1), folder / f"{program}.yml"
    file.write_text(config)
    with _server(program, f"--config.file={file}", f"--web.listen-address={address}", *flags):
        eventually(lambda: get(address, "/-/ready")[0] == 200)
        yield address


def ask(address, path, **parameters):
    """The data of an answer from Prometheus's API."""
    status, text = get(address, f"/api/v1/{path}?{urlencode(parameters)}")
    assert status == 200, text
    return json.loads(text)["data"]


def login(user):
    """Prepares a Peer."""
    return lambda client: client.username_pw_set(user, PASSWORD)

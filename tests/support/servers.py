"""Real servers on free loopback ports, and a client to talk to them."""

import json
import os
import shutil
import socket
import subprocess
import time
import urllib.error
import urllib.request
from collections import defaultdict

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client
from prometheus_client.parser import text_string_to_metric_families

from monitor.service.config.address import free_addresses

PATIENCE_S = 60


def installed(program):
    """The program's path. Without it the test is skipped, except in CI, which must run everything."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/local/sbin")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


def eventually(condition):
    """The first true value of `condition()`. A server that does not listen yet counts as false."""
    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        try:
            if value := condition():
                return value
        except OSError:
            pass
        time.sleep(0.02)
    pytest.fail(f"still not so after {PATIENCE_S} s")


def listening(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


def get(address, path, headers=None, method="GET"):
    """The status and the text of an HTTP answer."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    request = urllib.request.Request(f"http://{address}{path}", headers=headers or {}, method=method)
    try:
        with direct.open(request, timeout=PATIENCE_S) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def metric(address, name, **labels):
    """The sum of the series with that name and those labels."""
    families = text_string_to_metric_families(get(address, "/metrics")[1])
    samples = [sample for family in families for sample in family.samples]
    return sum(one.value for one in samples if one.name == name and labels.items() <= one.labels.items())


class Mosquitto:
    """Keeps nothing on disk, so a restart loses its sessions and retained messages."""

    def __init__(self, folder):
        self._program, self._file, self._process = installed("mosquitto"), folder / "mosquitto.conf", None
        (self.address,) = free_addresses(1)

    def start(self, *, anonymous=True, settings=""):
        self._file.write_text(
            f"listener {self.address.port} {self.address.host}\nallow_anonymous {str(anonymous).lower()}\n"
            "max_queued_messages 500000\nset_tcp_nodelay true\nlog_dest none\n" + settings
        )
        self._process = subprocess.Popen([self._program, "-c", self._file])
        eventually(lambda: listening(self.address))

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()


class Peer:
    """Plays the devices, and keeps by topic the JSON that the daemon publishes."""

    def __init__(self, address, prepare=lambda client: None):
        self.heard = defaultdict(list)
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        subscribed = []
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda _, __, one: self.heard[one.topic].append(json.loads(one.payload or "{}"))
        prepare(client)
        client.connect(*address)
        outputs = ["+/topology/#", "+/events", "+/status", "_instances/+"]
        client.subscribe([(f"gridmon/{topic}", 1) for topic in outputs])
        client.loop_start()
        eventually(lambda: subscribed)

    def latest(self, topic):
        return (self.heard[topic] or [{}])[-1]

    def send(self, messages, *, retain=False):
        """Publish (topic, payload) pairs, as JSON unless they are bytes, and wait until the broker has them."""
        for topic, payload in messages:
            last = self._client.publish(topic, payload if type(payload) is bytes else json.dumps(payload), 1, retain)
        last.wait_for_publish(PATIENCE_S)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

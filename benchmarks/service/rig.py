"""A real daemon and its Mosquitto on loopback, and a publisher that costs next to nothing while it is timed."""

import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import psutil

from benchmarks.estimation.meters import peak_mb
from monitor.core.reading import Snapshot
from monitor.core.topics import reading_topic, snapshots_topic
from monitor.service.config.address import Address, free_addresses
from simulators.output.recording import readings
from tests.support.servers import Mosquitto, get, metric

PATIENCE_S = 300
POLL_S = 0.25
"""Each look is a scrape, which costs the daemon time."""

_packet_ids = count()


def until(condition: Callable[[], object], patience_s: float = PATIENCE_S, poll_s: float = POLL_S) -> bool:
    """Whether the condition came true in time."""
    deadline_s = time.monotonic() + patience_s
    while time.monotonic() < deadline_s:
        with suppress(OSError):
            if condition():
                return True
        time.sleep(poll_s)
    return False


@contextmanager
def broker() -> Iterator[tuple[Address, Path]]:
    """Its address, and a folder that lasts as long."""
    with TemporaryDirectory() as folder:
        mosquitto = Mosquitto(Path(folder))
        try:
            mosquitto.start()
            yield mosquitto.address, Path(folder)
        finally:
            mosquitto.stop()


class Daemon:
    """`gridmon run` with a state_dir. `grids` is the rest of its configuration."""

    def __init__(self, address: Address, folder: Path, grids: str) -> None:
        (self._http,) = free_addresses(1)
        self.state, self._config, self._log = folder / "state", folder / "gridmon.toml", folder / "gridmon.log"
        self._config.write_text(
            f'name = "bench"\nstate_dir = "state"\n[mqtt]\nurl = "mqtt://{address}"\n'
            f'[http]\nlisten = "{self._http}"\n{grids}'
        )

    def __enter__(self) -> "Daemon":
        with self._log.open("a") as log:
            self._process = psutil.Popen([sys.executable, "-m", "monitor.cli", "run", self._config], stderr=log)
        try:
            self.wait(lambda: get(self._http, "/-/ready")[0] == 200)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._process.poll() is None:
            self._process.terminate()
            if not until(lambda: self._process.poll() is not None):
                self._process.kill()

    def wait(self, condition: Callable[[], object], poll_s: float = POLL_S) -> None:
        came = until(lambda: self._process.poll() is not None or condition(), poll_s=poll_s)
        if not came or self._process.poll() is not None:
            raise RuntimeError(f"the daemon has ended or is stuck:\n{self._log.read_text()[-2000:]}")

    def metric(self, name: str, **labels: str) -> float:
        return metric(self._http, f"gridmon_{name}", **labels)

    def cpu_s(self) -> float:
        """Without its workers."""
        return sum(self._process.cpu_times()[:2])

    def workers_cpu_s(self) -> float:
        return sum(sum(child.cpu_times()[:2]) for child in self._process.children())

    def peak_mb(self) -> float:
        """The sum of its own peak and each worker's."""
        return sum(peak_mb(process.pid) for process in (self._process, *self._process.children()))

    def disk_mb(self, part: str = "") -> float:
        total = 0
        for path in (self.state / part).rglob("*"):
            with suppress(FileNotFoundError):
                total += path.stat().st_size
        return total / 1e6


def packets(grid: str, snapshot: Snapshot, *, per_device: bool = False) -> bytes:
    """A snapshot as MQTT 3.1.1 PUBLISH packets at QoS 1."""
    if not per_device:
        return _publish(snapshots_topic(grid), readings(snapshot))
    return b"".join(_publish(reading_topic(grid, str(row.pop("bus"))), row) for row in readings(snapshot))


@contextmanager
def publisher(address: Address) -> Iterator[Callable[[bytes], None]]:
    """Gives a function that sends `packets`. A client library would take as much of the machine as the daemon."""

    def discard_acknowledgements() -> None:
        with suppress(OSError):
            while line.recv(1 << 16):
                time.sleep(0.01)

    with socket.create_connection(address) as line:
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # CONNECT: a clean session, no keep-alive, and no name.
        line.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text("")))
        threading.Thread(target=discard_acknowledgements, daemon=True).start()
        yield line.sendall
        line.shutdown(socket.SHUT_RDWR)


_COUNTER = """
import sys, time
from paho.mqtt.client import CallbackAPIVersion, Client

left = int(sys.argv[3])

def subscribed(*_):
    global start
    start = time.process_time()
    print(flush=True)

def heard(*_):
    global left
    left -= 1
    if not left:
        print(time.process_time() - start)
        client.disconnect()

client = Client(CallbackAPIVersion.VERSION2)
client.on_subscribe, client.on_message = subscribed, heard
client.connect(sys.argv[1], int(sys.argv[2]))
client.subscribe("gridmon/#", 1)
client.loop_forever()
"""


def counting_cpu_s(messages: int, play: Callable[[Callable[[bytes], None]], object]) -> float:
    """The CPU time of a paho client that only counts the messages that `play` sends, on a broker of its own."""
    with broker() as (address, _), publisher(address) as send:
        words = [sys.executable, "-c", _COUNTER, address.host, str(address.port), str(messages)]
        with subprocess.Popen(words, stdout=subprocess.PIPE, bufsize=0) as peer:
            try:
                peer.stdout.readline()
                play(send)
                return float(peer.communicate(timeout=PATIENCE_S)[0])
            finally:
                peer.kill()


def _publish(topic: str, content: object) -> bytes:
    packet_id = 1 + next(_packet_ids) % 0xFFFF
    return _packet(0x32, _text(topic) + packet_id.to_bytes(2) + msgspec.json.encode(content))


def _packet(kind: int, body: bytes) -> bytes:
    head, length = [kind], len(body)
    while length > 0x7F:
        head.append(0x80 | length & 0x7F)
        length >>= 7
    return bytes([*head, length]) + body


def _text(text: str) -> bytes:
    return len(encoded := text.encode()).to_bytes(2) + encoded

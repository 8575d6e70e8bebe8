"""Whether the daemon keeps up with 123 PMUs at 60 frames a second, and how soon it tells a switching."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle, islice

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.service.rig import Daemon, broker, counting_cpu_s, packets, publisher, until
from benchmarks.table import Row
from monitor.service.config.address import Address
from simulators import Scenario, radial

PMUS, RATE_HZ, HELD_S = 123, 60, 300
LEAD_IN = 50 * RATE_HZ
"""Frames sent beforehand, at full speed: enough for the first model to take effect."""
SWITCHING_EVERY = 5 * RATE_HZ + 1
"""Frames. The odd one moves the switchings through the daemon's own rhythm."""
PEER_FRAMES = 20 * RATE_HZ
LIMIT_MS = 100
CATCH_UP_S = 2
"""A daemon that needs longer after the last frame has not kept up."""


def rows(scale: float, *, per_device: bool) -> Iterator[Row]:
    held, feeder = max(round(HELD_S * scale), 2) * RATE_HZ, radial(PMUS)
    transfers = feeder.transfers()
    there_and_back = cycle([step for one in transfers[:: len(transfers) // 12] for step in (one, one.undone())])
    script = dict(zip(range(LEAD_IN + RATE_HZ, LEAD_IN + held, SWITCHING_EVERY), there_and_back, strict=False))
    scenario = Scenario(feeder, snapshots=LEAD_IN + held, period_s=1 / RATE_HZ, script=script)
    snapshots = iter(scenario)
    lead_in = b"".join(packets("pmus", snapshot) for snapshot in islice(snapshots, LEAD_IN))
    frames = [packets("pmus", snapshot, per_device=per_device) for snapshot in snapshots]
    a_frame, sample = PMUS if per_device else 1, frames[:PEER_FRAMES]
    peer_load = counting_cpu_s(len(sample) * a_frame, lambda send: _paced(send, sample)) / len(sample) * RATE_HZ
    with (
        broker() as (address, folder),
        Daemon(address, folder, '[grids.pmus]\nroot = "0"\n') as daemon,
        publisher(address) as send,
        _detections(address) as detections,
    ):
        send(lead_in)
        daemon.wait(lambda: daemon.metric("snapshots_total") >= LEAD_IN)
        before_s = daemon.cpu_s()
        sent_s = _paced(send, frames)
        until(lambda: daemon.metric("snapshots_total") >= LEAD_IN + held, poll_s=0.1)
        # Against the schedule, so that a publisher that was held up counts too.
        behind_s = time.monotonic() - sent_s[0] - (held - 1) / RATE_HZ
        load = (daemon.cpu_s() - before_s) / held * RATE_HZ
        lost = PMUS * (LEAD_IN + held) - daemon.metric("readings_total")
        until(lambda: len(detections) >= len(script), patience_s=CATCH_UP_S)
    what = f"{PMUS} PMUs at {RATE_HZ} frames/s for {held // RATE_HZ} s, as {a_frame * RATE_HZ:,} messages/s"
    measured = f"{lost:,.0f} readings lost; done {behind_s:.1f} s after the last; {load:.0%} of a core"
    peer = f"a paho client that only counts: {peer_load:.0%} of a core"
    yield Row(what, measured, peer, f"none lost, {CATCH_UP_S} s", lost == 0 and behind_s < CATCH_UP_S)
    numbers = [scenario.number(when) - LEAD_IN for when, _ in detections]
    waits_ms = [1e3 * (at_s - sent_s[n]) for n, (_, at_s) in zip(numbers, detections, strict=True) if n >= 0]
    median, worst = np.percentile(waits_ms or [np.nan], [50, 99], method="higher")
    measured = f"{worst:.0f} ms (median {median:.0f}); {len(detections)} detected of {len(script)} switchings"
    holds = worst < LIMIT_MS and len(detections) == len(waits_ms) == len(script)
    yield Row("Its 99th percentile from last reading to `detected`", measured, "", f"{LIMIT_MS} ms", holds)


def _paced(send: Callable[[bytes], None], frames: Sequence[bytes]) -> list[float]:
    """Send in real time, and return when each frame began to go."""
    start_s, sent_s = time.monotonic(), []
    for number, frame in enumerate(frames):
        time.sleep(max(0.0, start_s + number / RATE_HZ - time.monotonic()))
        sent_s.append(time.monotonic())
        send(frame)
    return sent_s


@contextmanager
def _detections(address: Address) -> Iterator[list[tuple[str, float]]]:
    """A growing list of each `detected` event's data time, and when a subscriber had it."""
    found: list[tuple[str, float]] = []

    def note(_client, _data, message) -> None:
        if (event := json.loads(message.payload))["state"] == "detected":
            found.append((event["time"], time.monotonic()))

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = note
    client.connect(*address)
    client.subscribe("gridmon/+/events", 1)
    client.loop_start()
    try:
        yield found
    finally:
        client.disconnect()
        client.loop_stop()

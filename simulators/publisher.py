"""Sends snapshots to an MQTT broker, as the devices would."""

import asyncio
from collections.abc import Iterable

import aiomqtt
import msgspec

from monitor.grid.reading import Snapshot
from monitor.grid.topics import reading_topic, snapshots_topic
from simulators.recording import readings

IN_FLIGHT = 10
"""Messages sent before their acknowledgements are awaited. Past this many aiomqtt warns."""


async def publish(
    client: aiomqtt.Client,
    grid: str,
    snapshots: Iterable[Snapshot],
    *,
    per_device: bool = False,
    rate_hz: float | None = None,
) -> int:
    """Publish at QoS 1 on a connected client, and return how many snapshots the broker has acknowledged.

    Each snapshot is one message, or with `per_device` one for each reading. `rate_hz` is in snapshots a second of
    wall time; without it they go as fast as the broker takes them.
    """
    clock = asyncio.get_running_loop().time
    start, sent = clock(), 0
    for snapshot in snapshots:
        if rate_hz is not None:
            await asyncio.sleep(start + sent / rate_hz - clock())
        messages = _messages(grid, snapshot, per_device)
        for first in range(0, len(messages), IN_FLIGHT):
            batch = messages[first : first + IN_FLIGHT]
            await asyncio.gather(*(client.publish(topic, payload, qos=1) for topic, payload in batch))
        sent += 1
    return sent


def _messages(grid: str, snapshot: Snapshot, per_device: bool) -> list[tuple[str, bytes]]:
    if not per_device:
        return [(snapshots_topic(grid), msgspec.json.encode(readings(snapshot)))]
    return [(reading_topic(grid, str(row.pop("bus"))), msgspec.json.encode(row)) for row in readings(snapshot)]

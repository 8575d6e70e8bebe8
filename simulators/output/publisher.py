"""Sends snapshots to an MQTT broker, as the devices would."""

import asyncio
from collections.abc import Iterable

import aiomqtt
import msgspec

from monitor.core.reading import Snapshot
from monitor.core.topics import reading_topic, snapshots_topic
from simulators.output.recording import Row, readings

IN_FLIGHT = 10
"""Messages that may await their acknowledgement at a time. Past this many aiomqtt warns."""
MESSAGE_READINGS = 2_000
"""With every field at full precision they take half of the 1 MiB that the daemon reads."""


async def publish(
    client: aiomqtt.Client,
    grid: str,
    snapshots: Iterable[Snapshot | list[Row]],
    *,
    per_device: bool = False,
    rate_hz: float | None = None,
) -> int:
    """Publish at QoS 1 on a connected client, and return how many snapshots the broker has acknowledged.

    Each snapshot is one message, or several if it is long, or with `per_device` one for each reading. `rate_hz` is in
    snapshots a second of wall time; without it they go as fast as the broker takes them. A list of readings counts as
    a snapshot.
    """
    clock = asyncio.get_running_loop().time
    start, sent = clock(), 0
    unacknowledged: set[asyncio.Task[None]] = set()

    async def settle(at_most: int) -> None:
        while len(unacknowledged) > at_most:
            done, _ = await asyncio.wait(unacknowledged, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
                unacknowledged.remove(task)

    try:
        for snapshot in snapshots:
            if rate_hz is not None:
                await asyncio.sleep(start + sent / rate_hz - clock())
            for topic, payload in _messages(grid, snapshot, per_device):
                await settle(IN_FLIGHT - 1)
                unacknowledged.add(asyncio.create_task(client.publish(topic, payload, qos=1)))
            sent += 1
        await settle(0)
    finally:
        for task in unacknowledged:
            task.cancel()
        await asyncio.gather(*unacknowledged, return_exceptions=True)
    return sent


def _messages(grid: str, snapshot: Snapshot | list[Row], per_device: bool) -> list[tuple[str, bytes]]:
    rows = readings(snapshot) if isinstance(snapshot, Snapshot) else [dict(row) for row in snapshot]
    if not per_device:
        starts = range(0, max(1, len(rows)), MESSAGE_READINGS)
        return [(snapshots_topic(grid), msgspec.json.encode(rows[at : at + MESSAGE_READINGS])) for at in starts]
    return [(reading_topic(grid, str(row.pop("bus"))), msgspec.json.encode(row)) for row in rows]

"""A demo's side of the conversation. It meets the daemon as a user would: over MQTT alone."""

import asyncio
from collections.abc import Callable, Iterable

import aiomqtt
import click
import msgspec

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.reading import Snapshot
from monitor.formats.text import event_text
from monitor.service.mqtt.topics import output_topic
from monitor.service.outputs import GridStatus
from simulators.output.publisher import publish

PATIENCE_S = 60.0
"""How long the daemon may stay silent, even on a busy machine."""
POLL_S = 0.02


async def until(condition: Callable[[], object]) -> None:
    while not condition():
        await asyncio.sleep(POLL_S)


class Exchange:
    """Publishes one grid's readings, prints the daemon's alerts, and keeps them and its latest model."""

    def __init__(self, grid: str, client: aiomqtt.Client) -> None:
        self._grid, self._client = grid, client
        self.sent = 0
        self.model: Model | None = None
        self._status: GridStatus | None = None
        self._alerts: list[Event] = []

    async def listen(self) -> None:
        async for message in self._client.messages:
            if message.topic.value == output_topic(self._grid, "status"):
                self._status = msgspec.json.decode(message.payload, type=GridStatus)
            elif message.topic.value == output_topic(self._grid, "topology"):
                self.model = msgspec.json.decode(message.payload, type=Model)
            elif message.topic.value == output_topic(self._grid, "events"):
                event = msgspec.json.decode(message.payload, type=Event)
                if event.kind != "model_ready":
                    self._alerts.append(event)
                    click.secho(event_text(event), fg="green" if event.state == "resolved" else "yellow")

    async def send(self, snapshots: Iterable[Snapshot], rate_hz: float) -> int:
        """Returns their number, once the daemon has judged them."""
        sent = await publish(self._client, self._grid, snapshots, rate_hz=rate_hz)
        self.sent += sent
        await self.await_daemon()
        return sent

    async def await_daemon(self) -> None:
        """Wait for a status that covers all that was sent. The daemon sends its first after it has subscribed."""
        try:
            await asyncio.wait_for(until(lambda: self._status and self._status.snapshots >= self.sent), PATIENCE_S)
        except TimeoutError:
            raise click.ClickException(f"The daemon did not answer within {PATIENCE_S:.0f} s.") from None

    def take_alerts(self) -> list[Event]:
        """Those since it was last asked."""
        alerts, self._alerts = self._alerts, []
        return alerts

"""Runs a scenario of `gridmon demo`. It meets the daemon as a user would: over MQTT alone."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, cycle, islice, takewhile

import aiomqtt
import click
import msgspec

from monitor.cli.demo.scenarios import DemoScenario
from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.reading import Snapshot
from monitor.core.topics import PREFIX
from monitor.formats.text import event_text, model_text
from monitor.service.config.address import free_addresses
from monitor.service.config.settings import Config, GridConfig
from monitor.service.daemon import Daemon
from monitor.service.logs import log_to_stderr
from monitor.service.mqtt.topics import output_topic
from monitor.service.outputs import GridStatus
from monitor.service.signals import stop_requests
from simulators.grids.feeder import Switching
from simulators.output.publisher import publish
from simulators.scenario import Scenario

BRISK_HZ, LEISURELY_HZ = 100.0, 10.0
"""Snapshots a second: up to the first alert, and from then on."""
PATIENCE_S = 60.0
"""How long the daemon may stay silent, even on a busy machine."""
POLL_S = 0.02


def demonstrate(demo: DemoScenario, *, once: bool) -> None:
    """Run until interrupted. With `once`, end after one switching, and raise ClickException unless it was named."""
    log_to_stderr(logging.ERROR)
    broker, http = free_addresses(2)
    config = Config(name="demo", broker=broker, embedded=True, http=http, grids={demo.grid: GridConfig()})
    over = finished = False
    with stop_requests() as interrupted, Daemon(config) as daemon, ThreadPoolExecutor(1) as thread:
        click.echo(f"Dashboard  http://{http}/#grid={demo.grid}")
        click.echo(f"Broker     mqtt://{broker}  (topics {PREFIX}/{demo.grid}/#)")
        click.echo(f"Metrics    http://{http}/metrics\nModel      http://{http}/api/grids/{demo.grid}/topology\n")
        running = thread.submit(daemon.run, lambda: over)
        try:
            finished = asyncio.run(_run(demo, config, once, lambda: interrupted() or running.done()))
        except aiomqtt.MqttError as error:
            if not interrupted():  # A SIGTERM to the whole process group ends the broker first.
                raise click.ClickException(f"The demo lost its broker: {error}") from error
        finally:
            over = True
        running.result()
    if once and not finished:
        raise click.Abort


async def _run(demo: DemoScenario, config: Config, once: bool, cut_short: Callable[[], bool]) -> bool:
    """Whether the demonstration came to its end."""
    async with aiomqtt.Client(*config.broker) as client:
        # One filter for all outputs, so that they come in the order in which they were sent.
        await client.subscribe(f"{PREFIX}/{demo.grid}/+", qos=1)
        run = Demonstration(demo, client)
        tasks = [asyncio.create_task(step) for step in (run.play(once=once), run.listen(), _until(cut_short))]
        done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in pending:
            task.cancel()
        done.pop().result()
        return tasks[0] not in pending


async def _until(condition: Callable[[], object]) -> None:
    while not condition():
        await asyncio.sleep(POLL_S)


class Demonstration:
    """Publishes the feeder's readings, and checks the daemon's alerts against the switchings made."""

    def __init__(self, demo: DemoScenario, client: aiomqtt.Client) -> None:
        self._demo, self._setting, self._expectation = demo, demo.setting, demo.expectation
        self._client = client
        self._feeder = self._setting.feeder
        self._sent = 0
        self._next_ns = self._setting.start_ns
        self._status: GridStatus | None = None
        self._model: Model | None = None
        self._alerts: list[Event] = []

    async def listen(self) -> None:
        async for message in self._client.messages:
            if message.topic.value == output_topic(self._demo.grid, "status"):
                self._status = msgspec.json.decode(message.payload, type=GridStatus)
            elif message.topic.value == output_topic(self._demo.grid, "topology"):
                self._model = msgspec.json.decode(message.payload, type=Model)
            elif message.topic.value == output_topic(self._demo.grid, "events"):
                event = msgspec.json.decode(message.payload, type=Event)
                if event.kind != "model_ready":
                    self._alerts.append(event)
                    click.secho(event_text(event), fg="green" if event.state == "resolved" else "yellow")

    async def play(self, *, once: bool) -> None:
        await self._learn()
        rate_hz = BRISK_HZ
        for switching in cycle(step for transfer in self._demo.transfers for step in (transfer, transfer.undone())):
            right = await self._switch(switching, rate_hz)
            verdict = f"The alert {'named' if right else 'did not name'} {self._expectation.subject}."
            if once and not right:
                raise click.ClickException(verdict)
            click.secho(verdict, bold=True)
            if once:
                return
            if rate_hz == BRISK_HZ:
                click.echo("\nMore switchings follow, on the dashboard too. Ctrl-C ends the demo.")
            rate_hz = LEISURELY_HZ

    async def _learn(self) -> None:
        await self._await_daemon()
        click.echo(f"{self._demo.opening} The daemon knows no line.")
        scenario = replace(self._setting, snapshots=self._demo.most_to_learn)
        snapshots = iter(scenario)
        needed = chain(
            islice(snapshots, self._demo.least_to_learn), takewhile(lambda _: not self._identified(), snapshots)
        )
        await self._send(scenario, needed, BRISK_HZ)
        if self._model:
            click.echo(f"\n{model_text(self._model)}")
        if not self._identified():
            raise click.ClickException(f"The feeder was not identified from {self._sent} snapshots.")

    def _identified(self) -> bool:
        return self._model is not None and self._model.status == "identified"

    async def _switch(self, switching: Switching, rate_hz: float) -> bool:
        """Operate the switches, and tell whether that gave one incident which named just them."""
        demo, before = self._demo, self._feeder
        scenario = replace(
            self._setting,
            feeder=before,
            snapshots=demo.quiet + demo.alert,
            script={demo.quiet: switching},
            seed=self._sent,
            start_ns=self._next_ns,
        )
        await self._send(scenario, _announced(scenario, self._expectation.describe(before, switching)), rate_hz)
        self._feeder = before.switched(switching)
        alerts, self._alerts = self._alerts, []
        named = [
            self._model is not None and self._expectation.holds(before, switching, event, self._model)
            for event in alerts
            if event.state != "detected"
        ]
        return len({event.id for event in alerts}) == 1 and set(named) == {True}

    async def _send(self, scenario: Scenario, snapshots: Iterable[Snapshot], rate_hz: float) -> None:
        sent = await publish(self._client, self._demo.grid, snapshots, rate_hz=rate_hz * self._demo.pace)
        self._sent += sent
        self._next_ns = scenario.time_ns(sent)
        await self._await_daemon()

    async def _await_daemon(self) -> None:
        """Wait for a status that covers all that was sent. The daemon sends its first after it has subscribed."""
        try:
            await asyncio.wait_for(_until(lambda: self._status and self._status.snapshots >= self._sent), PATIENCE_S)
        except TimeoutError:
            raise click.ClickException(f"The daemon did not answer within {PATIENCE_S:.0f} s.") from None


def _announced(scenario: Scenario, news: str) -> Iterator[Snapshot]:
    for number, snapshot in enumerate(scenario):
        if number in scenario.script:
            click.secho(f"\nUnknown to the daemon, {news}.", bold=True)
        yield snapshot

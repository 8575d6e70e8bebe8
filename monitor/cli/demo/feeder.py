"""The demo of one feeder: it publishes the readings, and checks the daemon's alerts against the switchings made."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, cycle, islice, takewhile

import click

from monitor.cli.demo import demonstration
from monitor.cli.demo.exchange import Exchange
from monitor.cli.demo.scenarios import DemoScenario
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.formats.text import model_text
from simulators.grids.feeder import Switching
from simulators.scenario import Scenario


class FeederDemo:
    def __init__(self, demo: DemoScenario) -> None:
        self.grid, self.options = demo.grid, Options()
        self._demo, self._setting, self._expectation = demo, demo.setting, demo.expectation
        self._feeder = self._setting.feeder
        self._next_ns = self._setting.start_ns

    async def play(self, exchange: Exchange, *, once: bool) -> None:
        await self._learn(exchange)
        switchings = cycle(step for transfer in self._demo.transfers for step in (transfer, transfer.undone()))
        for number, switching in enumerate(switchings):
            rate_hz = demonstration.LEISURELY_HZ if number else demonstration.BRISK_HZ
            right = await self._switch(exchange, switching, rate_hz)
            demonstration.judge(right, self._expectation.subject, once=once, first=not number)
            if once:
                return

    async def _learn(self, exchange: Exchange) -> None:
        def identified() -> bool:
            return exchange.model is not None and exchange.model.status == "identified"

        click.echo(f"{self._demo.opening} The daemon knows no line.")
        scenario = replace(self._setting, snapshots=self._demo.most_to_learn)
        snapshots = iter(scenario)
        needed = chain(islice(snapshots, self._demo.least_to_learn), takewhile(lambda _: not identified(), snapshots))
        await self._send(exchange, scenario, needed, demonstration.BRISK_HZ)
        if exchange.model:
            click.echo(f"\n{model_text(exchange.model)}")
        if not identified():
            raise click.ClickException(f"The feeder was not identified from {exchange.sent} snapshots.")

    async def _switch(self, exchange: Exchange, switching: Switching, rate_hz: float) -> bool:
        """Operate the switches, and tell whether that gave one incident which named just them."""
        demo, before = self._demo, self._feeder
        scenario = replace(
            self._setting,
            feeder=before,
            snapshots=demo.quiet + demo.alert,
            script={demo.quiet: switching},
            seed=exchange.sent,
            start_ns=self._next_ns,
        )
        await self._send(
            exchange, scenario, _announced(scenario, self._expectation.describe(before, switching)), rate_hz
        )
        self._feeder = before.switched(switching)
        alerts = exchange.take_alerts()
        named = [
            exchange.model is not None and self._expectation.holds(before, switching, event, exchange.model)
            for event in alerts
            if event.state != "detected"
        ]
        return len({event.id for event in alerts}) == 1 and set(named) == {True}

    async def _send(
        self, exchange: Exchange, scenario: Scenario, snapshots: Iterable[Snapshot], rate_hz: float
    ) -> None:
        self._next_ns = scenario.time_ns(await exchange.send(snapshots, rate_hz * self._demo.pace))


def _announced(scenario: Scenario, news: str) -> Iterator[Snapshot]:
    for number, snapshot in enumerate(scenario):
        if number in scenario.script:
            demonstration.announce(news)
        yield snapshot

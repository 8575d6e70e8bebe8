"""Runs a demo beside a daemon and a broker of its own."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import aiomqtt
import click

from monitor.cli.demo.exchange import Exchange, until
from monitor.core.options import Options
from monitor.core.topics import PREFIX
from monitor.service.config.address import free_addresses
from monitor.service.config.settings import Config, GridConfig
from monitor.service.daemon import Daemon
from monitor.service.logs import log_to_stderr
from monitor.service.signals import stop_requests

BRISK_HZ, LEISURELY_HZ = 100.0, 10.0
"""Snapshots a second: up to the first alert, and from then on."""


class Demo(Protocol):
    grid: str
    options: Options

    async def play(self, exchange: Exchange, *, once: bool) -> None: ...


def demonstrate(demo: Demo, *, once: bool) -> None:
    """Run until interrupted. With `once`, end after one switching, and raise ClickException unless it was named."""
    log_to_stderr(logging.ERROR)
    broker, http = free_addresses(2)
    config = Config(
        name="demo", broker=broker, embedded=True, http=http, grids={demo.grid: GridConfig(options=demo.options)}
    )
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


async def _run(demo: Demo, config: Config, once: bool, cut_short: Callable[[], bool]) -> bool:
    """Whether the demonstration came to its end."""
    async with aiomqtt.Client(*config.broker) as client:
        # One filter for all outputs, so that they come in the order in which they were sent.
        await client.subscribe(f"{PREFIX}/{demo.grid}/+", qos=1)
        exchange = Exchange(demo.grid, client)

        async def play() -> None:
            await exchange.await_daemon()
            await demo.play(exchange, once=once)

        tasks = [asyncio.create_task(step) for step in (play(), exchange.listen(), until(cut_short))]
        done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in pending:
            task.cancel()
        done.pop().result()
        return tasks[0] not in pending


def announce(news: str) -> None:
    click.secho(f"\nUnknown to the daemon, {news}.", bold=True)


def judge(right: bool, subject: str, *, once: bool, first: bool) -> None:
    """Say whether the alert was right. With `once`, a wrong one raises ClickException."""
    verdict = f"The alert {'named' if right else 'did not name'} {subject}."
    if once and not right:
        raise click.ClickException(verdict)
    click.secho(verdict, bold=True)
    if first and not once:
        click.echo("\nMore switchings follow, on the dashboard too. Ctrl-C ends the demo.")

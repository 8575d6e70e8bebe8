"""`gridmon bridge`: a PMU's or a concentrator's frames, published as readings."""

import asyncio
from pathlib import Path

import click

from monitor.core.errors import InputError
from monitor.ingest.c37118.naming import checked_names
from monitor.service.bridge import Bridge
from monitor.service.config.address import Address, parse_address
from monitor.service.config.settings import Config, load_config
from monitor.service.config.toml import read_document
from monitor.service.logs import log_to_stderr
from monitor.service.signals import stop_requests

USUAL_PORT = 4712


def _device(text: str) -> Address:
    if not (address := parse_address(text, USUAL_PORT)):
        raise ValueError(f"{text!r} is neither HOST nor HOST:PORT.")
    return address


def _grid(settings: Config, config: Path, name: str | None) -> str:
    if name is None:
        if len(settings.grids) != 1 or settings.patterns:
            raise InputError(f"{config} does not name just one grid; say with --grid which the device measures")
        return next(iter(settings.grids))
    if settings.settings_of(name) is None:
        raise InputError(f"{config} has no grid {name!r}, so the daemon would not hear its readings")
    return name


@click.command("bridge")
@click.argument("config", type=click.Path(path_type=Path))
@click.argument("device", type=_device, metavar="HOST[:PORT]")
@click.option("--idcode", type=click.IntRange(0, 0xFFFF), default=1, help="The stream's IDCODE, as set in the device.")
@click.option("--grid", metavar="NAME", help="The grid that it measures, if CONFIG has several.")
@click.option("--names", type=click.Path(path_type=Path), help="A TOML file that renames stations and phasors.")
@click.option("--cfg3", is_flag=True, help="Ask for configuration frame 3, which has room for long names.")
def command(*, config: Path, device: Address, idcode: int, grid: str | None, names: Path | None, cfg3: bool) -> None:
    """Read IEEE C37.118.2 over TCP from a PMU or a concentrator, on port 4712 by default, until SIGTERM or Ctrl-C.

    The readings go to the broker of the daemon's configuration CONFIG, with the same TLS files and password.
    """
    settings = load_config(config)
    renamed = checked_names(read_document(names), str(names)) if names else {}
    bridge = Bridge(settings, _grid(settings, config, grid), device, idcode, renamed, cfg3=cfg3)
    log_to_stderr()
    with stop_requests() as stop_requested:
        asyncio.run(bridge.run(stop_requested))

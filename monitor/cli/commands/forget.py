"""`gridmon forget`: delete what is stored of a meter or a grid."""

import sys
from pathlib import Path

import click

from monitor.cli import FORMAT
from monitor.cli.requesting import CONFIG, Site, report, report_learning
from monitor.core.errors import InputError
from monitor.formats.text import printable
from monitor.service.admin.operations import Forget


@click.command("forget")
@CONFIG
@click.option("--grid", metavar="GRID", required=True, help="It need no longer be in the configuration.")
@click.option("--bus", metavar="BUS", help="Only this meter. The grid is then learned again without it.")
@click.option("--yes", is_flag=True, help="Do not ask. Needed where there is no terminal.")
@FORMAT
def command(config: Path, grid: str, bus: str | None, yes: bool, output_format: str) -> None:
    """Delete a meter's readings, or all that the daemon of CONFIG has stored of a grid. It may be running."""
    site = Site(config)
    grid = site.grid(grid, configured=bus is not None)
    what = f"the readings, models and events of grid {grid}" if bus is None else f"the readings of bus {bus} in {grid}"
    if not yes:
        if not sys.stdin.isatty():
            raise InputError(f"--yes: is needed to delete {what}, as there is no terminal to ask at")
        click.confirm(printable(f"Delete {what} for good?"), abort=True, err=True)
    if bus is None:
        report(output_format, [site.ask(Forget(grid)).message], grid=grid, status=None)
    else:
        report_learning(output_format, grid, site.ask(Forget(grid, bus), learn=grid))

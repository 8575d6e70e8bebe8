"""`gridmon relearn`: learn a grid again from its archive."""

from pathlib import Path

import click

from monitor.cli import FORMAT
from monitor.cli.history import data_time
from monitor.cli.requesting import CONFIG, GRID, Site, report_learning
from monitor.service.admin.operations import Relearn


@click.command("relearn")
@CONFIG
@GRID
@click.option("--since", metavar="TIME", help="Only from the readings of this time on, also when it is learned later.")
@FORMAT
def command(config: Path, grid: str | None, since: str | None, output_format: str) -> None:
    """Learn a grid again from the readings that the daemon of CONFIG has stored. It may be running."""
    if since is not None:
        since = str(data_time("--since", since))
    site = Site(config)
    grid = site.grid(grid)
    report_learning(output_format, grid, site.ask(Relearn(grid, since), learn=grid))

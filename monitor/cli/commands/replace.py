"""`gridmon replace`: carry a meter's past over to its replacement."""

from pathlib import Path

import click

from monitor.cli import FORMAT
from monitor.cli.requesting import CONFIG, GRID, Site, report_learning
from monitor.service.admin.operations import Replace


@click.command("replace")
@CONFIG
@click.argument("old")
@click.argument("new")
@GRID
@FORMAT
def command(config: Path, old: str, new: str, grid: str | None, output_format: str) -> None:
    """Count the stored readings of the bus OLD as those of NEW, the meter that has replaced it.

    Best run once NEW has reported for a day: its voltage can then be compared, and the old readings are scaled to it.
    """
    site = Site(config)
    grid = site.grid(grid)
    report_learning(output_format, grid, site.ask(Replace(grid, old, new), learn=grid))

"""`gridmon events`: the events that a daemon has stored."""

from pathlib import Path

import click
import msgspec

from monitor.cli import FORMAT
from monitor.cli.history import PLACE, data_time, history_at
from monitor.formats.text import event_text, printable


@click.command("events")
@PLACE
@click.option("--grid", metavar="GRID", help="Only this grid's.")
@click.option("--since", metavar="TIME", help="Only those from this data time on.")
@FORMAT
def command(place: Path, grid: str | None, since: str | None, output_format: str) -> None:
    """Print the stored events, oldest first. CONFIG is the daemon's TOML file, or its state directory."""
    since_ns = 0 if since is None else data_time("--since", since)
    with history_at(place, grid) as history:
        several = grid is None and len(history.grids()) > 1
        for event in history.events(grid, since_ns):
            if output_format == "json":
                click.echo(msgspec.json.encode(event))
            else:
                click.echo(f"{printable(event.grid)}: {event_text(event)}" if several else event_text(event))

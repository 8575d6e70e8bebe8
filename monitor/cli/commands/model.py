"""`gridmon model`: a grid as a daemon knows it, or knew it."""

from pathlib import Path

import click
import msgspec

from monitor.cli import FORMAT
from monitor.cli.history import PLACE, data_time, history_at
from monitor.core.clock import LAST_NS
from monitor.core.errors import InputError
from monitor.core.wording import listed
from monitor.formats.text import model_text


@click.command("model")
@PLACE
@click.option("--grid", metavar="GRID", help="Needed if there are several.")
@click.option("--at", metavar="TIME", help="The model that held at this data time. By default the newest.")
@FORMAT
def command(place: Path, grid: str | None, at: str | None, output_format: str) -> None:
    """Print a stored model. CONFIG is the daemon's TOML file, or its state directory."""
    at_ns = LAST_NS if at is None else data_time("--at", at)
    with history_at(place, grid) as history:
        grids = history.grids() if grid is None else [grid]
        if len(grids) > 1:
            raise InputError(f"--grid: say which of {listed(grids)}")
        model = history.model(grids[0], at_ns) if grids else None
    if model is None:
        raise InputError(f"{place}: no model is stored " + ("yet" if at is None else f"from {at} or before"))
    click.echo(msgspec.json.encode(model) if output_format == "json" else model_text(model))

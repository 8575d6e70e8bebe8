"""`gridmon identify`: one model from a recording."""

from typing import Any

import click
import msgspec

from monitor.cli.parameters import grid_options, recording_parameters
from monitor.cli.recording import opened
from monitor.export.text import model_text
from monitor.tracker import identify


@click.command("identify")
@recording_parameters
def command(file: str, output_format: str, **flags: Any) -> None:
    """Learn a grid's lines and their impedances from the CSV recording FILE, or from standard input for -."""
    options = grid_options(**flags)
    with opened(file) as recording:
        model = identify(recording.snapshots, options, grid=recording.grid)
    click.echo(msgspec.json.encode(model) if output_format == "json" else model_text(model))

"""`gridmon identify`: one model from a recording, or one from each in a folder."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import click
import msgspec

from monitor.cli import WRONG_INPUT_STATUS
from monitor.cli.areas import holds_an_area, run_in_parts
from monitor.cli.folder import identified
from monitor.cli.parameters import checked_flags, recording_parameters
from monitor.cli.progress import Bar
from monitor.cli.recording import grid_name, opened, print_notes, recordings_in
from monitor.core.errors import InputError
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.engine.batch import identify
from monitor.formats.text import model_text, summary_text
from monitor.ingest.tables.rows import Dialect
from monitor.service.config.address import parse_url


@click.command("identify")
@recording_parameters
@click.option("--scheduler", metavar="tcp://HOST:PORT", help="A Dask scheduler whose workers are to do the work.")
def command(file: str, output_format: str, devices: bool, scheduler: str | None, **flags: Any) -> None:
    """Learn a grid's lines and their impedances from the recording FILE, or from standard input for -.

    If FILE is a folder, learn a grid from each recording in it, in parallel; or, with --devices, one grid from all.
    """
    options, dialect = checked_flags(**flags)
    if scheduler is not None:
        if devices:
            raise InputError("--scheduler: takes a file for each grid, and so not --devices")
        if not (parsed := parse_url(scheduler, {"tcp": None})):
            raise InputError("--scheduler: must be tcp://HOST:PORT, such as tcp://127.0.0.1:8786")
        scheduler = f"tcp://{parsed[1]}"
    folder = not devices and _is_folder(file)
    if folder or (scheduler and not holds_an_area(file, options, dialect)):
        results = _by_workers(recordings_in(file) if folder else [file], options, dialect, scheduler)
    else:
        with opened(file, dialect, devices=devices) as recording:
            run = partial(run_in_parts, scheduler=scheduler)
            learned = identify(recording.snapshots, options, grid=recording.grid, run=run)
        results = [(recording.grid, recording.rejections.noted_in(learned))]
    models = [model for _, model in results if model]
    if folder and output_format == "text":
        click.echo(summary_text(results))
    else:
        for model in models:
            click.echo(msgspec.json.encode(model) if output_format == "json" else model_text(model))
    if len(models) < len(results):
        click.get_current_context().exit(WRONG_INPUT_STATUS)


def _is_folder(file: str) -> bool:
    try:
        return file not in ("", "-") and Path(file).is_dir()
    except OSError:
        return False  # Opening it gives the cause.


def _by_workers(
    files: list[str], options: Options, dialect: Dialect, scheduler: str | None
) -> list[tuple[str, Model | None]]:
    """Each file's grid and model, in the files' order."""
    models: dict[str, Model | None] = {}
    with Bar(len(files), "recordings") as bar, closing(identified(files, options, dialect, scheduler)) as results:
        for result in bar.track(results, lambda: len(models) + 1):
            models[result.file] = result.model
            if result.notes:
                bar.clear()
                print_notes(result.notes)
    return [(grid_name(file), models[file]) for file in files]

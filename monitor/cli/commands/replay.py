"""`gridmon replay`: a recording through the daemon's own engine."""

from collections.abc import Iterable, Iterator
from typing import Any

import click
import msgspec

from monitor.cli.parameters import checked_flags, recording_parameters
from monitor.cli.recording import opened
from monitor.core.errors import InputError
from monitor.core.event import Event
from monitor.core.reading import Snapshot
from monitor.engine.tracker import GridTracker
from monitor.formats.text import event_text, model_text


@click.command("replay")
@recording_parameters
def command(file: str, output_format: str, devices: bool, **flags: Any) -> None:
    """Print the events that the daemon would give for the recording FILE, or for standard input for -."""
    options, dialect = checked_flags(**flags)
    with opened(file, dialect, devices=devices) as recording:
        tracker = GridTracker.new(recording.grid, options)
        for event in _events(tracker, recording.snapshots):
            recording.bar.clear()
            click.echo(msgspec.json.encode(event) if output_format == "json" else event_text(event))
    # Silence must not pass for a quiet grid when the grid was never learned.
    if tracker.model.status != "identified":
        click.echo(model_text(tracker.model, tree=False), err=True)


def _events(tracker: GridTracker, snapshots: Iterable[Snapshot]) -> Iterator[Event]:
    for snapshot in snapshots:
        yield from tracker.feed(snapshot)
        if tracker.refusal:
            raise InputError(tracker.refusal)
    yield from tracker.finish()

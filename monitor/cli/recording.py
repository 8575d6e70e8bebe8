"""How `identify` and `replay` read their file."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from os import fstat
from pathlib import Path
from typing import BinaryIO, NamedTuple

import click

from monitor.cli.progress import Bar
from monitor.export.text import printable
from monitor.grid.errors import InputError
from monitor.grid.reading import Snapshot
from monitor.ingest.recording import read_snapshots
from monitor.ingest.rejection import Reason, Rejection


class Recording(NamedTuple):
    """An open recording, and the bar that shows how much of it has been read."""

    grid: str
    snapshots: Iterator[Snapshot]
    bar: Bar


@contextmanager
def opened(file: str) -> Iterator[Recording]:
    """The recording in a file, or for `-` on standard input. At the end, tells what was left out of it."""
    name = "stdin" if file == "-" else click.format_filename(file)
    counts: Counter[Reason] = Counter()
    examples: dict[Reason, str] = {}

    def reject(rejection: Rejection) -> None:
        counts[rejection.reason] += 1
        examples.setdefault(rejection.reason, rejection.detail)

    try:
        stream: BinaryIO = click.open_file(file, "rb")  # type: ignore[assignment]
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from error
    size = fstat(stream.fileno()).st_size if file != "-" and stream.seekable() else None
    try:
        with stream, Bar(size) as bar:
            snapshots = bar.track(read_snapshots(stream, name=name, reject=reject), stream.tell if size else None)
            yield Recording(Path(name.removesuffix(".gz")).stem, snapshots, bar)
    finally:
        for reason, count in counts.most_common():
            click.echo(printable(f"{name}: {count:,} rejected as {reason}; the first: {examples[reason]}"), err=True)

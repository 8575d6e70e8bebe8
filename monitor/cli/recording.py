"""How `identify` and `replay` read their file."""

from collections import Counter
from collections.abc import Iterable, Iterator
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


class Rejections:
    """What was left out of one recording."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._counts: Counter[Reason] = Counter()
        self._examples: dict[Reason, str] = {}

    def add(self, rejection: Rejection) -> None:
        self._counts[rejection.reason] += 1
        self._examples.setdefault(rejection.reason, rejection.detail)

    def notes(self) -> list[str]:
        return [
            f"{self._name}: {count:,} rejected as {reason}; the first: {self._examples[reason]}"
            for reason, count in self._counts.most_common()
        ]


def shown_name(file: str) -> str:
    return "stdin" if file == "-" else click.format_filename(file)


def grid_name(file: str) -> str:
    return Path(shown_name(file).removesuffix(".gz")).stem


def byte_stream(file: str) -> BinaryIO:
    try:
        return click.open_file(file, "rb")  # type: ignore[return-value]
    except OSError as error:
        raise InputError(f"{shown_name(file)}: cannot be read: {error.strerror}") from error


def tell(notes: Iterable[str]) -> None:
    for note in notes:
        click.echo(printable(note), err=True)


@contextmanager
def opened(file: str) -> Iterator[Recording]:
    """The recording in a file, or for `-` on standard input. At the end, tells what was left out of it."""
    name, stream = shown_name(file), byte_stream(file)
    rejections = Rejections(name)
    size = fstat(stream.fileno()).st_size if file != "-" and stream.seekable() else None
    try:
        with stream, Bar(size) as bar:
            snapshots = read_snapshots(stream, name=name, reject=rejections.add)
            yield Recording(grid_name(file), bar.track(snapshots, stream.tell if size else None), bar)
    finally:
        tell(rejections.notes())

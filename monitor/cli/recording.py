"""How `identify`, `replay`, `inspect` and `import` read their file."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from os import fstat
from pathlib import Path
from typing import BinaryIO, NamedTuple

import click
from msgspec.structs import replace

from monitor.cli.progress import Bar
from monitor.core.arrays import Array
from monitor.core.errors import InputError
from monitor.core.model import Model
from monitor.core.reading import Channel, Snapshot
from monitor.core.wording import counted
from monitor.formats.text import printable
from monitor.ingest.recording import read_devices, read_snapshots, sorted_rows
from monitor.ingest.rejection import Rejection
from monitor.ingest.tables.rows import Dialect, Rows

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet")


class Rejections:
    """What was left out of one recording."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.counts: Counter[str] = Counter()
        self.examples: dict[str, str] = {}

    def add(self, rejection: Rejection) -> None:
        self.counts[rejection.reason] += 1
        self.examples.setdefault(rejection.reason, rejection.detail)

    def notes(self) -> list[str]:
        return [
            f"{self._name}: {count:,} rejected as {reason}; the first: {self.examples[reason]}"
            for reason, count in self.counts.most_common()
        ]

    def noted_in(self, model: Model) -> Model:
        """The model with the counts among its warnings, as standard error is soon lost."""
        if not self.counts:
            return model
        reasons = ", ".join(f"{count:,} as {reason}" for reason, count in self.counts.most_common())
        warning = f"{counted(self.counts.total(), 'reading was', 'readings were')} dropped: {reasons}."
        return replace(model, warnings=(*model.warnings, warning))


class Recording(NamedTuple):
    """An open recording, the bar that shows how much of it has been read, and what has been left out so far."""

    grid: str
    snapshots: Iterator[Snapshot]
    bar: Bar
    rejections: Rejections


def shown_name(file: str) -> str:
    return "stdin" if file == "-" else click.format_filename(file)


def grid_name(file: str) -> str:
    return Path(shown_name(file).removesuffix(".gz")).stem


def byte_stream(file: str) -> BinaryIO:
    try:
        return click.open_file(file, "rb")  # type: ignore[return-value]
    except OSError as error:
        advice = "; if its files are one grid's devices, give --devices" * isinstance(error, IsADirectoryError)
        raise InputError(f"{shown_name(file)}: cannot be read: {error.strerror}{advice}") from error


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        click.echo(printable(note), err=True)


def recordings_in(folder: str) -> list[str]:
    """The recordings directly in a folder, by name. Hidden files are an editor's or a file manager's."""
    try:
        named = [path for path in Path(folder).iterdir() if path.name.lower().endswith(SUFFIXES)]
        # A link to nowhere stays in, to be reported.
        files = sorted(str(path) for path in named if path.name[0] != "." and (path.is_file() or not path.exists()))
    except OSError as error:
        raise InputError(f"{shown_name(folder)}: cannot be read: {error.strerror}") from error
    if not files:
        raise InputError(f"{shown_name(folder)}: holds no recording; their names end in {', '.join(SUFFIXES)}")
    return files


@contextmanager
def opened(file: str, dialect: Dialect, *, devices: bool) -> Iterator[Recording]:
    """The recording in a file, on standard input for `-`, or in a folder of `devices`. Prints what was left out."""
    name = shown_name(file)
    rejections = Rejections(name)
    with ExitStack() as stack:
        stack.callback(lambda: print_notes(rejections.notes()))
        if devices:
            grid, bar = Path(name).resolve().name, stack.enter_context(Bar(None))
            files = _devices(recordings_in(file))
            snapshots = bar.track(read_devices(files, name=name, reject=rejections.add, dialect=dialect))
        else:
            stream = stack.enter_context(byte_stream(file))
            size = fstat(stream.fileno()).st_size if file != "-" and stream.seekable() else None
            grid, bar = grid_name(file), stack.enter_context(Bar(size))
            snapshots = read_snapshots(stream, name=name, reject=rejections.add, dialect=dialect)
            snapshots = bar.track(snapshots, stream.tell if size else None)
        yield Recording(grid, snapshots, bar, rejections)


@contextmanager
def opened_rows(
    file: str, dialect: Dialect, scratch: Path, *, devices: bool
) -> Iterator[tuple[Iterator[Array], list[Channel], Rejections]]:
    """The same as batches of rows in time order, however the file has them, with the channels that they count in."""
    name = shown_name(file)
    rejections, count = Rejections(name), 0
    rows = Rows(dialect, rejections.add)

    def read() -> Iterator[Array]:
        if devices:
            files = recordings_in(file)
            with Bar(len(files), "files") as bar:
                for device in _devices(bar.track(files)):
                    yield from rows.read(*device)
            return
        with byte_stream(file) as stream:
            size = fstat(stream.fileno()).st_size if file != "-" and stream.seekable() else None
            with Bar(size, "reading", counting=False) as bar:
                yield from bar.track(rows.read(stream, name), stream.tell if size else None)

    def tallied(batches: Iterable[Array]) -> Iterator[Array]:
        nonlocal count
        for batch in batches:
            count += len(batch)
            yield batch

    def in_order() -> Generator[Array, None, None]:
        batches = sorted_rows(tallied(read()), scratch)
        first = list(islice(batches, 1))  # By now all have been read.
        total = count
        with Bar(total, "storing", counting=False) as bar:
            yield from bar.track(tallied(chain(first, batches)), lambda: count - total)

    try:
        with closing(in_order()) as batches:
            yield batches, rows.channels, rejections
    finally:
        print_notes(rejections.notes())


def _devices(files: Iterable[str]) -> Iterator[tuple[BinaryIO, str, str]]:
    for file in files:
        with byte_stream(file) as stream:
            yield stream, shown_name(file), grid_name(file)

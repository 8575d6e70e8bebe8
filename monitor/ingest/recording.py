"""A recording to snapshots: its rows are put in time order, then aligned like any stream."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO

import numpy as np

from monitor.core.arrays import Array
from monitor.core.errors import InputError
from monitor.core.reading import Channel, Snapshot
from monitor.ingest.align.aligner import BATCH_ROWS, Aligner, batch_rows
from monitor.ingest.rejection import Rejection
from monitor.ingest.row_arrays import ROW, concatenated, row_type, width_of
from monitor.ingest.tables.rows import Dialect, Rows

WINDOW_ROWS, WINDOW_SNAPSHOTS = 32_768, 16
"""Rows held back for sorting in a file that runs in time order, and as a multiple of the channels."""
MAX_SORTED_ROWS = 2_000_000
"""Any other file is sorted in memory up to these: 120 MB, or 310 MB with energies. A longer one is sorted on disk."""
MAX_LATE_ROWS = 10
MAX_LATE_SHARE = 0.001
"""Late rows up to this number plus this share have wrong stamps. More mean that the file is out of order."""

RUN_ROWS = 500_000
"""Rows sorted at once when all must come in time order, whatever the file's: 30 MB."""
PIECE_ROWS = 256
"""Rows read back from one file at once. A file for each of 2,000 devices then has 30 MB in memory."""
ROUND_PIECES = 256
"""Pieces read back between two sortings."""


def read_snapshots(
    stream: BinaryIO, *, name: str, reject: Callable[[Rejection], None], dialect: Dialect | None = None
) -> Iterator[Snapshot]:
    """The snapshots of a CSV or Parquet recording, in time order and in bounded memory.

    The stream is read once, forward, and left open. Rows that are sound but unusable (repeated, empty, a wrong stamp)
    go to `reject`. A bad file raises InputError, perhaps after some snapshots; `name` is what its messages call it.
    """
    rows = Rows(dialect or Dialect(), reject)
    return _aligned(_in_time_order(rows.read(stream, name), rows.channels), rows.channels, name, reject)


def read_devices(
    files: Iterable[tuple[BinaryIO, str, str]], *, name: str, reject: Callable[[Rejection], None], dialect: Dialect
) -> Iterator[Snapshot]:
    """The same from several files of one grid: each a stream, its name, and the bus of the rows that name none."""
    rows = Rows(dialect, reject)
    return _aligned(_merged(rows.read(*file) for file in files), rows.channels, name, reject)


def sorted_rows(batches: Iterable[Array], folder: Path) -> Iterator[Array]:
    """Any number of rows in time order, by a merge sort on the disk in `folder`. No stamp lies in two batches."""
    return _merged([_runs(batches)], folder)


def _runs(batches: Iterable[Array]) -> Iterator[Array]:
    waiting: list[Array] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= RUN_ROWS:
            yield from _oldest(waiting, keep=0)
    if waiting:
        yield from _oldest(waiting, keep=0)


def _aligned(
    batches: Iterable[Array], channels: list[Channel], name: str, reject: Callable[[Rejection], None]
) -> Iterator[Snapshot]:
    late = 0

    def count(rejection: Rejection) -> None:
        nonlocal late
        late += rejection.reason == "late"
        if late > MAX_LATE_ROWS + MAX_LATE_SHARE * aligner.accepted:
            raise InputError(f"{name}: the rows are too far out of time order ({rejection.detail}); sort them by time")
        reject(rejection)

    aligner = Aligner(reject=count, in_order=True)
    for batch in _regrouped(batches, channels):
        yield from aligner.add_rows(batch, channels)
    yield from aligner.flush()


def _regrouped(batches: Iterable[Array], channels: list[Channel]) -> Iterator[Array]:
    """The same rows, in batches of the length that suits the aligner."""
    waiting: list[Array] = []
    for batch in batches:
        waiting.append(batch)
        if (count := sum(map(len, waiting))) >= (length := batch_rows(len(channels))):
            rows, waiting = concatenated(waiting) if waiting[1:] else batch, []
            yield from np.array_split(rows, count // length)
    if waiting:
        yield concatenated(waiting)


def _in_time_order(batches: Iterable[Array], channels: list[Channel]) -> Iterator[Array]:
    """Sort through a short window if the file starts in time order, and else as a whole."""
    waiting: list[Array] = []
    count, ordered, rest = 0, None, iter(batches)
    for batch in rest:
        waiting.append(batch)
        count += len(batch)
        window = max(WINDOW_ROWS, WINDOW_SNAPSHOTS * len(channels))
        if ordered is None and count >= 2 * window:
            ordered = _runs_in_time(concatenated(waiting), channels)
        if ordered and count > 2 * window:
            count = window
            yield from _oldest(waiting, keep=count)
        elif count > MAX_SORTED_ROWS:
            yield from _merged([_runs(chain(_oldest(waiting, keep=0), rest))])
    if waiting:
        yield from _oldest(waiting, keep=0)


def _oldest(waiting: list[Array], keep: int) -> Iterator[Array]:
    """Yield all but the newest `keep` rows, and leave those in `waiting`."""
    rows = concatenated(waiting)
    waiting.clear()
    oldest, newest = np.split(np.argsort(rows["time_ns"], kind="stable"), [len(rows) - keep])
    waiting.append(rows.take(newest))
    for start in range(0, len(oldest), BATCH_ROWS):
        yield rows.take(oldest[start : start + BATCH_ROWS])


def _runs_in_time(rows: Array, channels: list[Channel]) -> bool:
    """Whether time rises from the first quarter to the last while buses recur. Sorted by bus, one at most does."""
    first, *_, last = np.array_split(rows, 4)
    early, later = ({channels[at].bus for at in np.unique(part["channel"])} for part in (first, last))
    rising = np.quantile(first["time_ns"], 0.75) < np.quantile(last["time_ns"], 0.25)
    return len(early & later) > 1 and bool(rising)


def _merged(files: Iterable[Iterable[Array]], folder: Path | None = None) -> Iterator[Array]:
    """The rows of many files in one time order. They wait on disk, so that one file at a time is open."""
    pieces: list[tuple[int, int, int, int]] = []
    with TemporaryFile(dir=folder) as disk:
        for batches in files:
            for rows in batches:
                for start in range(0, len(rows), PIECE_ROWS):
                    piece = rows[start : start + PIECE_ROWS]
                    pieces.append((int(piece["time_ns"].min()), disk.tell(), piece.nbytes, width_of(piece)))
                    disk.write(piece.tobytes())
        pieces.sort()
        waiting = np.empty(0, ROW)
        for start in range(0, len(pieces), ROUND_PIECES):
            parts, stop = [waiting], start + ROUND_PIECES
            for _, offset, size, width in pieces[start:stop]:
                disk.seek(offset)
                parts.append(np.frombuffer(disk.read(size), row_type(width)))
            rows = concatenated(parts)
            rows = rows[np.argsort(rows["time_ns"], kind="stable")]
            # No piece still on disk has a row older than the start of the next.
            due = np.searchsorted(rows["time_ns"], pieces[stop][0]) if stop < len(pieces) else len(rows)
            yield rows[:due]
            waiting = rows[due:]

"""The rows of many files in one time order. They wait on disk, so that one file at a time is open."""

from collections.abc import Iterable, Iterator
from tempfile import TemporaryFile

import numpy as np

from monitor.core.arrays import Array
from monitor.ingest.align.runs import ROW

PIECE_ROWS = 256
"""Rows read back from one file at once. The largest grid then has 30 MB in memory."""
ROUND_PIECES = 256
"""Pieces read back between two sortings."""


def merged(files: Iterable[Iterable[Array]]) -> Iterator[Array]:
    """Arrays of `ROW` in time order, from those of each file."""
    pieces: list[tuple[int, int, int]] = []
    with TemporaryFile() as disk:
        for batches in files:
            for rows in batches:
                for start in range(0, len(rows), PIECE_ROWS):
                    piece = rows[start : start + PIECE_ROWS]
                    pieces.append((int(piece["time_ns"].min()), disk.tell(), piece.nbytes))
                    disk.write(piece.tobytes())
        pieces.sort()
        waiting = np.empty(0, ROW)
        for start in range(0, len(pieces), ROUND_PIECES):
            parts, stop = [waiting], start + ROUND_PIECES
            for _, offset, size in pieces[start:stop]:
                disk.seek(offset)
                parts.append(np.frombuffer(disk.read(size), ROW))
            rows = np.concatenate(parts)
            rows = rows[np.argsort(rows["time_ns"], kind="stable")]
            # No piece still on disk has a row older than the start of the next.
            due = np.searchsorted(rows["time_ns"], pieces[stop][0]) if stop < len(pieces) else len(rows)
            yield rows[:due]
            waiting = rows[due:]

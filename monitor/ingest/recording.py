"""A CSV recording to snapshots."""

import csv
import io
from collections.abc import Callable, Iterator
from typing import BinaryIO

import msgspec

from monitor.grid.errors import InputError
from monitor.grid.reading import Snapshot
from monitor.ingest.align import Aligner
from monitor.ingest.messages import decode
from monitor.ingest.rejection import Rejection


def read_snapshots(stream: BinaryIO, *, name: str, reject: Callable[[Rejection], None]) -> Iterator[Snapshot]:
    """The snapshots of a recording, in time order."""
    aligner = Aligner(reject=reject)
    text = io.TextIOWrapper(stream, encoding="utf-8-sig", newline="")
    for line, row in enumerate(csv.DictReader(text), 2):
        readings, rejections = decode(msgspec.json.encode(row), None)
        if rejections:
            raise InputError(f"{name}, line {line}: {rejections[0].detail}")
        yield from aligner.add(readings[0])
    text.detach()
    yield from aligner.flush()

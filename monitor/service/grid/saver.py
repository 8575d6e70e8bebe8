"""Writes one grid's archive and checkpoint, and reads the checkpoint back."""

import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from monitor.core.errors import InputError
from monitor.engine.checkpoint import restored
from monitor.engine.tracker import GridTracker
from monitor.service.grid.processor import GridProcessor
from monitor.service.grid.records import Records
from monitor.service.grid.work_queue import WorkQueue
from monitor.service.store.storage import Storage
from monitor.stored import schema
from monitor.stored.codec import decode, encode

RETRY_S = 1.0
"""Between two attempts."""


def newest_checkpoint(grid: str, storage: Storage) -> tuple[schema.Checkpoint, GridTracker] | None:
    def decoded(data: bytes) -> tuple[schema.Checkpoint, GridTracker]:
        checkpoint = decode(data, schema.Checkpoint)
        return checkpoint, restored(decode(checkpoint.grid, schema.Grid))

    return storage.checkpoints.read(grid, decoded) if storage.checkpoints else None


class Saver:
    """Any thread may `ask`; the grid's own does the rest."""

    def __init__(
        self, grid: str, storage: Storage, queue: WorkQueue, processor: GridProcessor, records: Records
    ) -> None:
        self._grid, self._storage = grid, storage
        self._queue, self._processor, self._records = queue, processor, records
        self._asked = self._saved = 0
        self._retry_at_s = 0.0
        self._then: list[Callable[[], None]] = []

    @property
    def pending(self) -> bool:
        return self._asked > self._saved

    @property
    def due(self) -> bool:
        return self.pending and time.monotonic() >= self._retry_at_s

    def ask(self, then: Callable[[], None] | None = None) -> Callable[[], bool]:
        """Gives a function that tells whether it has been done. With something to do `then`, which is an action's
        answer, two checkpoints are written, so that neither has what the action was to remove."""
        self._then += [then] if then else []
        self._asked = asked = self._asked + 1
        return lambda: self._saved >= asked

    def save(self) -> None:
        asked = self._asked
        try:
            for _ in range(1 + bool(self._then)):
                self._write()
        except OSError as error:
            self._storage.errors.failed("a checkpoint", error, "the journal is kept until it can be")
            self._retry_at_s = time.monotonic() + RETRY_S
            return
        except Exception as error:
            self._records.fail("no checkpoint is written", error)
            self._queue.note_checkpoint()  # Kept for this grid's sake, the journal would fill up and stop them all.
        self._storage.errors.recovered("a checkpoint")
        self._saved = asked
        while self._then:
            self._then.pop(0)()

    def link_into(self, folder: Path) -> None:
        """Put the grid's files in another state directory, as they are now. Raises OSError."""
        if not (checkpoints := self._storage.checkpoints):
            raise InputError("there is no state_dir, and so nothing to back up")
        self._write()
        newest, archive = checkpoints.newest(self._grid), self._storage.archives.folder_of(self._grid)
        for path in [newest, *(archive.glob("*.parquet") if archive else ())]:
            (target := folder / path.relative_to(newest.parent.parent)).parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            try:
                os.link(path, target)
            except OSError:  # Another file system, or one with no hard links.
                shutil.copyfile(path, target)

    def _write(self) -> None:
        """The archive comes first, as the checkpoint lets the journal go."""
        processor, queue = self._processor, self._queue
        if checkpoints := self._storage.checkpoints:
            processor.archive.write()
            fields: dict[str, Any] = processor.stored() | self._records.stored(queue.taken, processor.intake.rejected)
            checkpoints.write(self._grid, encode(schema.Checkpoint(position=queue.position, **fields)))
            queue.note_checkpoint()
        if not processor.refit:  # Or else a restart would not find the archive as that has it.
            processor.archive.tidy()

"""All of a daemon's archives: a folder for each grid, or one bound on memory for all."""

import shutil
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from monitor.core.clock import LAST_NS
from monitor.service.archive.archive import Archive, Limits
from monitor.service.archive.files import SegmentFiles
from monitor.service.store.checkpoints import file_stem
from monitor.service.store.folder import StorageErrors

FOLDER = "archive"
MEMORY_BYTES = 256 << 20
"""With no `state_dir`, the grids have equal shares of this."""
MEGABYTE = 1_000_000


class Archives:
    def __init__(self, state_dir: Path | None, errors: StorageErrors | None) -> None:
        """With no `errors` they are only read, beside a daemon that may be writing."""
        self._folder, self._errors = state_dir and state_dir / FOLDER, errors
        self._open: set[str] = set()
        self.replays: set[Future[Any]] = set()
        """The jobs that hold an archive's files now."""

    def folder_of(self, grid: str) -> Path | None:
        return self._folder and self._folder / file_stem(grid)

    def limits(self, days: int, megabytes: float) -> Limits:
        def size_bytes() -> int:
            share = LAST_NS if self._folder else MEMORY_BYTES // max(1, len(self._open))
            return min(int(megabytes * MEGABYTE), share)

        return Limits(days, size_bytes)

    def open(self, grid: str, limits: Limits, position: int = LAST_NS) -> Archive:
        self._open.add(grid)
        return Archive(SegmentFiles(self.folder_of(grid), self._errors), limits, position)

    def close(self, grid: str) -> None:
        self._open.discard(grid)

    def delete(self, grid: str) -> None:
        """Raises OSError."""
        if folder := self.folder_of(grid):
            with suppress(FileNotFoundError):
                shutil.rmtree(folder)

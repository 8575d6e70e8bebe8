"""Where trackers that are swapped out lie, encoded: in memory as far as it goes, and then on disk."""

import shutil
from pathlib import Path

from monitor.service.store.checkpoints import file_stem

MEMORY_BYTES = 768 << 20
"""With the trackers that are resident, the aligners and the inbox, this keeps a daemon under 2 GB."""


class TrackerSwap:
    """Its files are of no use to a later run. With no folder, all stays in memory."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._held: dict[str, bytes] = {}
        self._bytes = 0
        self.clear()

    def put(self, grid: str, data: bytes) -> None:
        """Raises OSError."""
        self.discard(grid)
        if self._folder and self._bytes + len(data) > MEMORY_BYTES:
            self._folder.mkdir(exist_ok=True)
            (self._folder / file_stem(grid)).write_bytes(data)
        else:
            self._held[grid] = data
            self._bytes += len(data)

    def get(self, grid: str) -> bytes:
        if self._folder and grid not in self._held:
            return (self._folder / file_stem(grid)).read_bytes()
        return self._held[grid]

    def discard(self, grid: str) -> None:
        if grid in self._held:
            self._bytes -= len(self._held.pop(grid))
        elif self._folder:
            (self._folder / file_stem(grid)).unlink(missing_ok=True)

    def clear(self) -> None:
        self._held, self._bytes = {}, 0
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

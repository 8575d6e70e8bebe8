"""Each grid's two newest checkpoints."""

import hashlib
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from monitor.service.store.folder import StorageErrors, quarantine, write_atomically
from monitor.stored.codec import UnreadableError

FOLDER = "checkpoints"
CHECKSUM_BYTES = 4
READABLE_CHARACTERS = 40

Restored = TypeVar("Restored")


def file_stem(grid: str) -> str:
    """Safe and distinct on any file system, whatever the name.

    >>> file_stem("../Süd 1")[:9], file_stem("a") != file_stem("A")
    ('___S_d_1-', True)
    """
    readable = re.sub(r"[^A-Za-z0-9-]", "_", grid[:READABLE_CHARACTERS])
    return f"{readable}-{hashlib.sha256(grid.encode()).hexdigest()[:16]}"


class Checkpoints:
    """A file is the CRC-32 of its contents, then those."""

    def __init__(self, folder: Path, errors: StorageErrors) -> None:
        folder.mkdir(exist_ok=True)
        self._folder, self._errors = folder, errors

    def write(self, grid: str, data: bytes) -> None:
        """Raises OSError, and then leaves the earlier ones as they were."""
        newest, previous = self._paths(grid)
        write_atomically(newest, _checksum(data), data, before=previous)

    def read(self, grid: str, restore: Callable[[bytes], Restored]) -> Restored | None:
        """What `restore` makes of the newest checkpoint that is sound, if any is."""
        paths = [path for path in self._paths(grid) if path.exists()]
        for path in paths:
            try:
                return restore(verified(path))
            except (UnreadableError, OSError) as error:
                then = "learning again from the archive" if path == paths[-1] else "going on from the one before"
                kept = quarantine(path)
                self._errors.damaged(f"{grid}: a checkpoint is damaged ({error}) and kept as {kept}; {then}")
        return None

    def newest(self, grid: str) -> Path:
        return self._paths(grid)[0]

    def delete(self, grid: str) -> None:
        """With those that were kept as damaged. Raises OSError."""
        for path in self._folder.glob(f"{file_stem(grid)}.*"):
            path.unlink()

    def _paths(self, grid: str) -> tuple[Path, Path]:
        stem = file_stem(grid)
        return self._folder / f"{stem}.newest", self._folder / f"{stem}.previous"


def verified(path: Path) -> bytes:
    """A checkpoint's contents. Raises OSError and UnreadableError."""
    content = path.read_bytes()
    if content[:CHECKSUM_BYTES] != _checksum(data := content[CHECKSUM_BYTES:]):
        raise UnreadableError("its checksum is wrong")
    return data


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(CHECKSUM_BYTES)

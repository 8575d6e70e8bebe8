"""Files that are whole or absent, whenever the process or the power goes."""

import os
import time
from pathlib import Path


def write_whole(path: Path, *parts: bytes, before: Path | None = None) -> None:
    """Put a file in place at one stroke. What was there becomes `before`."""
    draft = path.with_suffix(".draft")
    try:
        with draft.open("wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if before and path.exists():
            path.replace(before)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)


def sync(path: Path) -> None:
    """Wait until a file's contents, or a directory's names, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def set_aside(path: Path) -> Path:
    """Keep a damaged file under a name that nothing reads."""
    return path.replace(path.with_name(f"{path.name}.damaged-{time.time_ns()}"))

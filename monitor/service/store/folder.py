"""The state directory: the version of its format, and who may write in it."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from monitor.core.errors import InputError
from monitor.service.store.files import write_whole
from monitor.stored.schema import VERSION

HISTORY_FILE = "history.sqlite"


def stored_version(folder: Path) -> int | None:
    """None if no daemon has used the directory. Raises InputError if this version cannot read it."""
    path = folder / "format"
    try:
        version = int(path.read_bytes())
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except ValueError:
        raise InputError(f"{path}: must hold the number of the state's format, such as {VERSION}") from None
    if version > VERSION:
        raise InputError(
            f"{folder}: the state has format {version}, and this gridmon reads up to {VERSION}; "
            "upgrade gridmon, or restore a backup"
        )
    return version


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold the directory against other daemons. The kernel lets go when the process ends, however it does."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another gridmon is using this state_dir; give each its own") from None
        if stored_version(folder) != VERSION:
            write_whole(folder / "format", f"{VERSION}{os.linesep}".encode())
        yield

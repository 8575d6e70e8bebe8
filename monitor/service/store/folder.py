"""The state directory, as all its parts use it: its format, its lock, atomic writes, and the count of their faults."""

import fcntl
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from monitor.core.errors import InputError
from monitor.service.logs import Throttle
from monitor.stored import VERSION

log = logging.getLogger(__name__)

HISTORY_FILE = "history.sqlite"
UNTIL_RECOVERED = frozenset({"the journal", "the history", "a checkpoint"})
"""Their writers say when they succeed again."""
FAILING_S = 60.0
"""Any other write counts as failing for this long after it last did. Two scrapes at the usual interval see it."""


class StorageErrors:
    """Each fault of the storage is counted and logged. Any thread may use it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.count = 0
        self._clock = clock
        self._failures: dict[str, tuple[str, float]] = {}
        self._throttle = Throttle(log, clock)

    @property
    def failing(self) -> dict[str, str]:
        """What cannot be written now, and the cause."""
        return {
            what: cause
            for what, (cause, failed_at_s) in self._failures.copy().items()
            if what in UNTIL_RECOVERED or self._clock() - failed_at_s < FAILING_S
        }

    def failed(self, what: str, error: Exception, consequence: str) -> None:
        """A write that will be tried again, and so may fail many times a second."""
        self.count += 1
        # Without the file's name, which may hold a grid's: the readiness probe tells the cause to anyone.
        cause = getattr(error, "strerror", None) or str(error)
        self._failures[what] = cause, self._clock()
        self._throttle.log(what, f"cannot write {what}: {cause}; {consequence}")

    def recovered(self, what: str) -> None:
        """A write has succeeded. It is cheap enough to call after each."""
        self._failures.pop(what, None)

    def damaged(self, text: str) -> None:
        self.count += 1
        log.error("%s", text)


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
            write_atomically(folder / "format", f"{VERSION}{os.linesep}".encode())
        yield


def write_atomically(path: Path, *parts: bytes, before: Path | None = None) -> None:
    """The file is whole or absent, whenever the process or the power goes. What was there becomes `before`."""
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


def quarantine(path: Path) -> Path:
    """Keep a damaged file under a name that nothing reads."""
    return path.replace(path.with_name(f"{path.name}.damaged-{time.time_ns()}"))

"""Who works on a state directory: a daemon, or else one command, which gives way when a daemon starts.

A daemon holds a shared lock on the directory, and a command that works in its place holds one on `requests/`. Neither
tries the storage's own lock to find out, as a daemon that met it taken would exit.
"""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from monitor.core.errors import InputError

log = logging.getLogger(__name__)

REQUESTS = "requests"
TRY = fcntl.LOCK_EX | fcntl.LOCK_NB


@contextmanager
def locked(folder: Path, mode: int) -> Iterator[bool]:
    """Gives whether the lock was had. It follows a folder that is renamed, and ends with the process."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(descriptor, mode)
            had = True
        except BlockingIOError:
            had = False
        yield had
    finally:
        os.close(descriptor)


def daemon_present(state_dir: Path) -> bool:
    """Whether one runs, or waits to."""
    with locked(state_dir, TRY) as had:
        return not had


@contextmanager
def as_daemon(state_dir: Path) -> Iterator[None]:
    """Waits until a command that is at work has given way. Raises InputError."""
    with ExitStack() as held:
        try:
            (state_dir / REQUESTS).mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(state_dir, fcntl.LOCK_SH))
            with locked(state_dir / REQUESTS, TRY) as free:
                if not free:
                    log.info("waiting for a command that is at work on %s", state_dir)
            with locked(state_dir / REQUESTS, fcntl.LOCK_EX):
                pass
        except OSError as error:
            raise InputError(f"{state_dir}: cannot be used as state_dir: {error}") from error
        yield


@contextmanager
def as_command(state_dir: Path) -> Iterator[bool]:
    """Gives whether the storage is this command's to open, for as long as no daemon is present."""
    with locked(state_dir / REQUESTS, TRY) as had:
        yield had and not daemon_present(state_dir)

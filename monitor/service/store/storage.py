"""The parts of a state directory, opened together."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from monitor.core.errors import InputError
from monitor.service.archive.archives import Archives
from monitor.service.store.checkpoints import FOLDER, Checkpoints
from monitor.service.store.folder import HISTORY_FILE, StorageErrors, claimed, quarantine
from monitor.service.store.history_db import HistoryDb
from monitor.service.store.journal import Journal
from monitor.service.store.swap import TrackerSwap


class Storage(NamedTuple):
    """With no directory there is neither journal nor checkpoint, and the rest is in memory."""

    errors: StorageErrors
    history: HistoryDb
    swap: TrackerSwap
    archives: Archives
    journal: Journal | None = None
    checkpoints: Checkpoints | None = None


@contextmanager
def opened(folder: Path | None) -> Iterator[Storage]:
    """Raises InputError if the directory is in use, of a newer format, or cannot be written."""
    errors = StorageErrors()
    with ExitStack() as parts:
        if folder is None:
            yield Storage(
                errors, parts.enter_context(closing(HistoryDb(None))), TrackerSwap(None), Archives(None, errors)
            )
            return
        try:
            parts.enter_context(claimed(folder))
            storage = Storage(
                errors,
                parts.enter_context(closing(_history(folder / HISTORY_FILE, errors))),
                TrackerSwap(folder / "resting"),
                Archives(folder, errors),
                parts.enter_context(closing(Journal(folder / "journal", errors))),
                Checkpoints(folder / FOLDER, errors),
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{folder}: cannot be used as state_dir: {error}") from error
        parts.callback(storage.swap.clear)
        yield storage


def _history(path: Path, errors: StorageErrors) -> HistoryDb:
    try:
        return HistoryDb(path)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise
        errors.damaged(f"the history is damaged ({error}) and kept as {quarantine(path)}; a new one begins")
        return HistoryDb(path)

"""The parts of a state directory, opened together."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from monitor.grid.errors import InputError
from monitor.service.store.checkpoints import Checkpoints
from monitor.service.store.files import set_aside
from monitor.service.store.folder import LEDGER, claimed
from monitor.service.store.journal import Journal
from monitor.service.store.ledger import Ledger
from monitor.service.store.shelf import Shelf
from monitor.service.store.trouble import Trouble


class Storage(NamedTuple):
    """With no directory there is neither journal nor checkpoint, and the rest is in memory."""

    trouble: Trouble
    ledger: Ledger
    shelf: Shelf
    journal: Journal | None = None
    checkpoints: Checkpoints | None = None


@contextmanager
def opened(folder: Path | None) -> Iterator[Storage]:
    """Raises InputError if the directory is in use, of a newer format, or cannot be written."""
    trouble = Trouble()
    with ExitStack() as parts:
        if folder is None:
            yield Storage(trouble, parts.enter_context(closing(Ledger(None))), Shelf(None))
            return
        try:
            parts.enter_context(claimed(folder))
            storage = Storage(
                trouble,
                parts.enter_context(closing(_ledger(folder / LEDGER, trouble))),
                Shelf(folder / "resting"),
                parts.enter_context(closing(Journal(folder / "journal", trouble))),
                Checkpoints(folder / "checkpoints", trouble),
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{folder}: cannot be used as state_dir: {error}") from error
        parts.callback(storage.shelf.clear)
        yield storage


def _ledger(path: Path, trouble: Trouble) -> Ledger:
    try:
        return Ledger(path)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise
        trouble.damaged(f"the history is damaged ({error}) and kept as {set_aside(path)}; a new one begins")
        return Ledger(path)

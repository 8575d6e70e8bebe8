"""How `events` and `model` reach a daemon's history, whether or not it is running."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from monitor.core.errors import InputError
from monitor.core.wording import listed
from monitor.ingest.rejection import quoted
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.config.settings import load_config
from monitor.service.store.folder import HISTORY_FILE, stored_version
from monitor.service.store.history_db import HistoryDb

PLACE = click.argument("place", metavar="CONFIG", type=click.Path(path_type=Path))
COPY_ATTEMPTS = 3
"""A daemon that starts during a copy spoils it. Once it runs, its history can be read in place."""


@contextmanager
def history_at(place: Path, grid: str | None) -> Iterator[HistoryDb]:
    """The history in a state directory, or in the one that a configuration names. It must know `grid`, if given."""
    folder = place if place.is_dir() else load_config(place).state_dir
    if folder is None:
        raise InputError(f"{place}: has no state_dir, so the daemon keeps no history")
    if stored_version(folder) is None:
        raise InputError(f"{folder}: holds no history; `gridmon run` has not used it")
    try:
        with _opened(folder / HISTORY_FILE) as history:
            if grid is not None and grid not in (grids := history.grids()):
                others = f"there is of {listed(grids)}" if grids else "nor of any other"
                raise InputError(f"--grid: there is no history of {quoted(grid)}; {others}")
            yield history
    except sqlite3.Error as error:
        raise InputError(f"{folder / HISTORY_FILE}: cannot be read: {error}") from error


def data_time(flag: str, text: str) -> int:
    try:
        return parse_time(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from error


@contextmanager
def _opened(path: Path) -> Iterator[HistoryDb]:
    """In place, or else as a temporary copy.

    To read, SQLite needs the write-ahead log and its index beside the database, and in a read-only directory it cannot
    create them. Opening the file as `immutable` would miss what a killed daemon left in the log.
    """
    for _ in range(COPY_ATTEMPTS):
        with ExitStack() as parts:
            try:
                history = parts.enter_context(closing(HistoryDb(path, read_only=True)))
                history.model("")  # The log is opened by the first query.
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                    raise
                if (copy := _copy(path, parts)) is None:
                    continue
                history = parts.enter_context(closing(HistoryDb(copy, read_only=True)))
            yield history
            return
    raise InputError(f"{path}: cannot be read in place, and changes while it is copied; run this as the daemon's user")


def _copy(path: Path, parts: ExitStack) -> Path | None:
    """The database with its log, in a folder that lasts as long as `parts`. None if either changed meanwhile."""
    files = path, path.with_name(f"{path.name}-wal")
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        before, folder = _versions(files), Path(parts.enter_context(TemporaryDirectory(prefix="gridmon-")))
        for file in files:
            with suppress(FileNotFoundError):
                shutil.copyfile(file, folder / file.name)
        return folder / path.name if _versions(files) == before else None
    except OSError as error:
        raise InputError(f"{path}: cannot be read in place, nor copied to a folder under TMPDIR: {error}") from error


def _versions(files: tuple[Path, ...]) -> list[tuple[Path, int, int]]:
    return [(file, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]

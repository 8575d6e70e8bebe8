"""How `events` and `model` reach a daemon's history, whether or not it is running."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import click

from monitor.core.errors import InputError
from monitor.core.wording import listed
from monitor.ingest.rejection import quoted
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.config.settings import load_config
from monitor.service.store.folder import HISTORY_FILE, stored_version
from monitor.service.store.history_db import HistoryDb

PLACE = click.argument("place", metavar="CONFIG", type=click.Path(path_type=Path))


@contextmanager
def history_at(place: Path, grid: str | None) -> Iterator[HistoryDb]:
    """The history in a state directory, or in the one that a configuration names. It must know `grid`, if given."""
    folder = place if place.is_dir() else load_config(place).state_dir
    if folder is None:
        raise InputError(f"{place}: has no state_dir, so the daemon keeps no history")
    if stored_version(folder) is None:
        raise InputError(f"{folder}: holds no history; `gridmon run` has not used it")
    try:
        with closing(HistoryDb(folder / HISTORY_FILE, read_only=True)) as history:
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

"""A copy of a state directory that a daemon can start from. Each grid adds its own files; this is all the rest."""

import os
import re
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from monitor.core.errors import InputError
from monitor.ingest.rejection import quoted
from monitor.service.admin.spool import new_id
from monitor.service.store.checkpoints import file_stem
from monitor.service.store.folder import HISTORY_FILE, sync

STAGED, BACKUPS = "backup", "backups"
"""The folder in a request's where a backup is put together, and that in `state_dir` for those with a name."""
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")


def named(state_dir: Path | None, name: str) -> Path:
    """Where the backup of that name lies. Raises InputError."""
    if state_dir is None:
        raise InputError("the daemon has no state_dir, and so nothing to back up")
    if not NAME.fullmatch(name):
        rule = "up to 100 ASCII letters, digits, dots, hyphens and underscores, and start with a letter or a digit"
        raise InputError(f"a backup's name must have {rule}; {quoted(name)} does not")
    return state_dir / BACKUPS / name


def complete(staged: Path, state_dir: Path, linked: Iterable[str]) -> None:
    """Add the grids that are not watched, and then the history, which so has every event that a checkpoint knows."""
    stems = set(map(file_stem, linked))
    checkpoints = [path for path in state_dir.glob("checkpoints/*.newest") if path.stem not in stems]
    archives = [path for path in state_dir.glob("archive/*") if path.name not in stems]
    for path in (*checkpoints, *(file for folder in archives for file in folder.glob("*.parquet"))):
        (copy := staged / path.relative_to(state_dir)).parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):  # The grid has been discovered meanwhile, and has replaced the file.
            _link(path, copy)
    shutil.copyfile(state_dir / "format", staged / "format")
    place = f"{(state_dir / HISTORY_FILE).absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(place, uri=True)) as source, closing(sqlite3.connect(staged / HISTORY_FILE)) as target:
        source.backup(target)  # In one step, which reads one state and does not hold up the writer.
    _sync_all(staged)


def put_in_place(staged: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    staged.rename(target)
    sync(target.parent)


@contextmanager
def new_target(target: Path, state_dir: Path) -> Iterator[Path]:
    """Gives an empty folder, which becomes `target` if the block ends well. Raises InputError before the block."""
    try:
        place, state_dir = target.resolve(), state_dir.resolve()
        if place.is_relative_to(state_dir) and place.parent != state_dir / BACKUPS:
            raise InputError(f"{target}: lies inside the state_dir; choose a place outside it")
        if place.exists() and (not place.is_dir() or any(place.iterdir())):
            raise InputError(f"{target}: exists already; a backup needs a new or empty directory")
        if place.is_mount():
            raise InputError(f"{target}: is a mount point, which cannot appear by a rename; name a directory in it")
        draft = place.with_name(f".gridmon-{new_id()}.draft")
        # The readings are to be no more open here than where they came from, or than the empty directory was.
        draft.mkdir((place if place.exists() else state_dir).stat().st_mode & 0o777 | 0o700, parents=True)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{target}: cannot be written: {getattr(error, 'strerror', error)}") from error
    try:
        yield draft
        _sync_all(draft)
        put_in_place(draft, place)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def copy_into(staged: Path, folder: Path) -> int:
    """Copies and not links, so that damage to a file of the daemon's leaves the backup whole. Gives the bytes."""
    files = [path for path in staged.rglob("*") if path.is_file() and not path.is_symlink()]
    for path in files:
        (copy := folder / path.relative_to(staged)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    return sum(path.stat().st_size for path in files)


def _link(path: Path, copy: Path) -> None:
    try:
        os.link(path, copy)
    except OSError:  # Not every file system has hard links.
        shutil.copyfile(path, copy)


def _sync_all(folder: Path) -> None:
    for path in (*folder.rglob("*"), folder):
        sync(path)

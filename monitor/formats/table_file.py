"""What the tables of lines and of meters share: how their file is opened, and how their header is checked."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from monitor.core.errors import InputError
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.reader import open_table
from monitor.ingest.tables.table import MissingColumns, Table
from monitor.ingest.validation import Checker, Key

Content = TypeVar("Content")


def load_table(path: Path, lacks: MissingColumns, read: Callable[[Table], Content]) -> Content:
    """What `read` makes of the table in a file. Raises InputError."""
    try:
        stream = path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from error
    with stream, open_table(stream, str(path), lacks) as table:
        return read(table)


def checked_rows(
    checker: Checker, key: Key, path: Path, load: Callable[[Path], tuple[Content, ...]]
) -> tuple[Content, ...]:
    """The rows of the file that an option names, or none if it has problems, which are then the checker's."""
    try:
        return load(path)
    except InputError as error:
        checker.complain(key, *error.problems)
        return ()


def want_optional(table: Table, look_alikes: Mapping[str, str]) -> None:
    """Ask for each column. If it is absent, complain of the headings that start as its pattern says."""
    for column, start in look_alikes.items():
        if not table.want(column):
            for heading in table.header:
                if re.match(rf"\s*({start})(\b|_)", heading, re.IGNORECASE):
                    table.complain(table.header_line, None, f"{quoted(heading)} is not read; give a column {column}")

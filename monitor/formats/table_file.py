"""What the tables of lines and of meters share: how their rows are taken from a file or from Python."""

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import TypeVar

from monitor.core.errors import InputError
from monitor.ingest.python_input import members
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


def given_rows(
    given: Iterable[Content], argument: str, kind: type[Content], limit: int, too_many: str
) -> list[Content]:
    """The rows that an argument holds in place of a path. Raises InputError."""
    rows = list(islice(members(given, argument, kind.__name__), limit + 1))
    if len(rows) > limit:
        raise InputError(f"{argument}: {too_many}")
    for at, row in enumerate(rows):
        if not isinstance(row, kind):
            raise InputError(f"{argument}[{at}]: {quoted(row)} is not a {kind.__name__}")
    return rows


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

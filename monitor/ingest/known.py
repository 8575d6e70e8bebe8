"""The lines that a utility trusts, from a CSV file or from a caller."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args, get_type_hints

from monitor.grid.errors import InputError
from monitor.grid.options import KnownLine
from monitor.ingest.fields import parse_name
from monitor.ingest.formats import open_table
from monitor.ingest.notation import Numbers
from monitor.ingest.rejection import quoted
from monitor.ingest.table import Table, lacking

MAX_LINES = 20_000
"""Ten for each bus of the largest grid."""
MAX_OHM = 1e6
"""Far past any line or transformer, so that only placeholders and garbage lie beyond."""
STATES = get_args(get_type_hints(KnownLine)["state"])

_ENDS = ("from", "to")
_LOOK_ALIKES = {"r_ohm": r"r|resistance", "x_ohm": r"x|reactance", "state": r"status|open|closed|in.service"}
"""How a heading starts that means one of the optional columns. Skipping `status` would close every open line."""


def load_known(path: Path) -> tuple[KnownLine, ...]:
    """The lines in a file with the columns `from,to,r_ohm,x_ohm,state`. Raises InputError with its problems."""
    try:
        stream = path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from error
    with stream, open_table(stream, str(path), partial(lacking, _ENDS)) as table:
        return read_table(table)


def line_problems(lines: Sequence[KnownLine], places: Sequence[str]) -> Iterator[tuple[int, str, str]]:
    """The position, column and cause of each problem. `places` is what a message calls each of the lines."""
    first: dict[frozenset[str], int] = {}
    for at, line in enumerate(lines):
        if unnamed := list(_name_problems(line)):
            yield from ((at, column, cause) for column, cause in unnamed)
        elif line.from_bus == line.to_bus:
            yield at, "to", f"a line cannot lead from {quoted(line.to_bus)} to itself"
        elif (other := first.setdefault(frozenset((line.from_bus, line.to_bus)), at)) != at:
            ends = f"{quoted(line.from_bus)} and {quoted(line.to_bus)}"
            yield at, "to", f"{places[other]} joins {ends} already; give parallel lines as one"
        for column, ohms, low in (("r_ohm", line.r_ohm, 0.0), ("x_ohm", line.x_ohm, -MAX_OHM)):
            if ohms is not None and not (type(ohms) in (int, float) and low <= ohms <= MAX_OHM):
                yield at, column, f"{quoted(ohms)} is not a number from {low:,.0f} to {MAX_OHM:,.0f}"
        if line.state not in STATES:
            yield at, "state", f"{quoted(line.state)} is not closed, open or switch"


def _name_problems(line: KnownLine) -> Iterator[tuple[str, str]]:
    for column, name in (("from", line.from_bus), ("to", line.to_bus)):
        try:
            parse_name(name)
        except ValueError as error:
            yield column, str(error)


def read_table(table: Table) -> tuple[KnownLine, ...]:
    name = table.name
    for column in (*_ENDS, *_LOOK_ALIKES):
        table.want(column)
    _check_header(table)
    numbers, measured = Numbers(table), [column for column in ("r_ohm", "x_ohm") if column in table.columns]
    lines: list[KnownLine] = []
    places: list[int] = []
    for batch in table.batches():
        places += batch.lines
        if len(places) > MAX_LINES:
            raise InputError(f"{name}: more than the limit of {MAX_LINES:,} known lines")
        ohms = {column: values.tolist() for column, values in numbers.read(batch, measured).items()}
        for row in range(len(batch.lines)):
            cells = {column: cells[row].strip() for column, cells in batch.columns.items()}
            given: dict[str, Any] = {column: ohms[column][row] for column in ohms if not math.isnan(ohms[column][row])}
            given["state"] = cells.get("state", "").lower() or "closed"
            lines.append(KnownLine(cells["from"], cells["to"], **given))
    for at, column, cause in line_problems(lines, [f"{table.counts_in} {place}" for place in places]):
        table.complain(places[at], column, cause)
    table.raise_problems()
    if not lines:
        raise InputError(f"{name}: there are no lines below the header")
    return tuple(lines)


def _check_header(table: Table) -> None:
    for column, start in _LOOK_ALIKES.items():
        if column not in table.columns:
            for heading in table.header:
                if re.match(rf"\s*({start})(\b|_)", heading, re.IGNORECASE):
                    table.complain(table.header_line, None, f"{quoted(heading)} is not read; give a column {column}")

"""A table of lines: read as the lines that a utility trusts, and written from a model."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any, get_args, get_type_hints

from monitor.core.errors import InputError
from monitor.core.model import Model
from monitor.core.options import KnownLine
from monitor.core.wording import listed
from monitor.formats.powerflow_case import Export, named
from monitor.formats.spreadsheet import csv_text
from monitor.formats.table_file import given_rows, load_table, want_optional
from monitor.ingest.fields import parse_name
from monitor.ingest.python_input import as_name, plain
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.columns import Numbers
from monitor.ingest.tables.table import MAX_PROBLEMS, Table, lacking

MAX_LINES = 100_000
"""Twice those of the largest area, with its junctions and transformers."""
MAX_OHM = 1e6
"""Far past any line or transformer, so that only placeholders and garbage lie beyond."""
STATES = get_args(get_type_hints(KnownLine)["state"])

_TOO_MANY = f"more than the limit of {MAX_LINES:,} known lines"
_ENDS = ("from", "to")
_LOOK_ALIKES = {"r_ohm": r"r|resistance", "x_ohm": r"x|reactance", "state": r"status|open|closed|in.service"}
"""How a heading starts that means one of the optional columns. Skipping `status` would close every open line."""


def load_known(path: Path) -> tuple[KnownLine, ...]:
    """The lines in a file with the columns `from,to,r_ohm,x_ohm,state`. Raises InputError with its problems."""
    return load_table(path, partial(lacking, _ENDS), read_table)


def known_of(given: Iterable[KnownLine]) -> tuple[KnownLine, ...]:
    """The lines, held to the same rules as those of a file."""
    lines = given_rows(given, "known", KnownLine, MAX_LINES, _TOO_MANY)
    for at, line in enumerate(lines):
        ends = (as_name(line.from_bus), as_name(line.to_bus))
        lines[at] = replace(line, from_bus=ends[0], to_bus=ends[1], r_ohm=plain(line.r_ohm), x_ohm=plain(line.x_ohm))
    places = [f"known[{at}]" for at in range(len(lines))]
    if problems := list(islice(line_problems(lines, places), MAX_PROBLEMS)):
        raise InputError(*(f"{places[at]}, {column}: {cause}" for at, column, cause in problems))
    return tuple(lines)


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
    """The known lines in an open table. Raises InputError with its problems."""
    for column in _ENDS:
        table.want(column)
    want_optional(table, _LOOK_ALIKES)
    numbers, measured = Numbers(table), [column for column in ("r_ohm", "x_ohm") if column in table.columns]
    lines: list[KnownLine] = []
    places: list[int] = []
    for batch in table.batches():
        places += batch.lines
        if len(places) > MAX_LINES:
            raise InputError(f"{table.name}: {_TOO_MANY}")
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
        raise InputError(f"{table.name}: there are no lines below the header")
    return tuple(lines)


_FURTHER = ("certain", "r_std_ohm", "x_std_ohm", "r_mutual_ohm", "x_mutual_ohm")


def line_table(model: Model) -> Export:
    """A row for each line. `phase` is that of the bus in `to`, and an empty cell is a value that is not known."""
    phases = {bus.id: bus.phase for bus in model.buses}
    rows = (
        (
            line.from_bus,
            line.to_bus,
            line.r_ohm,
            line.x_ohm,
            "closed",
            phases[line.to_bus],
            *attrgetter(*_FURTHER)(line),
        )
        for line in model.lines
    )
    text = csv_text(("from", "to", "r_ohm", "x_ohm", "state", "phase", *_FURTHER), rows)
    notes = []
    if not all(line.certain for line in model.lines):
        notes.append("--known trusts every row: first delete those whose column certain is false.")
    if len({bus.level_v for bus in model.buses}) > 1:
        notes.append("The table has no voltage levels. A transformer is a row, with its ohms on the lower level.")
    if negative := [line for line in model.lines if (line.r_ohm or 0) < 0]:
        notes.append(f"--known refuses the negative resistance of {named(negative)}.")
    if padded := [repr(name) for name in phases if name != name.strip()]:
        notes.append(f"The spaces around {listed(padded)} are lost when the table is read back.")
    ends = {end for line in model.lines for end in (line.from_bus, line.to_bus)}
    if alone := [name for name in phases if name not in ends]:
        notes.append(f"With no line there is no row for {listed(alone)}.")
    return Export(text, tuple(notes))

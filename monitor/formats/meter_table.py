"""A table of meters: read as what a utility's records say of each, and written from a model."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache, partial
from math import isnan
from pathlib import Path
from typing import Any

from msgspec.structs import asdict

from monitor.core.errors import InputError
from monitor.core.model import Assignment, Bus, Model
from monitor.core.options import MeterRecord
from monitor.core.reading import PHASES, Phase
from monitor.core.wording import counted, listed
from monitor.formats.powerflow_case import Export
from monitor.formats.spreadsheet import Cell, csv_text
from monitor.formats.table_file import given_rows, load_table, want_optional
from monitor.ingest.fields import MAX_NAME_CHARACTERS, MISSING_WORDS, parse_name, parse_number
from monitor.ingest.python_input import as_name, plain
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.table import MAX_PROBLEMS, Batch, Table, lacking

MAX_RECORDS = 200_000
"""Ten times the meters of the largest area, since one table may serve several grids."""
MAX_DEGREES = {"latitude": 90, "longitude": 180}
MIN_ROWS_FOR_EVERY_PHASE = 30
"""By chance, so many meters leave out a given phase once in 200,000 tables."""

_LOOK_ALIKES = {
    "phase": r"phases?|phasing",
    "transformer": r"transformers?|trafo|xfmr",
    "label": r"labels?",
    "latitude": r"lat|latitude",
    "longitude": r"lon|lng|longitude",
}
"""The optional columns, and how a heading starts that means one of them."""
_NO_TRANSFORMER = MISSING_WORDS - {"na"}
"""NA may be a name. The others would join all the meters whose transformer is not known."""
_TOO_MANY = f"more than the limit of {MAX_RECORDS:,} meters; keep the rows of this area"


def load_meters(path: Path) -> tuple[MeterRecord, ...]:
    """The records in a file with a column `bus` and any of the others. Raises InputError with its problems."""
    return load_table(path, partial(lacking, ("bus",)), read_meters)


def heads_meters(headings: Sequence[str]) -> bool:
    """Whether these are the headings of a table of meters."""
    return not lacking(("bus",), headings) and len(lacking(_LOOK_ALIKES, headings)) < len(_LOOK_ALIKES)


def read_meters(table: Table) -> tuple[MeterRecord, ...]:
    """The records in an open table, one for each meter. Raises InputError with its problems."""
    table.want("bus")
    want_optional(table, _LOOK_ALIKES)
    if not (heads_meters(table.header) or table.problems):
        table.complain(table.header_line, None, f"the header has none of {listed(list(_LOOK_ALIKES))}")
    batches: list[Batch] = []
    count = 0
    for batch in table.batches():
        batches.append(batch)
        if (count := count + len(batch.lines)) > MAX_RECORDS:
            raise InputError(f"{table.name}: {_TOO_MANY}")
    _check_for_counts_of_phases(table, batches)
    rows = (
        (line, dict(zip(batch.columns, map(str.strip, cells), strict=True)))
        for batch in batches
        for line, *cells in zip(batch.lines, *batch.columns.values(), strict=True)
    )
    # Parquet keeps a spreadsheet's empty rows.
    filled = (row for row in rows if any(row[1].values()))
    records, problems = _merged(filled, f"{table.counts_in} {{}}")
    for problem in problems:
        table.complain(*problem)
    table.raise_problems()
    if not records:
        raise InputError(f"{table.name}: there are no meters below the header")
    return records


def meters_of(given: Iterable[MeterRecord]) -> tuple[MeterRecord, ...]:
    """The records, held to the same rules as those of a file."""
    listing = given_rows(given, "meters", MeterRecord, MAX_RECORDS, _TOO_MANY)
    rows = ({column: plain(getattr(record, column)) for column in _PARSERS} for record in listing)
    records, problems = _merged(enumerate(rows), "meters[{}]")
    if problems:
        raise InputError(*(f"meters[{at}], {column}: {cause}" for at, column, cause in problems[:MAX_PROBLEMS]))
    return records


def _merged(
    rows: Iterable[tuple[int, Mapping[str, object]]], place: str
) -> tuple[tuple[MeterRecord, ...], list[tuple[int, str, str]]]:
    """The records, and each problem's row, column and cause. A meter's rows may repeat or complete one another."""
    meters: dict[str, dict[str, tuple[Any, int]]] = {}
    problems: list[tuple[int, str, str]] = []
    for at, row in rows:
        values: dict[str, Any] = {}
        for column, cell in row.items():
            try:
                values[column] = _PARSERS[column](cell)
            except ValueError as error:
                problems.append((at, column, str(error)))
        if values.get("latitude") == values.get("longitude") == 0:
            values["latitude"] = values["longitude"] = None  # A database's filler: the place is at sea.
        if bus := values.pop("bus", None):
            said = meters.setdefault(bus, {})
            for column, value in values.items():
                if value is not None and (first := said.setdefault(column, (value, at)))[0] != value:
                    both = f"{quoted(value)} here, and {quoted(first[0])} in {place.format(first[1])}"
                    advice = "; a three-phase meter has one row, with abc" * (column == "phase")
                    problems.append((at, column, f"meter {quoted(bus)} has {both}{advice}"))
        if len(problems) > MAX_PROBLEMS:
            break
    records = (MeterRecord(bus, **{column: said[column][0] for column in said}) for bus, said in meters.items())
    return tuple(records), problems


def _check_for_counts_of_phases(table: Table, batches: list[Batch]) -> None:
    """Many utilities' column `phase` tells single-phase meters from three-phase ones."""
    words = Counter(cell.strip().removesuffix(".0") for batch in batches for cell in batch.columns.get("phase", ()))
    named = {word for word in words if word.lower() not in MISSING_WORDS}
    if named == {"1", "3"} and words["1"] + words["3"] >= MIN_ROWS_FOR_EVERY_PHASE:
        cause = "holds only 1 and 3, like a count of phases; if these are the phases, write L1 and L3"
        table.complain(table.header_line, "phase", cause)


@lru_cache(maxsize=256)
def recorded_phase(text: str) -> Phase | None:
    """A phase as records write it. None where they give none, or several. Raises ValueError.

    >>> [recorded_phase(text) for text in ("A", "L2", "3", "B-N", "abc", "L1/L2", "")]
    ['a', 'b', 'c', 'b', None, None, None]
    """
    word = text.strip().lower()
    if word in MISSING_WORDS:
        return None
    word = re.sub(r"^phase|\.0$|[\s,/+-]", "", word)
    if re.fullmatch(r"([abc]+|(l?[123])+)n?", word):
        letters = word.translate(str.maketrans("123", "abc", "ln"))
        phases = [phase for phase in PHASES if phase in letters]
        if len(phases) == len(letters):
            return phases[0] if len(phases) == 1 else None
    raise ValueError(f"the phase {quoted(text)} is not a, b or c, L1, L2 or L3, or abc")


def _text(value: object) -> str:
    text = "" if value is None else as_name(value)
    if not isinstance(text, str):
        raise ValueError(f"{quoted(value)} is not text")
    if len(text) > MAX_NAME_CHARACTERS:
        raise ValueError(f"{quoted(text)} is longer than {MAX_NAME_CHARACTERS} characters")
    return text


def _transformer(value: object) -> str | None:
    return None if (name := _text(value)).lower() in _NO_TRANSFORMER else name


def _degrees(limit: int, value: object) -> float | None:
    """No coordinate reaches a thousand, so a comma is always the decimal mark."""
    try:
        degrees = parse_number("" if value is None else str(value).replace(",", ".").removesuffix("°"))
    except ValueError:
        raise ValueError(f"{quoted(value)} is not a number of degrees, such as -73.9857") from None
    if abs(degrees) > limit:
        raise ValueError(f"{quoted(value)} is outside -{limit} to {limit}; give degrees of WGS 84")
    return None if isnan(degrees) else degrees


_PARSERS: dict[str, Callable[[object], object]] = {
    "bus": parse_name,
    "phase": lambda value: recorded_phase(_text(value)),
    "transformer": _transformer,
    "label": lambda value: _text(value) or None,
    **{column: partial(_degrees, limit) for column, limit in MAX_DEGREES.items()},
}


def meter_fields(bus: Bus) -> dict[str, Cell]:
    """What an export says of a meter: the columns of the records, its level, and how sure the data are."""
    evidence = asdict(bus.assignment) if bus.assignment else dict.fromkeys(Assignment.__struct_fields__)
    return {"bus": bus.id, **{name: getattr(bus, name) for name in (*_LOOK_ALIKES, "level_v")}, **evidence}


def meter_table(model: Model) -> Export:
    """A row for each meter. An empty cell is a value that is not known."""
    rows = [meter_fields(bus) for bus in model.buses if not bus.hidden]
    notes = []
    for column in ("phase", "transformer"):
        if doubted := sum(bool(row[column]) and row[f"{column}_certain"] is False for row in rows):
            whose = counted(doubted, "meter", "meters")
            notes.append(f"The {column} of {whose} is a best guess: the column {column}_certain is false.")
    return Export(csv_text(list(meter_fields(Bus(""))), (row.values() for row in rows)), tuple(notes))

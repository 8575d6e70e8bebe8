"""CSV that a spreadsheet opens without taking anyone's name for a formula, a number or a date."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

Cell = str | float | bool | None

_KEPT_AS_TYPED = re.compile(
    r"0|[1-9][0-9]{0,10}|(?!(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)[^\W\d].*",
    re.IGNORECASE | re.DOTALL,
)
"""A short whole number, or a word that is no truth value or date."""


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Cell]]) -> str:
    """A table in which text stays text. None is an empty cell."""
    stream = io.StringIO()
    # Quotes keep a semicolon in a name from starting a new cell, and so a formula, in other locales.
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    writer.writerows(map(_written, row) for row in rows)
    text = stream.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # Without the mark, Excel takes UTF-8 for the local code page.


def _written(cell: Cell) -> Cell:
    if isinstance(cell, bool):
        return str(cell).lower()
    return as_text(cell) if cell and isinstance(cell, str) else cell


def as_text(name: str) -> str:
    r"""A name that a spreadsheet takes for text, not a formula, number or date. Our readers trim the tab.

    >>> [as_text(name) for name in ("sub", "7", "007", "=A1", "3/4", "MAR1")]
    ['sub', '7', '\t007', '\t=A1', '\t3/4', '\tMAR1']
    """
    return name if _KEPT_AS_TYPED.fullmatch(name) else f"\t{name}"

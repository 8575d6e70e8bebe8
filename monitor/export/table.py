"""A model as a table of lines, which `--known` and `gridmon diff` read back."""

import csv
import io
import re

from monitor.export.network import Export, named
from monitor.grid.model import Model
from monitor.grid.wording import listed

_FURTHER = ("r_std_ohm", "x_std_ohm", "r_mutual_ohm", "x_mutual_ohm")
_KEPT_AS_TYPED = re.compile(
    r"0|[1-9][0-9]{0,10}|(?!(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)[^\W\d].*",
    re.IGNORECASE | re.DOTALL,
)
"""A short whole number, or a word that is no truth value or date."""


def line_table(model: Model) -> Export:
    """A row for each line. `phase` is that of the bus in `to`, and an empty cell is a value that is not known."""
    phases = {bus.id: bus.phase for bus in model.buses}
    text = io.StringIO()
    if not all(map(str.isascii, phases)):
        text.write("\ufeff")  # Without the mark, Excel takes UTF-8 for the local code page.
    # Quotes keep a semicolon in a name from starting a new cell, and so a formula, in other locales.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(("from", "to", "r_ohm", "x_ohm", "state", "phase", "certain", *_FURTHER))
    for line in model.lines:
        known = as_text(line.from_bus), as_text(line.to_bus), line.r_ohm, line.x_ohm, "closed", phases[line.to_bus]
        writer.writerow((*known, str(line.certain).lower(), *(getattr(line, name) for name in _FURTHER)))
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
    return Export(text.getvalue(), tuple(notes))


def as_text(name: str) -> str:
    r"""A name that a spreadsheet takes for text, not a formula, number or date. Our readers trim the tab.

    >>> [as_text(name) for name in ("sub", "7", "007", "=A1", "3/4", "MAR1")]
    ['sub', '7', '\t007', '\t=A1', '\t3/4', '\tMAR1']
    """
    return name if _KEPT_AS_TYPED.fullmatch(name) else f"\t{name}"

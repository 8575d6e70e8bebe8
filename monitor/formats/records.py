"""A utility's records of a grid: a line table, a pandapower file or another model, told apart by their content."""

import io
from functools import partial
from typing import BinaryIO, NamedTuple

from monitor.core.model import Bus, Line, Model
from monitor.core.reading import Phase
from monitor.formats.line_table import read_table
from monitor.formats.model_json import parse_json, parse_model, read_whole
from monitor.formats.pandapower import is_pandapower, parse_pandapower
from monitor.ingest.fields import parse_phase
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.reader import open_table
from monitor.ingest.tables.table import Table, lacking

_BLANK = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"
"""White space and byte-order marks, in UTF-8, -16 and -32."""
_PHASE_WORDS = {"l1": "a", "l2": "b", "l3": "c", "abc": "", "l1l2l3": ""}


class Records(NamedTuple):
    """The closed lines as a model, and the lines that may be open or closed."""

    model: Model
    switches: tuple[Line, ...] = ()


def read_records(stream: BinaryIO, name: str) -> Records:
    """Raises InputError with the file's problems."""
    content = read_whole(stream, name)
    if not content.lstrip(_BLANK).startswith((b"{", b"[")):
        return _line_table(content, name)
    value = parse_json(content, name)
    return Records(_model(name, *parse_pandapower(value, name)) if is_pandapower(value) else parse_model(value, name))


def _model(name: str, buses: tuple[Bus, ...], lines: tuple[Line, ...]) -> Model:
    return Model(grid=name, time=None, status="identified", method="", snapshots=0, root="", buses=buses, lines=lines)


def _line_table(content: bytes, name: str) -> Records:
    opened = partial(open_table, name=name, lacks=partial(lacking, ("from", "to")))
    with opened(io.BytesIO(content)) as table:
        known = read_table(table)
    with opened(io.BytesIO(content)) as table:
        phases = _phases(table)
    names = dict.fromkeys(end for line in known for end in (line.from_bus, line.to_bus))
    closed, switches = (
        tuple(Line(one.from_bus, one.to_bus, one.r_ohm, one.x_ohm, certain=True) for one in known if one.state == state)
        for state in ("closed", "switch")
    )
    return Records(_model(name, tuple(Bus(bus, phase=phases.get(bus)) for bus in names), closed), switches)


def _phases(table: Table) -> dict[str, Phase]:
    """The column `phase` belongs to the bus in the column `to`."""
    if not (table.want("phase") and table.want("to")):
        return {}
    phases: dict[str, Phase] = {}
    for batch in table.batches():
        for line, bus, cell in zip(batch.lines, batch.columns["to"], batch.columns["phase"], strict=True):
            try:
                phase = parse_phase(_PHASE_WORDS.get(cell.strip().lower(), cell))
            except ValueError as error:
                table.complain(line, "phase", str(error))
                continue
            if phase and phases.setdefault(bus.strip(), phase) != phase:
                table.complain(line, "phase", f"an earlier row has {quoted(bus)} on phase {phases[bus.strip()]}")
    table.raise_problems()
    return phases

"""Reads a grid from a file: a model's JSON or, as a utility's records, also a table or a pandapower file."""

import io
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from math import isfinite
from typing import Any, BinaryIO, NamedTuple

import msgspec

from monitor.core.errors import InputError
from monitor.core.model import Bus, Line, Model
from monitor.core.reading import Phase
from monitor.formats.line_table import MAX_LINES, MAX_OHM, read_table
from monitor.formats.meter_table import MAX_DEGREES, heads_meters, read_meters, recorded_phase
from monitor.formats.pandapower import is_pandapower, parse_pandapower
from monitor.ingest.fields import MAX_VOLTS, parse_name
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.reader import open_table
from monitor.ingest.tables.table import MAX_PROBLEMS, Table, lacking
from monitor.ingest.tables.text import decoded, read_chunks

_BLANK = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"
"""White space and byte-order marks, in UTF-8, -16 and -32."""
_ENDS = ("from", "to")

MAX_BYTES = 1 << 27
"""Twice the largest area's model, indented."""
MIN_VOLTS = 1e-3
"""As for a nominal voltage."""


class Records(NamedTuple):
    """The closed lines as a model, and the lines that may be open or closed."""

    model: Model
    switches: tuple[Line, ...] = ()
    of_lines: bool = True
    """Whether they say anything of lines."""


def read_records(stream: BinaryIO, name: str) -> Records:
    """Raises InputError with the file's problems."""
    content = read_whole(stream, name)
    if not _is_json(content):
        return _table(content, name)
    value = parse_json(content, name)
    if is_pandapower(value):
        return Records(_model(name, *parse_pandapower(value, name)))
    model = parse_model(value, name)
    return Records(model, of_lines=bool(model.lines))


def read_model(stream: BinaryIO, name: str) -> Model:
    """Raises InputError with the file's problems."""
    content = read_whole(stream, name)
    if content.strip(_BLANK) and not _is_json(content):
        raise InputError(f"{name}: not valid JSON; MODEL is what `gridmon identify --format json` gives")
    return parse_model(parse_json(content, name), name)


def _is_json(content: bytes) -> bool:
    return content.lstrip(_BLANK).startswith((b"{", b"["))


def _model(name: str, buses: tuple[Bus, ...], lines: tuple[Line, ...]) -> Model:
    return Model(grid=name, time=None, status="identified", method="", snapshots=0, root="", buses=buses, lines=lines)


def _lacks(headings: Sequence[str]) -> list[str]:
    """Of a line table, unless the headings are those of a table of meters, or nearer to them."""
    ends = lacking(_ENDS, headings)
    if len(ends) < len(_ENDS):
        return [] if heads_meters(headings) else ends
    if lacking(("bus",), headings):
        return ["from and to, or bus,"] if heads_meters(["bus", *headings]) else ends
    return [] if heads_meters(headings) else ["phase or transformer"]


def _table(content: bytes, name: str) -> Records:
    opened = partial(open_table, name=name, lacks=_lacks)
    with opened(io.BytesIO(content)) as table:
        if lacking(_ENDS, table.header):
            buses = (
                Bus(
                    one.bus,
                    phase=one.phase,
                    transformer=one.transformer,
                    label=one.label,
                    latitude=one.latitude,
                    longitude=one.longitude,
                )
                for one in read_meters(table)
            )
            return Records(_model(name, tuple(buses), ()), of_lines=False)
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
                phase = recorded_phase(cell)
            except ValueError as error:
                table.complain(line, "phase", str(error))
                continue
            if phase and phases.setdefault(bus.strip(), phase) != phase:
                table.complain(line, "phase", f"an earlier row has {quoted(bus)} on phase {phases[bus.strip()]}")
    table.raise_problems()
    return phases


def read_whole(stream: BinaryIO, name: str) -> bytes:
    """A file's bytes, unpacked if they are gzip. Raises InputError."""
    content = bytearray()
    for chunk in read_chunks(stream, name):
        content += chunk
        if len(content) > MAX_BYTES:
            raise InputError(f"{name}: larger than the limit of {MAX_BYTES >> 20} MiB")
    return bytes(content)


def parse_json(content: bytes, name: str) -> Any:
    """One JSON value, however it was saved. Raises InputError with the line and column."""
    text = "".join(decoded(read_chunks(io.BytesIO(content), name), name)).removesuffix("\x1a")
    if not text.strip():
        raise InputError(f"{name}: the file is empty")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = "more follows the first value; give one model" if error.msg == "Extra data" else error.msg
        raise InputError(f"{name}, line {error.lineno}, column {error.colno}: not valid JSON: {cause}") from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{name}: the JSON is nested too deeply, or a number in it is too long") from error


def parse_model(value: Any, name: str) -> Model:
    """The model that decoded JSON holds, if it is whole and has meters. Raises InputError with its problems."""
    if isinstance(value, dict) and value.get("schema", 1) != 1:
        raise InputError(f"{name}: the schema is {quoted(value['schema'])}, and this version reads 1")
    try:
        # A figure that is not finite is written as null, and nothing here needs the figures.
        model = msgspec.convert(value | {"diagnostics": {}} if isinstance(value, dict) else value, Model)
        msgspec.json.encode(model)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"{name}: not a model as `gridmon identify --format json` gives: {error}") from error
    if all(bus.hidden for bus in model.buses):
        require_lines(model, name)
    if max(len(model.lines), len(model.buses)) > MAX_LINES:
        raise InputError(f"{name}: more than the limit of {MAX_LINES:,} buses or lines")
    if problems := [*_bus_problems(model), *_line_problems(model)]:
        raise InputError(*(f"{name}, {problem}" for problem in problems[:MAX_PROBLEMS]))
    return model


def require_lines(model: Model, name: str) -> None:
    """Raises InputError."""
    if not model.lines:
        raise InputError(f"{name}: the model has no lines yet; its status is {model.status}")


def _bus_problems(model: Model) -> Iterator[str]:
    counts = Counter(bus.id for bus in model.buses)
    if model.lines and model.root not in counts:
        yield f"root: {quoted(model.root)} is not one of the buses"
    for at, bus in enumerate(model.buses):
        try:
            parse_name(bus.id)
        except ValueError as error:
            yield f"buses[{at}]: {error}"
        if counts[bus.id] > 1:
            yield f"buses[{at}]: more than one bus is named {quoted(bus.id)}"
        if bus.level_v is not None and not MIN_VOLTS <= bus.level_v <= MAX_VOLTS:
            yield f"buses[{at}].level_v: {bus.level_v} is outside {MIN_VOLTS:g} to {MAX_VOLTS:g}"
        if not isfinite(bus.shift_deg or 0):
            yield f"buses[{at}].shift_deg: {bus.shift_deg} is not a number"
        for field, limit in MAX_DEGREES.items():
            if not abs(degrees := getattr(bus, field) or 0) <= limit:
                yield f"buses[{at}].{field}: {degrees} is outside -{limit} to {limit}"


def _line_problems(model: Model) -> Iterator[str]:
    names = {bus.id for bus in model.buses}
    for at, line in enumerate(model.lines):
        for end in sorted({line.from_bus, line.to_bus} - names):
            yield f"lines[{at}]: {quoted(end)} is not one of the buses"
        if line.from_bus == line.to_bus:
            yield f"lines[{at}]: a line cannot lead from {quoted(line.to_bus)} to itself"
        for field, value in msgspec.structs.asdict(line).items():
            # A named method may give a line that is all but open, far past what a utility would record.
            if isinstance(value, float) and not (0 if "std" in field else -(MAX_OHM**3)) <= value <= MAX_OHM**3:
                yield f"lines[{at}].{field}: {value} is not a possible value"

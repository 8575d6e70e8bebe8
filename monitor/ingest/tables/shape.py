"""What a table's header says of its rows: a mapping for each reading that one row holds.

The usual table has one. A wide table has one for each device, and a column for each phase makes three.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from monitor.core.reading import PHASES
from monitor.ingest.fields import NAMED_FIELDS, UNITS
from monitor.ingest.mapping import MAPPED_UNITS, PHASE_MARK, FieldMap, Label, Quantity
from monitor.ingest.tables.table import Table, lacking, plain

BUS_MARK = "{bus}"

_GAP = r"[\s_.:/|-]+"
_FIELD = "|".join(name.replace("_", r"[\s_(\[]+") + r"[)\]]?" for name in UNITS)
_PHASED = rf"(?P<field>{_FIELD})(?:{_GAP}(?P<phase>[abc]))?"
_OWN = re.compile(_PHASED, re.IGNORECASE)
_WIDE = [re.compile(form, re.IGNORECASE) for form in (rf"(?P<bus>.+?){_GAP}{_PHASED}", rf"{_PHASED}{_GAP}(?P<bus>.+)")]


def absent_columns(mapping: FieldMap, device: str | None, headings: Sequence[str]) -> list[str]:
    """What keeps these headings from being the header. `device` is the bus of a file that names none."""
    absent = lacking([mapping.time or "time"], headings)
    if _is_wide(mapping):
        return absent + ([] if _marked_buses(mapping, headings) else [mapping.quantities[0].path])
    labels = label_paths(mapping)
    if not (mapping.bus or device or (not mapping.quantities and _names_devices(headings))):
        labels.append("bus")
    return absent + lacking([*labels, *(path for part in _by_phase(mapping) for path in paths(part))], headings)


def readings_of_a_row(table: Table, mapping: FieldMap, device: str | None) -> list[FieldMap]:
    """The mappings, with nothing left to a default. The table is told to read their columns."""
    mapping = replace(mapping, time=mapping.time or "time")
    table.want(mapping.time or "")
    if _is_wide(mapping):
        parts = [
            _with_columns(table, part)
            for bus in _marked_buses(mapping, table.header)
            for part in _by_phase(replace(_filled(mapping, BUS_MARK, bus), bus=Label(value=bus)))
        ]
    elif mapping.bus or table.want("bus") or device:
        bus = mapping.bus or (Label("bus") if "bus" in table.columns else Label(value=device))
        parts = _with_own_columns(table, replace(mapping, bus=bus))
    else:
        parts = _grouped(mapping, list(_wide_columns(table.header)))
    phase, to = (Label(name) if table.want(name) else None for name in ("phase", "to"))
    parts = [replace(part, phase=part.phase or phase, to=part.to or to) for part in parts if part.quantities]
    for part in parts:
        for path in (*paths(part), *label_paths(part)):
            table.want(path)
        _check_once_each(table, part)
    if not parts:
        table.complain(table.header_line, None, f"no column is a measurement: {NAMED_FIELDS}; or give --mapping")
    return parts


def paths(mapping: FieldMap) -> list[str]:
    """The columns that hold its numbers."""
    return [path for quantity in mapping.quantities for path in (quantity.path, quantity.minus) if path]


def label_paths(mapping: FieldMap) -> list[str]:
    """The columns that name its channel."""
    return [label.path for label in (mapping.bus, mapping.phase, mapping.to) if label and label.path]


def _is_wide(mapping: FieldMap) -> bool:
    return any(BUS_MARK in path for path in paths(mapping))


def _filled(mapping: FieldMap, mark: str, text: str) -> FieldMap:
    quantities = (
        replace(each, path=each.path.replace(mark, text), minus=each.minus and each.minus.replace(mark, text))
        for each in mapping.quantities
    )
    return replace(mapping, quantities=tuple(quantities))


def _by_phase(mapping: FieldMap) -> list[FieldMap]:
    marks = zip(PHASES, mapping.phases, strict=False)
    return [replace(_filled(mapping, PHASE_MARK, text), phase=Label(value=phase)) for phase, text in marks] or [mapping]


def _marked_buses(mapping: FieldMap, headings: Sequence[str]) -> list[str]:
    marked = (path.partition(BUS_MARK) for part in _by_phase(mapping) for path in paths(part) if BUS_MARK in path)
    forms = [re.compile(f"{re.escape(before)}(.+){re.escape(after)}", re.IGNORECASE) for before, _, after in marked]
    matches = (form.fullmatch(heading.strip()) for heading in headings for form in forms)
    return list(dict.fromkeys(match[1] for match in matches if match))


def _with_columns(table: Table, mapping: FieldMap) -> FieldMap:
    """Not every device of a wide table measures every quantity, but a difference needs both its columns."""
    kept = []
    for quantity in mapping.quantities:
        found = {path: table.want(path) for path in (quantity.path, quantity.minus) if path}
        if all(found.values()):
            kept.append(quantity)
        elif any(found.values()):
            table.complain(table.header_line, None, f"no column {min(found, key=found.__getitem__)}")
    return replace(mapping, quantities=tuple(kept))


def _with_own_columns(table: Table, mapping: FieldMap) -> list[FieldMap]:
    """Columns with our own names are read too, for the quantities that the mapping leaves out."""
    mapped = {MAPPED_UNITS[quantity.field].column for quantity in mapping.quantities}
    taken = set(map(plain, paths(mapping)))
    own = [
        (None, (match["phase"] or "").lower(), Quantity(plain(match["field"]), name))
        for name in dict.fromkeys(map(plain, table.header))
        if name not in taken and (match := _OWN.fullmatch(name)) and UNITS[plain(match["field"])].column not in mapped
    ]
    unphased = tuple(quantity for _, phase, quantity in own if not phase)
    if mapping.quantities:
        return _by_phase(mapping) if mapping.phases else [replace(mapping, quantities=mapping.quantities + unphased)]
    return [replace(mapping, quantities=unphased)] if unphased else _grouped(mapping, own)


def _names_devices(headings: Sequence[str]) -> bool:
    """Beside a plain `vm_v`, `p_w_max` is an extra column and not the power of a bus called max."""
    return any(_wide_columns(headings)) and not any(plain(heading) in UNITS for heading in headings)


def _wide_columns(headings: Sequence[str]) -> Iterator[tuple[str, str, Quantity]]:
    """The bus, phase and quantity of each heading that names them.

    >>> [(*where, what.field) for *where, what in _wide_columns(["007 Vm (V)", "p_kw_house_a", "x.p_w.B", "p_w_a"])]
    [('007', '', 'vm_v'), ('house_a', '', 'p_kw'), ('x', 'b', 'p_w')]
    """
    for heading in map(str.strip, headings):
        if not _OWN.fullmatch(heading) and (match := _WIDE[0].fullmatch(heading) or _WIDE[1].fullmatch(heading)):
            yield match["bus"], (match["phase"] or "").lower(), Quantity(plain(match["field"]), heading)


def _grouped(mapping: FieldMap, columns: Sequence[tuple[str | None, str, Quantity]]) -> list[FieldMap]:
    groups: dict[tuple[str | None, str], list[Quantity]] = {}
    for bus, phase, quantity in columns:
        groups.setdefault((bus, phase), []).append(quantity)
    return [
        replace(
            mapping,
            quantities=tuple(quantities),
            bus=Label(value=bus) if bus else mapping.bus,
            phase=Label(value=phase) if phase else mapping.phase,
        )
        for (bus, phase), quantities in groups.items()
    ]


def _check_once_each(table: Table, mapping: FieldMap) -> None:
    taken: dict[int, str] = {}
    for quantity in mapping.quantities:
        if (other := taken.setdefault(MAPPED_UNITS[quantity.field].column, quantity.path)) != quantity.path:
            table.complain(table.header_line, quantity.path, f"{other} gives the same quantity; keep one of them")

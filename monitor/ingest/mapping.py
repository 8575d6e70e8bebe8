"""Where another format keeps our fields, declared as data. A path is a place in a JSON message, or a file's column."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from monitor.core.arrays import Real
from monitor.core.reading import IM, PHASES, VM, P, Q, width_for
from monitor.ingest.fields import UNITS, Unit, out_of_range, parse_name, parse_phase
from monitor.ingest.rejection import quoted
from monitor.ingest.validation import Checker, Key

PHASE_MARK = "{phase}"
LABELS = ("bus", "phase", "to")
PF = -1
"""The power factor's column, which follows those of a reading."""
MAPPED_UNITS = UNITS | {"pf": Unit(PF, 1.0, -1.01, 1.01)}
"""A power factor is a quotient of rounded values, and may pass 1 by a digit."""

MAPPING_KEYS: dict[str, Any] = (
    {"time": str, "entries": str, "phases": list, "lagging": bool}
    | dict.fromkeys(LABELS, str | dict)
    | dict.fromkeys(MAPPED_UNITS, str | dict)
)
_LABEL_KEYS = dict.fromkeys(("path", "pattern", "value"), str)
_QUANTITY_KEYS = {"path": str, "minus": str, "scale": float, "total": bool, "when": dict}


@dataclass(frozen=True)
class Label:
    """A bus or a phase: a fixed `value`, or what is at `path`, or the one group of `pattern` in that."""

    path: str | None = None
    pattern: str | None = None
    value: str | None = None

    def of(self, found: object) -> object:
        """The label, given what is at `path`. Raises ValueError."""
        if self.pattern is None:
            return self.value if self.path is None else found
        if match := re.fullmatch(self.pattern, parse_name(found)):
            return match[1]
        raise ValueError(f"{self.path}: {quoted(found)} does not fit the pattern {self.pattern}")


@dataclass(frozen=True)
class Quantity:
    """`field` is (`path` - `minus`) * `scale`, in records whose text at each path of `when` fits its pattern."""

    field: str
    path: str
    minus: str | None = None
    scale: float = 1.0
    total: bool = False
    """Whether it is the sum over the device's phases."""
    when: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, kw_only=True)
class FieldMap:
    """All that is declared of one format. What is None was not given."""

    quantities: tuple[Quantity, ...] = ()
    time: str | None = None
    bus: Label | None = None
    phase: Label | None = None
    to: Label | None = None
    entries: str | None = None
    """The path of a list of records."""
    phases: tuple[str, ...] = ()
    """What stands for `PHASE_MARK` in a path, for a, b and c."""
    lagging: bool = False
    """Whether the loads are known to be inductive, so that a power factor gives reactive power its sign."""

    @cached_property
    def width(self) -> int:
        """How many values its readings have."""
        return width_for(max((MAPPED_UNITS[quantity.field].column for quantity in self.quantities), default=0))

    def values(self, rows: int, numbers: Callable[[Quantity, str], Real]) -> Real:
        """Shape (rows, `width`), in the units of `Reading.values`. Raises ValueError for a value out of range.

        `numbers` gives the column at one of a quantity's paths, with NaN where a row has none. One record is one row.
        """
        values = np.full((rows, self.width + 1), np.nan)
        for quantity in self.quantities:
            unit = MAPPED_UNITS[quantity.field]
            with np.errstate(over="ignore", invalid="ignore"):
                column = numbers(quantity, quantity.path)
                if quantity.minus is not None:
                    column = column - numbers(quantity, quantity.minus)
                column = column * quantity.scale
                values[:, unit.column] = scaled = column * unit.scale
            if (outside := (scaled < unit.low) | (scaled > unit.high)).any():
                raise ValueError(f"{quantity.field}: {out_of_range(column[outside][0].item(), unit)}")
        if any(quantity.field == "pf" for quantity in self.quantities):
            self._derive_power(values)
        return values[:, :PF]

    def _derive_power(self, values: Real) -> None:
        """Only where no power is mapped: a measured series must not be patched with a coarser one."""
        mapped = {MAPPED_UNITS[quantity.field].column for quantity in self.quantities}
        apparent, factor = values[:, VM] * values[:, IM], values[:, PF].clip(-1, 1)
        if P not in mapped:
            values[:, P] = apparent * factor
        if Q not in mapped and self.lagging:
            values[:, Q] = apparent * np.sqrt(1 - factor**2)


def checked_mapping(checker: Checker, key: Key, table: object) -> FieldMap:
    """The mapping in a TOML table. What is wrong with it becomes the checker's problems."""
    given = checker.table(key, table, MAPPING_KEYS)
    quantities = [_quantity(checker, (*key, name), given[name]) for name in given if name in MAPPED_UNITS]
    columns: dict[int, str] = {}
    for quantity in quantities:
        if (other := columns.setdefault(MAPPED_UNITS[quantity.field].column, quantity.field)) != quantity.field:
            checker.complain((*key, quantity.field), f"{other} gives the same quantity; keep one of them")
    if PF in columns and not {VM, IM} <= columns.keys():
        checker.complain((*key, "pf"), "gives power only with a voltage and a current; map vm_v and im_a too")
    if PF in columns and any(quantity.when for quantity in quantities):
        checker.complain((*key, "pf"), "gives power only with the voltage and the current in the same entry")
    if given.get("lagging") and PF not in columns:
        checker.complain((*key, "lagging"), "needs a power factor; map pf too")
    phases = checker.names((*key, "phases"), given.get("phases", ()))
    marked = any(PHASE_MARK in quantity.path + (quantity.minus or "") for quantity in quantities)
    if (marked or "phases" in given) and len(phases) != len(PHASES):
        checker.complain((*key, "phases"), f'must list three texts for {PHASE_MARK}, such as ["1", "2", "3"]')
    elif phases and not marked:
        checker.complain((*key, "phases"), f"no path has {PHASE_MARK} in it")
    if any(quantity.total for quantity in quantities) and (VM not in columns or "entries" in given):
        checker.complain(key, "a total needs the voltages in the same record, to tell how many phases share it")
    bus, phase, to = (_label(checker, (*key, name), given[name]) if name in given else None for name in LABELS)
    return FieldMap(
        quantities=tuple(quantities),
        time=given.get("time"),
        bus=bus,
        phase=phase,
        to=to,
        entries=given.get("entries"),
        phases=phases,
        lagging=given.get("lagging", False),
    )


def _quantity(checker: Checker, key: Key, given: str | dict[str, Any]) -> Quantity:
    table = {"path": given} if isinstance(given, str) else given
    keys = checker.table(key, table, _QUANTITY_KEYS)
    if table.get("path", "") == "":
        checker.complain((*key, "path"), "missing; say where the value is")
    if not 0 < abs(keys.get("scale", 1.0)) < math.inf:
        checker.complain((*key, "scale"), "must be a finite number other than 0")
    if keys.get("total") and MAPPED_UNITS[key[-1]].column < P:
        checker.complain((*key, "total"), "only power and energy add up over the phases")
    when = keys.pop("when", {})
    when = checker.table((*key, "when"), when, dict.fromkeys(when, str))
    for path, pattern in when.items():
        _groups(checker, (*key, "when", path), pattern)
    return Quantity(key[-1], keys.pop("path", ""), when=tuple(when.items()), **keys)


def _label(checker: Checker, key: Key, given: str | dict[str, Any]) -> Label:
    table = {"path": given} if isinstance(given, str) else given
    label = Label(**checker.table(key, table, _LABEL_KEYS))
    if ("path" in table) == ("value" in table) or {"value", "pattern"} <= table.keys():
        checker.complain(key, "takes either a path, perhaps with a pattern, or a value")
    if label.pattern is not None and _groups(checker, (*key, "pattern"), label.pattern) not in (1, None):
        checker.complain((*key, "pattern"), "must have one group in parentheses, around the part to keep")
    if label.value is not None:
        try:
            (parse_phase if key[-1] == "phase" else parse_name)(label.value)
        except ValueError as error:
            checker.complain((*key, "value"), str(error))
    return label


def _groups(checker: Checker, key: Key, pattern: str) -> int | None:
    try:
        return re.compile(pattern).groups
    except (re.error, OverflowError, RecursionError) as error:
        checker.complain(key, f"is not a regular expression: {error}")
        return None

"""pandapower's JSON, written from a model and read as records. It is read as data: no class that it names is loaded.

`pandapower.from_json` fills in the tables that a written file leaves out.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from math import copysign, isfinite, sqrt
from typing import Any

from monitor.core.errors import InputError
from monitor.core.model import Bus, Line, Model
from monitor.core.reading import PHASES, Phase
from monitor.core.wording import line_name
from monitor.formats.powerflow_case import BASE_MVA, Branch, Export, assumptions, branches_of, kilovolts
from monitor.ingest.rejection import quoted

FORMAT_VERSION = "3.0.0"
"""Later releases convert a file of this version as they load it."""
_TEXTS = ("name", "std_type", "type", "zone", "geo", "phase", "tap_side", "tap_changer_type")
_DTYPES = dict.fromkeys(_TEXTS, "object") | {"id_characteristic_table": "Int64"}
"""Without a stated type, pandas would read the name 007 as 7."""
_NO_TAP = dict.fromkeys(
    ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree", "tap_pos")
) | {"tap_changer_type": None, "id_characteristic_table": None, "tap_dependency_table": False}

Record = dict[str, Any]


def pandapower_json(model: Model) -> Export:
    """Buses, lines, transformers and the supply. Each line is 1 km long, so that its ohms per km are its ohms."""
    index = {bus.id: number for number, bus in enumerate(model.buses)}
    branches = branches_of(model)
    plain = {"type": "b", "zone": None, "geo": None}
    supply = {"vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "controllable": False}
    tables: dict[str, list[Record]] = {
        "bus": [
            {"name": bus.id, "vn_kv": kilovolts(bus), **plain, "hidden": bus.hidden, "phase": bus.phase}
            for bus in model.buses
        ],
        "ext_grid": [{"name": model.root, "bus": index[model.root], **supply}],
        "line": [_line(branch, index) for branch in branches if not branch.transforms],
        "trafo": [_transformer(branch.downward(), index) for branch in branches if branch.transforms],
    }
    net = {name: _frame(rows) for name, rows in tables.items() if rows}
    about = {"name": model.grid, "sn_mva": BASE_MVA, "version": FORMAT_VERSION, "format_version": FORMAT_VERSION}
    text = json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net | about}, indent=2)
    notes = *assumptions(model, holds_phases=False), "Each line is given as 1 km long, so its ohms per km are its ohms."
    return Export(text + "\n", notes)


def _line(branch: Branch, index: dict[str, int]) -> Record:
    return _common(branch) | {
        "from_bus": index[branch.start.id],
        "to_bus": index[branch.end.id],
        "length_km": 1.0,
        "r_ohm_per_km": branch.ohms.real,
        "x_ohm_per_km": branch.ohms.imag,
        "c_nf_per_km": 0.0,
        "g_us_per_km": 0.0,
        "max_i_ka": None,
        "type": None,
        "geo": None,
    }


def _transformer(branch: Branch, index: dict[str, int]) -> Record:
    return _common(branch) | {
        "hv_bus": index[branch.start.id],
        "lv_bus": index[branch.end.id],
        "sn_mva": BASE_MVA,
        "vn_hv_kv": kilovolts(branch.start),
        "vn_lv_kv": kilovolts(branch.end),
        # pandapower gives the reactance the sign of vk.
        "vk_percent": 100 * copysign(abs(branch.per_unit), branch.per_unit.imag),
        "vkr_percent": 100 * branch.per_unit.real,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": float(branch.lag_deg),
        **_NO_TAP,
    }


def _common(branch: Branch) -> Record:
    line = branch.line
    uncertainty = {"certain": line.certain, "r_std_ohm": line.r_std_ohm, "x_std_ohm": line.x_std_ohm}
    return {"name": line_name(branch.start.id, branch.end.id), "std_type": None, "parallel": 1, "df": 1.0} | uncertainty


def _frame(rows: list[Record]) -> Record:
    rows = [row | {"in_service": True} for row in rows]
    kinds = {bool: "bool", int: "uint32"}
    table = {"columns": list(rows[0]), "index": list(range(len(rows))), "data": [list(row.values()) for row in rows]}
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps(table),
        "orient": "split",
        "dtype": {name: _DTYPES.get(name) or kinds.get(type(value), "float64") for name, value in rows[0].items()},
    }


_UNREAD = ("trafo3w", "tcsc", "dcline")
"""Branches that are not read. To skip one would cut the grid in two."""


class _Row(dict[str, Any]):
    """A row of a table, which names its place when a cell is wrong."""

    def __init__(self, cells: Iterable[tuple[str, Any]], place: str) -> None:
        super().__init__(cells)
        self.place = place

    def number(self, column: str, *, positive: bool = False) -> float:
        value = self.get(column)
        if not (isinstance(value, int | float) and isfinite(value) and (value > 0 or not positive)):
            raise InputError(f"{self.place}, column {column}: {quoted(value)} is not a{' positive' * positive} number")
        return value


def is_pandapower(value: Any) -> bool:
    """Whether decoded JSON is a network that `pandapower.to_json` wrote."""
    return isinstance(value, dict) and value.get("_class") == "pandapowerNet"


def parse_pandapower(value: Any, name: str) -> tuple[tuple[Bus, ...], tuple[Line, ...]]:
    """A bus goes by its name, or by its index if it has none. Raises InputError."""
    net = value.get("_object")
    rows = _table(net, "bus", name, in_service=False)
    for kind in _UNREAD:
        if _table(net, kind, name):
            raise InputError(f"{name}: the table {kind} is not read; replace its elements by lines or transformers")
    names = {index: _name(row.get("name"), index) for index, row in rows.items()}
    counts, phases = Counter(names.values()), _phases(net, name)
    buses = {
        index: Bus(
            names[index] if counts[names[index]] == 1 else f"{names[index]} (index {index})",
            hidden=row.get("hidden") is True,
            phase=row["phase"] if row.get("phase") in PHASES else phases.get(index),
            level_v=row.number("vn_kv", positive=True) * 1000 / sqrt(3),
        )
        for index, row in rows.items()
    }
    lines = []
    for row, columns, ohms in _branches(net, name, rows):
        ends = [_bus(row, column, rows) for column in columns]
        if ends[0] != ends[1] and all(rows[end].get("in_service", True) for end in ends):
            lines.append(Line(buses[ends[0]].id, buses[ends[1]].id, ohms.real, ohms.imag, certain=True))
    return tuple(buses.values()), tuple(lines)


def _name(value: object, index: int) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # pandas makes floats of a column of numbers that has a gap.
    return ("" if value is None else str(value)).strip().encode(errors="backslashreplace").decode() or str(index)


def _bus(row: _Row, column: str, buses: dict[int, _Row]) -> int:
    if (index := row.number(column)) not in buses:
        raise InputError(f"{row.place}, column {column}: there is no bus {index}")
    return int(index)


def _table(net: Any, kind: str, name: str, *, in_service: bool = True) -> dict[int, _Row]:
    try:
        if kind != "bus" and kind not in net:
            return {}
        frame = json.loads(net[kind]["_object"])
        rows = {}
        for index, cells in zip(frame["index"], frame["data"], strict=True):
            row = _Row(zip(frame["columns"], cells, strict=True), f"{name}, table {kind}, index {index}")
            if row.get("in_service", True) or not in_service:
                rows[int(index)] = row
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{name}: the table {kind} is missing or damaged; save it again with to_json") from error
    return rows


def _branches(net: Any, name: str, buses: dict[int, _Row]) -> Iterator[tuple[_Row, tuple[str, str], complex]]:
    """Each closed branch, the columns of its ends, and its ohms on the lower level."""
    switches = _table(net, "switch", name).values()
    opened = {(str(row.get("et")), row.number("element")) for row in switches if not row.get("closed")}
    for row in switches:
        if row.get("et") == "b" and row.get("closed"):
            yield row, ("bus", "element"), 0j
    for index, row in _table(net, "line", name).items():
        if ("l", index) not in opened:
            per_km = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
            yield row, ("from_bus", "to_bus"), per_km * row.number("length_km") / row.number("parallel", positive=True)
    for index, row in _table(net, "trafo", name).items():
        if ("t", index) not in opened:
            whole, resistive = row.number("vk_percent"), row.number("vkr_percent")
            percent = complex(resistive, copysign(sqrt(max(whole * whole - resistive * resistive, 0)), whole))
            mva = row.number("sn_mva", positive=True) * row.number("parallel", positive=True)
            yield row, ("hv_bus", "lv_bus"), percent / 100 * row.number("vn_lv_kv") ** 2 / mva
    for row in _table(net, "impedance", name).values():
        kilovolts = min(buses[_bus(row, end, buses)].number("vn_kv") for end in ("from_bus", "to_bus"))
        per_unit = complex(row.number("rft_pu"), row.number("xft_pu"))
        yield row, ("from_bus", "to_bus"), per_unit * kilovolts**2 / row.number("sn_mva", positive=True)


def _phases(net: Any, name: str) -> dict[float, Phase]:
    """The phase of each bus whose asymmetric loads all draw on that one."""
    used: dict[float, set[Phase]] = {}
    for row in _table(net, "asymmetric_load", name).values():
        used.setdefault(row.number("bus"), set()).update(phase for phase in PHASES if row.get(f"p_{phase}_mw"))
    return {bus: phases.pop() for bus, phases in used.items() if len(phases) == 1}

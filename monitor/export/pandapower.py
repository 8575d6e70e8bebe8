"""A model as the JSON that `pandapower.from_json` reads. It fills in the tables that a file leaves out."""

import json
from math import copysign
from typing import Any

from monitor.export.network import BASE_MVA, Branch, Export, assumptions, branches_of, kilovolts
from monitor.grid.model import Model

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
    doubt = {"certain": branch.line.certain, "r_std_ohm": branch.line.r_std_ohm, "x_std_ohm": branch.line.x_std_ohm}
    return {"name": branch.name, "std_type": None, "parallel": 1, "df": 1.0, **doubt}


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

"""A model as a MATPOWER case file of version 2."""

from collections.abc import Iterable

from monitor.core.model import Model
from monitor.formats.powerflow_case import BASE_MVA, Export, assumptions, branches_of, kilovolts
from monitor.formats.text import printable

_LOAD_BUS, _REFERENCE_BUS = 1, 3
_NO_LIMIT = 9999
"""MW and Mvar: the customary filler for a supply's limits, which a power flow does not use."""


def matpower_case(model: Model) -> Export:
    """Buses are numbered from 1 in the model's order, and `mpc.bus_name` has their names."""
    number = {bus.id: at for at, bus in enumerate(model.buses, 1)}
    notes = (*assumptions(model, holds_phases=False), "Voltage and supply limits are fillers that bind nothing.")
    buses, branches = [], []
    for bus in model.buses:
        kind = _REFERENCE_BUS if bus.id == model.root else _LOAD_BUS
        buses.append(_row(number[bus.id], kind, 0, 0, 0, 0, 1, 1, bus.shift_deg or 0, kilovolts(bus), 1, 2, 0))
    for branch in (branch.downward() for branch in branches_of(model)):
        series = number[branch.start.id], number[branch.end.id], branch.per_unit.real, branch.per_unit.imag
        row = _row(*series, 0, 0, 0, 0, int(branch.transforms), branch.lag_deg, 1, -360, 360)
        branches.append(row if branch.line.certain else f"{row} % uncertain")
    supply = _row(number[model.root], 0, 0, _NO_LIMIT, -_NO_LIMIT, 1, BASE_MVA, 1, _NO_LIMIT, -_NO_LIMIT, *[0] * 11)
    names = [printable(bus.id).replace("'", "''") for bus in model.buses]
    lines = [
        "function mpc = gridmon_case",
        *(f"% {printable(text)}" for text in (f"Grid {model.grid}: {model.status}", *notes)),
        "mpc.version = '2';",
        f"mpc.baseMVA = {BASE_MVA:g};",
        *_matrix("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", buses),
        *_matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin ...", [supply]),
        *_matrix("branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", branches),
        "mpc.bus_name = {",
        *(f"\t'{name}';" for name in names),
        "};",
    ]
    return Export("\n".join(lines) + "\n", notes)


def _row(*values: float) -> str:
    return "".join(f"\t{value:z.10g}" for value in values) + ";"


def _matrix(name: str, columns: str, rows: Iterable[str]) -> list[str]:
    return [f"% {columns}", f"mpc.{name} = [", *rows, "];"]

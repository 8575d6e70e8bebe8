"""What the power-flow formats share: a voltage for each bus, ohms for each line, and the notes on what was assumed."""

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

from monitor.core.errors import InputError
from monitor.core.model import Bus, Line, Model
from monitor.core.wording import line_name, listed
from monitor.formats.outline import outline

BASE_MVA = 1.0
"""Only a base for per-unit values: the data give no ratings."""
STAND_IN_PU = 1e-6
"""For an impedance that is unknown or zero, which solvers divide by. It drops a millionth of the voltage at 1 MVA."""


class Export(NamedTuple):
    """A file's text, and a sentence for each thing that it leaves out or assumes."""

    text: str
    notes: tuple[str, ...] = ()


class Branch(NamedTuple):
    """A line or transformer with nothing unknown. `ohms` and `per_unit` are on the lower of its levels."""

    line: Line
    start: Bus
    end: Bus
    ohms: complex
    per_unit: complex
    lag_deg: float
    """Of the end behind the start."""

    @property
    def transforms(self) -> bool:
        return self.start.level_v != self.end.level_v or self.lag_deg != 0

    def downward(self) -> "Branch":
        """The same, from its higher level to its lower."""
        if kilovolts(self.start) >= kilovolts(self.end):
            return self
        return self._replace(start=self.end, end=self.start, lag_deg=-self.lag_deg)


def kilovolts(bus: Bus) -> float:
    """A bus's level, line to line."""
    if bus.level_v is None:
        raise InputError(f"the bus {bus.id!r} has no level_v, which a power flow needs; try --format csv or graphml")
    return bus.level_v * sqrt(3) / 1000


def branches_of(model: Model) -> list[Branch]:
    """The model's lines, ready for a solver."""
    buses, branches = {bus.id: bus for bus in model.buses}, []
    for line in model.lines:
        start, end = buses[line.from_bus], buses[line.to_bus]
        base_ohm = min(kilovolts(start), kilovolts(end)) ** 2 / BASE_MVA
        ohms = complex(line.r_ohm or 0, line.x_ohm or STAND_IN_PU * base_ohm)
        branches.append(Branch(line, start, end, ohms, ohms / base_ohm, (start.shift_deg or 0) - (end.shift_deg or 0)))
    return branches


def by_phase(model: Model) -> bool:
    """Whether the grid was learned phase by phase."""
    return any(bus.phase for bus in model.buses) or any(line.r_mutual_ohm is not None for line in model.lines)


def named(lines: list[Line]) -> str:
    """Lines as a sentence has them."""
    return listed([line_name(line.from_bus, line.to_bus) for line in lines])


def assumptions(model: Model, *, holds_phases: bool) -> Iterator[str]:
    """What any power-flow format has to add to this model, or leave out of it."""
    yield (
        "Add the loads and the supply's voltage: the file has no loads, and an ideal supply at 1 per unit. "
        "Base voltages are the measured levels, line to line. Lengths, ratings and shunts are not known."
    )
    if lines := [line for line in model.lines if line.r_ohm is None]:
        yield f"The resistance is not known, and is written as 0, for {named(lines)}."
    if lines := [line for line in model.lines if not line.x_ohm]:
        yield f"The reactance is not known or is 0, and is written as {STAND_IN_PU:g} per unit, for {named(lines)}."
    if lines := [branch.line for branch in branches_of(model) if branch.transforms]:
        yield f"The transformer's {BASE_MVA:g} MVA is a base for its impedance, not its rating, for {named(lines)}."
    if islands := [row.bus for row in outline(model) if row.line is None and row.bus != model.root]:
        yield f"No line leads from the root to {listed(islands)}."
    if by_phase(model) and not holds_phases:
        yield (
            "This format is balanced: it leaves out phases and mutual ohms, and each line has the ohms of one phase "
            "with its return, which overstate a balanced load's drop. --format opendss holds all three phases."
        )

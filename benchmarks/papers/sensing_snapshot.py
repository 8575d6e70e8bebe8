"""Two unknown regions of the IEEE 30-bus grid, rebuilt from one snapshot that holds no angle."""

from itertools import combinations

import numpy as np

from benchmarks.papers.sensing_grids import grid
from monitor.core.model import Model
from monitor.core.options import KnownLine, Options
from monitor.core.reading import FIELDS, Channel, P, Snapshot
from monitor.engine.batch import identify

VOLTS = 135e3
WATTS = 100e6
OHMS = VOLTS**2 / WATTS
"""The case's bases."""
REGIONS = ({"3", "4", "5", "7", "8"}, {"15", "17", "18", "21", "22"})
"""Nothing is known of the pairs within each. The known lines must still reach every bus, to give its angle."""


def rebuild() -> tuple[Model, list[KnownLine]]:
    """The model from each bus's power and the known lines' flows, and the true lines that were withheld."""
    case = grid("case30")
    angle = dict(zip(case.buses, case.angles(case.injections), strict=True))
    lines = {(line.from_bus, line.to_bus): line.x_ohm for line in case.lines}
    watts = {Channel(bus): -WATTS * injection for bus, injection in zip(case.buses, case.injections, strict=True)}
    known, withheld = [], []
    for a, b in combinations(case.buses, 2):
        unknown = any({a, b} <= region for region in REGIONS)
        if (a, b) in lines:
            (withheld if unknown else known).append(KnownLine(a, b, x_ohm=OHMS * lines[a, b]))
            if not unknown:
                watts[Channel(a, to=b)] = WATTS * (angle[a] - angle[b]) / lines[a, b]
        elif not unknown:
            known.append(KnownLine(a, b, state="open"))
    values = np.full((len(watts), len(FIELDS)), np.nan)
    values[:, P] = list(watts.values())
    options = Options(root="1", known=tuple(known), nominal_v=VOLTS, method="iterative")
    return identify([Snapshot(0, tuple(watts), values)], options), withheld

"""An area's model as the engine would give it, built from a simulated area's truth."""

from functools import cache

from monitor.core.clock import iso
from monitor.core.model import Assignment, Bus, Model
from simulators import area

SURE = Assignment(True, 12.0, True, 9.0)


@cache
def town(meters=60):
    """On its first day a meter goes to another transformer."""
    return area(meters, days=2, changes=[("meter-transformer", 1)])


def model_of(scenario, day=0.0, grid="north"):
    meters, transformers, trunk = scenario.truth_at(day)
    labels = {record.bus: record.label for record in scenario.records()}
    buses = [Bus("supply", hidden=True)]
    buses += [
        Bus(line.to_bus, True, transformer=line.to_bus if line.to_bus in transformers else None) for line in trunk
    ]
    for name, transformer in transformers.items():
        for bus in (line.to_bus for line in transformer.lines):
            found = {"phase": meters[bus].phase, "assignment": SURE, "label": labels[bus]} if bus in meters else {}
            buses.append(Bus(bus, hidden=not found, transformer=name, **found))
    lines = (*trunk, *(line for transformer in transformers.values() for line in transformer.lines))
    learned = {"time": iso(scenario.time_ns(day)), "status": "identified", "method": "auto", "snapshots": int(96 * day)}
    return Model(grid=grid, root="supply", buses=tuple(buses), lines=lines, **learned)

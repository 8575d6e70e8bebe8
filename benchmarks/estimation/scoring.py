"""A learned model held against the simulated feeder that it was learned from."""

from collections import defaultdict
from dataclasses import astuple, dataclass
from math import hypot

from monitor.core.event import Ends
from monitor.core.model import Line, Model
from simulators import Feeder, Pmus, Scenario, branches, ends
from simulators.grids.feeder import behind

Key = Ends | frozenset[str]
"""What a true line is known by: the meters behind it or, in a mesh, its ends."""


@dataclass(frozen=True)
class Score:
    """Counts, which add up over feeders."""

    feeders: int = 0
    true: int = 0
    found: int = 0
    certain: int = 0
    certain_right: int = 0
    identified: int = 0
    identified_wrong: int = 0
    phases: int = 0
    phases_right: int = 0
    deviations: tuple[float, ...] = ()
    """The error of each found resistance and reactance, over its stated deviation."""
    errors: tuple[float, ...] = ()
    """The relative error of each found resistance."""

    def __add__(self, other: "Score") -> "Score":
        return Score(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def covered(self) -> int:
        return sum(abs(deviation) <= 2 for deviation in self.deviations)


def score(model: Model, scenario: Scenario) -> Score:
    """A line between two metered buses is judged by its ends, and one at a junction by the meters behind it."""
    feeder, meters = scenario.feeder, {channel.bus for channel in scenario.channels}
    ohms, by_ends = _truth(feeder, meters, positive_sequence=isinstance(scenario.devices, Pmus))
    fed = meters_behind(model, meters)
    right: dict[Key, list[Line]] = defaultdict(list)
    for line in model.lines:
        pair = ends(line.from_bus, line.to_bus)
        key = by_ends.get(pair) if meters.issuperset(pair) else fed.get(pair)
        if key in ohms or pair in by_ends:
            right[key or pair].append(line)
    right_lines = [line for lines in right.values() for line in lines]
    found = ohms.keys() & right.keys()
    phases = [bus.phase == feeder.phases[bus.id] for bus in model.buses if bus.id in feeder.phases]
    exact = len(found) == len(ohms) and len(right_lines) == len(model.lines) and all(phases)
    identified = model.status == "identified"
    return sum(
        (impedance_score(right[key], ohms[key]) for key in found),
        Score(
            feeders=1,
            true=len(ohms),
            found=len(found),
            certain=sum(line.certain for line in model.lines),
            certain_right=sum(line.certain for line in right_lines),
            identified=identified,
            identified_wrong=identified and not exact,
            phases=len(meters & feeder.phases.keys()),
            phases_right=sum(phases),
        ),
    )


def _truth(feeder: Feeder, meters: set[str], *, positive_sequence: bool) -> tuple[dict[Key, complex], dict[Ends, Key]]:
    """Each true line's ohms, and which line joins two metered buses. A mesh must have a meter at every bus."""
    parents = feeder.parents()
    if len(feeder.lines) > len(parents):
        return dict(feeder.lines.items()), {line: line for line in feeder.lines}
    fed = behind(feeder, meters)
    by_ends: dict[Ends, Key] = {}
    for bus in meters & parents.keys():
        above = parents[bus]
        while above not in meters and above in parents and fed[above] == fed[bus]:
            above = parents[above]
        if above in meters:
            by_ends[ends(above, bus)] = fed[bus]
    reduced = branches(feeder, meters)
    return {key: branch.ohms - positive_sequence * branch.mutual for key, branch in reduced.items()}, by_ends


def meters_behind(model: Model, meters: set[str]) -> dict[Ends, frozenset[str]]:
    """For each line of a spanning tree of the model."""
    buses = (model.root, *(bus.id for bus in model.buses if bus.id != model.root))
    lines = {ends(line.from_bus, line.to_bus): 0j for line in model.lines}
    tree = Feeder(buses=buses, nominal_v=0, lines=lines, peak_va={})
    fed = behind(tree, meters)
    return {ends(bus, parent): fed[bus] for bus, parent in tree.parents().items()}


def impedance_score(series: list[Line], ohms: complex) -> Score:
    """Where a model splits a true line at an unmetered load, its parts are summed."""
    resistance = _summed([(line.r_ohm, line.r_std_ohm) for line in series])
    reactance = _summed([(line.x_ohm, line.x_std_ohm) for line in series])
    stated = [(*estimate, true) for estimate, true in ((resistance, ohms.real), (reactance, ohms.imag)) if estimate]
    return Score(
        deviations=tuple((value - true) / deviation for value, deviation, true in stated if deviation),
        errors=(abs(resistance[0] / ohms.real - 1),) if resistance else (),
    )


def _summed(parts: list[tuple[float | None, float | None]]) -> tuple[float, float] | None:
    if any(value is None for value, _ in parts):
        return None
    return sum(value or 0 for value, _ in parts), hypot(*(deviation or 0 for _, deviation in parts))

"""The lines that the utility trusts, in a measurement model's node numbers."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from monitor.core.arrays import Array, Index, Mask
from monitor.core.options import KnownLine
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph

Pair = frozenset[int]


def referred(metering: MeasurementModel, lines: Sequence[KnownLine]) -> tuple[KnownLine, ...]:
    """The lines with their ohms referred to the rows' voltage, or dropped where neither end tells their level."""
    level = dict(zip((metering.buses[bus] for bus in metering.meter_bus), abs(metering.ratios).tolist(), strict=False))
    if (metering.ratios == 1).all():
        return tuple(lines)

    def scaled(line: KnownLine, ohms: float | None) -> float | None:
        ratios = [level[bus] for bus in (line.from_bus, line.to_bus) if bus in level]
        return ohms / min(ratios) ** 2 if ratios and ohms is not None else None

    return tuple(replace(line, r_ohm=scaled(line, line.r_ohm), x_ohm=scaled(line, line.x_ohm)) for line in lines)


@dataclass(frozen=True, eq=False)
class KnownLines:
    metering: MeasurementModel
    lines: Sequence[KnownLine] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The metered buses, the root, and the unmetered buses that a line which may be closed names."""
        named = (bus for line in self.lines if line.state != "open" for bus in (line.from_bus, line.to_bus))
        return tuple(dict.fromkeys([*self.metering.buses, self.metering.root_name, *named]))

    @cached_property
    def ends(self) -> Index:
        """Shape (lines, 2), with −1 for a bus that is not among the `names`."""
        place = {name: k for k, name in enumerate(self.names)}
        ends = [(place.get(line.from_bus, -1), place.get(line.to_bus, -1)) for line in self.lines]
        return np.array(ends, np.intp).reshape(-1, 2)

    @cached_property
    def ohms(self) -> Array:
        """Shape (values, lines) as in a fit, with NaN for what is not recorded. A phasor's needs both r and x."""
        r, x = np.array([(line.r_ohm, line.x_ohm) for line in self.lines], float).reshape(-1, 2).T
        return self.metering.as_values(r, x)

    def in_state(self, state: str) -> Mask:
        return np.array([line.state == state for line in self.lines], bool)

    def pairs(self, state: str) -> frozenset[Pair]:
        """The lines in this state that join two metered buses, which any topology can be held against."""
        metered = (self.ends >= 0).all(axis=1) & (self.ends < len(self.metering.buses)).all(axis=1)
        return frozenset(map(frozenset, self.ends[self.in_state(state) & metered].tolist()))

    def ohms_of(self, graph: Graph) -> Array:
        """The recorded values of a graph's lines between metered buses."""
        place = {frozenset(ends): k for k, ends in enumerate(self.ends.tolist()) if max(ends) < graph.metered}
        padded = np.c_[self.ohms, np.full(len(self.ohms), np.nan)]
        return np.asarray(padded[:, [place.get(frozenset(ends), -1) for ends in graph.ends.tolist()]])

    def graph(self, closed: Mask) -> Graph | None:
        """The grid with these lines closed, if that joins every bus to the root."""
        graph = Graph(len(self.metering.buses), self.metering.root, self.ends[closed])
        return graph if len(graph.tree_order) == len(self.names) - 1 else None

    @property
    def complete(self) -> bool:
        """Whether the records alone can join every bus to the root."""
        return self.graph(~self.in_state("open")) is not None

    def first_state(self, closed_now: Collection[frozenset[str]]) -> Mask:
        """The closed lines, the switches last seen closed, and the fewest others that join up the rest."""
        seen = np.array([frozenset((line.from_bus, line.to_bus)) in closed_now for line in self.lines], bool)
        closed = ~self.in_state("open")
        for switch in np.flatnonzero(self.in_state("switch") & ~seen):
            closed[switch] = False
            closed[switch] = self.graph(closed) is None
        return closed

    def operations(self, closed: Mask) -> Iterator[Mask]:
        """The states that differ by one switch, or by one opened and one closed."""
        switches = self.in_state("switch")
        opening, closing = ([-1, *np.flatnonzero(switches & side).tolist()] for side in (closed, ~closed))
        for opens, closes in product(opening, closing):
            if opens != closes:  # −1 stands for none
                yield closed ^ np.isin(np.arange(len(closed)), (opens, closes))

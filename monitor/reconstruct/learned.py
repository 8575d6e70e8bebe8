"""A circuit with what it takes to report it, and to keep what is known of lines that are open."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from monitor.grid.arrays import Array, Mask
from monitor.grid.model import Model
from monitor.reconstruct.calibration import RECORD_ERRORS
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.equivalent import reduced
from monitor.reconstruct.records import Records
from monitor.reconstruct.report import buses_of, circuit_lines

AGEING = 0.01
"""The share by which a line's ohms may have moved while it was open, with the season."""


class Spare(NamedTuple):
    """An open line: its buses, its values (NaN if unknown), and their doubt in ohms."""

    from_bus: str
    to_bus: str
    ohms: Array
    slack: float


@dataclass(frozen=True, eq=False)
class Learned:
    circuit: Circuit
    names: tuple[str, ...]
    certain: Mask
    ratio: float
    """The lack of fit. It widens the error bars, since the noise was then not all of it."""
    approximation: float
    """The relative error that linearised physics adds."""
    equivalent: bool = False
    """Whether the junctions inside loops are only one of several ways to fit, and so are reduced away in reports."""

    def model(self, like: Model) -> Model:
        circuit, names, closed, widening = self.circuit, self.names, self.circuit.closed, max(1, self.ratio)
        graph, values, variance = circuit.graph, circuit.ohms[:, closed], circuit.variance[:, closed]
        certain = self.certain[closed]
        if self.equivalent:
            covariance = circuit.belief.factor.inverse(circuit.first_line)[np.ix_(closed, closed)]
            small = reduced(graph, values[0], covariance)
            graph, values, variance = small.graph, small.ohms[None], small.variance[None]
            names, certain = tuple(names[node] for node in small.nodes), certain[small.source] & (small.source >= 0)
        variance = widening * variance + (self.approximation * abs(values)) ** 2
        lines = circuit_lines(circuit, graph, names, values, variance, certain)
        return structs.replace(like, buses=buses_of(circuit.layout, names, graph), lines=lines)

    def spares(self) -> Iterator[Spare]:
        circuit = self.circuit
        for line in np.flatnonzero(~circuit.closed):
            (a, b), ohms = circuit.ends[line], circuit.ohms[:, line]
            slack = np.sqrt(circuit.variance[:, line].max() + (AGEING * abs(ohms).max()) ** 2)
            yield Spare(self.names[a], self.names[b], ohms, float(slack))

    def with_spares(self, spares: Iterable[Spare]) -> "Learned":
        """With those of these open lines that it has both buses of, and has no line for."""
        circuit, place = self.circuit, {name: node for node, name in enumerate(self.names)}
        for from_bus, to_bus, ohms, slack in spares:
            a, b = place.get(from_bus), place.get(to_bus)
            if a is not None and b is not None and circuit.line_between(a, b) is None:
                known = np.isfinite(ohms).all() and slack > 0
                guess = (ohms, slack) if known else (np.median(circuit.ohms, axis=1), circuit.new_line_ohm)
                circuit = circuit.with_line(a, b, *guess)
        return replace(self, circuit=circuit, certain=np.r_[self.certain, ~circuit.closed[len(self.certain) :]])


def recorded_spares(records: Records) -> Iterator[Spare]:
    for line, ohms in zip(records.lines, records.ohms.T, strict=True):
        yield Spare(line.from_bus, line.to_bus, ohms, RECORD_ERRORS[-1] * float(abs(ohms).max()))

"""A circuit with what it takes to report it, and to keep what is known of lines that are open."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs

from monitor.grid.arrays import Array, Mask
from monitor.grid.model import Bus, Line, Model
from monitor.reconstruct.calibration import RECORD_ERRORS
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.equivalent import reduced
from monitor.reconstruct.records import Records
from monitor.reconstruct.report import buses_of, circuit_lines

Names = frozenset[str]
"""A line, by its two buses."""
MOST_SEEN = 8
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
    dead: frozenset[int] = frozenset()
    """The buses without supply. The circuit keeps them, drawing nothing, on lines that are reported as open."""
    seen: tuple[frozenset[Names], ...] = ()
    """Earlier topologies, the latest last."""
    switches: frozenset[Names] = frozenset()
    """The lines that the records call switches."""

    def names_of(self, line: int) -> Names:
        return frozenset(self.names[node] for node in self.circuit.ends[line].tolist())

    def place(self, names: Names) -> int | None:
        return self.circuit.line_between(*map(self.names.index, names)) if names <= set(self.names) else None

    def line(self, names: Names) -> Line | None:
        return next((line for line in self._report[1] if names == {line.from_bus, line.to_bus}), None)

    @cached_property
    def live(self) -> Mask:
        """The lines that are closed, and do not lead from a bus with supply to one without."""
        circuit = self.circuit
        if not self.dead or circuit.root in self.dead:
            return circuit.closed
        gone = np.isin(circuit.ends, list(circuit.graph.cut_off(self.dead)))
        return np.asarray(circuit.closed & (gone[:, 0] == gone[:, 1]))

    @cached_property
    def topology(self) -> frozenset[Names]:
        """The lines that carry current."""
        circuit = self.circuit
        gone = np.isin(circuit.ends, list(circuit.graph.cut_off(self.dead) if self.dead else ()))
        return frozenset(map(self.names_of, np.flatnonzero(circuit.closed & ~gone.any(axis=1)).tolist()))

    def earlier_states(self) -> Iterator[Mask]:
        """Which lines were closed in each earlier topology that can be had again."""
        lines = [self.names_of(line) for line in range(len(self.circuit.ends))]
        for topology in self.seen:
            closed = np.array([names in topology for names in lines])
            whole = closed.sum() == len(topology) and replace(self.circuit, closed=closed).graph.connected
            if whole and topology != self.topology:
                yield closed

    def with_circuit(self, circuit: Circuit) -> "Learned":
        """The same grid, taught more or edited; a new line is not certain."""
        return replace(self, circuit=circuit, certain=np.pad(self.certain, (0, len(circuit.ends) - len(self.certain))))

    def after(self, before: "Learned", *, sure: bool) -> "Learned":
        """As the outcome of a change, whose new lines are certain if its explanation is."""
        new = np.arange(len(self.certain)) >= len(before.certain)
        seen = (*(topology for topology in before.seen if topology != before.topology), before.topology)
        return replace(self, certain=self.certain | (new & sure), seen=seen[-MOST_SEEN:])

    def model(self, like: Model) -> Model:
        buses, lines = self._report
        return structs.replace(like, buses=buses, lines=lines)

    @cached_property
    def _report(self) -> tuple[tuple[Bus, ...], tuple[Line, ...]]:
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
        cut = {self.names_of(line) for line in np.flatnonzero(closed & ~self.live).tolist()}
        lines = tuple(line for line in lines if frozenset((line.from_bus, line.to_bus)) not in cut)
        return buses_of(circuit.layout, names, graph), lines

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

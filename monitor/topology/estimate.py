"""What has been learned of a grid: its parameters, with the names and the past that it takes to report them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs

from monitor.core.arrays import Array, Mask
from monitor.core.model import Bus, Line, Model
from monitor.estimation.parameters.calibration import RECORD_ERROR_FRACTION
from monitor.estimation.parameters.network import NetworkParameters
from monitor.measurement.model import MeasurementModel
from monitor.network.kron import Equivalent
from monitor.topology.known import KnownLines
from monitor.topology.records import guessed_phases, with_guessed_phases
from monitor.topology.report import buses_of, network_lines

Names = frozenset[str]
"""A line, by its two buses."""
MAX_HYPOTHESES = 8
"""Of one kind that get a full fit, which bounds the time to locate a change: earlier topologies, or new switchings."""
WEATHER_FRACTION = 0.03
"""How far temperature and frequency may have moved a line's ohms since it was last seen."""


class OpenBranch(NamedTuple):
    """An open line: its buses, its values (NaN if unknown), and their standard deviation."""

    from_bus: str
    to_bus: str
    ohms: Array
    std_ohm: float


@dataclass(frozen=True, eq=False)
class NetworkEstimate:
    """A network's parameters, a name for each node, and whether each line is certain."""

    network: NetworkParameters
    names: tuple[str, ...]
    certain: Mask
    ratio: float
    """The lack of fit. It widens the error bars, since the noise was then not all of it."""
    approximation: float
    """The relative error that linearised equations add."""
    equivalent: bool = False
    """Whether the junctions inside loops are only one of several ways to fit, and so are reduced away in reports."""
    deenergized: frozenset[int] = frozenset()
    """The buses without supply. The network keeps them, drawing nothing, on lines that are reported as open."""
    earlier_topologies: tuple[frozenset[Names], ...] = ()
    """The latest last."""
    switches: frozenset[Names] = frozenset()
    """The lines that the records call switches."""

    @property
    def metering(self) -> MeasurementModel:
        return self.network.metering

    def names_of(self, line: int) -> Names:
        return frozenset(self.names[node] for node in self.network.ends[line].tolist())

    def place(self, names: Names) -> int | None:
        return self.network.line_between(*map(self.names.index, names)) if names <= set(self.names) else None

    def line(self, names: Names) -> Line | None:
        return next((line for line in self._report[1] if names == {line.from_bus, line.to_bus}), None)

    @cached_property
    def live(self) -> Mask:
        """The lines that are closed, and do not lead from a bus with supply to one without."""
        network = self.network
        if not self.deenergized or network.root in self.deenergized:
            return network.closed
        gone = np.isin(network.ends, list(network.graph.cut_off(self.deenergized)))
        return np.asarray(network.closed & (gone[:, 0] == gone[:, 1]))

    @cached_property
    def topology(self) -> frozenset[Names]:
        """The lines that carry current."""
        network = self.network
        gone = np.isin(network.ends, list(network.graph.cut_off(self.deenergized) if self.deenergized else ()))
        return frozenset(map(self.names_of, np.flatnonzero(network.closed & ~gone.any(axis=1)).tolist()))

    def earlier_states(self) -> Iterator[Mask]:
        """Which lines were closed in each earlier topology that can be had again."""
        lines = [self.names_of(line) for line in range(len(self.network.ends))]
        for topology in self.earlier_topologies:
            closed = np.array([names in topology for names in lines])
            whole = closed.sum() == len(topology) and replace(self.network, closed=closed).graph.connected
            if whole and topology != self.topology:
                yield closed

    def with_network(self, network: NetworkParameters) -> "NetworkEstimate":
        """The same grid, with newer parameters or edited lines; a new line is not certain."""
        return replace(self, network=network, certain=np.pad(self.certain, (0, len(network.ends) - len(self.certain))))

    def after(self, before: "NetworkEstimate", *, sure: bool) -> "NetworkEstimate":
        """As the outcome of a change, whose new lines are certain if its hypothesis is."""
        new = np.arange(len(self.certain)) >= len(before.certain)
        seen = (*(other for other in before.earlier_topologies if other != before.topology), before.topology)
        return replace(self, certain=self.certain | (new & sure), earlier_topologies=seen[-MAX_HYPOTHESES:])

    def model(self, like: Model) -> Model:
        buses, lines = self._report
        guessed = guessed_phases(like)
        return structs.replace(like, buses=with_guessed_phases(buses, guessed) if guessed else buses, lines=lines)

    @cached_property
    def _report(self) -> tuple[tuple[Bus, ...], tuple[Line, ...]]:
        network, names, closed, widening = self.network, self.names, self.network.closed, max(1, self.ratio)
        graph, values, variance = network.graph, network.ohms[:, closed], network.variance[:, closed]
        certain = self.certain[closed]
        if self.equivalent:
            covariance = network.state.factor.inverse(network.first_line)[np.ix_(closed, closed)]
            small = Equivalent.of(graph, values[0], covariance)
            graph, values, variance = small.graph, small.ohms[None], small.variance[None]
            names, certain = tuple(names[node] for node in small.nodes), certain[small.source] & (small.source >= 0)
        variance = widening * variance + (self.approximation * abs(values)) ** 2
        lines = network_lines(network, graph, names, values, variance, certain)
        cut = {self.names_of(line) for line in np.flatnonzero(closed & ~self.live).tolist()}
        lines = tuple(line for line in lines if frozenset((line.from_bus, line.to_bus)) not in cut)
        return buses_of(network.metering, names, graph), lines

    def open_branches(self) -> Iterator[OpenBranch]:
        network = self.network
        for line in np.flatnonzero(~network.closed):
            (a, b), ohms = network.ends[line], network.ohms[:, line]
            std_ohm = np.sqrt(network.variance[:, line].max() + (WEATHER_FRACTION * abs(ohms).max()) ** 2)
            yield OpenBranch(self.names[a], self.names[b], ohms, float(std_ohm))

    def with_open_branches(self, open_branches: Iterable[OpenBranch]) -> "NetworkEstimate":
        """With those of these open lines that it has both buses of, and has no line for."""
        network, place = self.network, {name: node for node, name in enumerate(self.names)}
        for from_bus, to_bus, ohms, std_ohm in open_branches:
            a, b = place.get(from_bus), place.get(to_bus)
            if a is not None and b is not None and network.line_between(a, b) is None:
                known = np.isfinite(ohms).all() and std_ohm > 0
                prior = (ohms, std_ohm) if known else (np.median(network.ohms, axis=1), network.new_line_ohm)
                network = network.with_line(a, b, *prior)
        return replace(self, network=network, certain=np.r_[self.certain, ~network.closed[len(self.certain) :]])


def recorded_open_branches(known: KnownLines) -> Iterator[OpenBranch]:
    for line, ohms in zip(known.lines, known.ohms.T, strict=True):
        yield OpenBranch(line.from_bus, line.to_bus, ohms, RECORD_ERROR_FRACTION * float(abs(ohms).max()))

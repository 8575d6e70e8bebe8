"""From numbered nodes and arrays of ohms to the buses and lines that users read."""

from collections.abc import Sequence

import numpy as np

from monitor.estimate.layout import Layout
from monitor.grid.arrays import Array, Mask, Real
from monitor.grid.graph import Graph
from monitor.grid.model import Bus, Line
from monitor.reconstruct.calibration import scale_doubt
from monitor.reconstruct.circuit import Circuit

UNTAUGHT = 0.1
"""A value whose error bar is still this share of the largest line possible was never measured."""
DIGITS = 9


def buses_of(layout: Layout, names: Sequence[str]) -> tuple[Bus, ...]:
    return tuple(Bus(name, hidden=node >= len(layout.buses)) for node, name in enumerate(names))


def circuit_lines(circuit: Circuit, names: Sequence[str], certain: Mask, ratio: float) -> tuple[Line, ...]:
    """The closed lines. A lack of fit of `ratio` widens the error bars, since the noise was then not all of it."""
    variance = circuit.variance * max(1, ratio)
    taught = variance < (UNTAUGHT * circuit.largest_ohm) ** 2
    ohms = _r_and_x(circuit.layout, circuit.ohms)
    spread = _r_and_x(circuit.layout, np.sqrt(np.where(taught, variance, np.nan)) * _unit(circuit.ohms))
    spread = np.hypot(spread, scale_doubt(circuit) * ohms)
    ohms = np.where(np.isnan(spread), np.nan, np.where(ohms > -3 * spread, np.maximum(ohms, 0), ohms))
    closed = circuit.closed
    return lines_of(circuit.graph, names, ohms[:, closed], spread[:, closed], certain[closed])


def lines_of(graph: Graph, names: Sequence[str], ohms: Real, spread: Real, certain: Mask) -> tuple[Line, ...]:
    """Outward from the root, then those that close loops. `ohms` and `spread` have a row for r and one for x."""
    tree = {line: (parent, node) for node, parent, line in graph.descent}
    chords = {line: (a, b) for line, (a, b) in enumerate(graph.ends.tolist()) if line not in tree}
    return tuple(
        Line(names[a], names[b], _value(r), _value(x), _value(r_std, 3), _value(x_std, 3), bool(certain[line]))
        for line, (a, b) in (tree | chords).items()
        for r, x, r_std, x_std in [(*ohms[:, line], *spread[:, line])]
    )


def _unit(ohms: Array) -> complex:
    return 1 + 1j if np.iscomplexobj(ohms) else 1


def _r_and_x(layout: Layout, values: Array) -> Real:
    nothing = np.full(values.shape[1], np.nan)
    if layout.physics == "phasor":
        return np.array([values[0].real, values[0].imag])
    if layout.physics == "angle":
        return np.array([nothing, values[0]])
    return np.array([values[0], values[1] if layout.reactive else nothing])


def _value(number: float, digits: int = DIGITS) -> float | None:
    return float(f"{number:.{digits}g}") if np.isfinite(number) else None

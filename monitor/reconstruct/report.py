"""From numbered nodes and arrays of ohms to the buses and lines that users read."""

from collections.abc import Sequence

import numpy as np

from monitor.estimate.layout import Layout
from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.graph import Graph
from monitor.grid.model import Bus, Line
from monitor.grid.reading import PHASES
from monitor.reconstruct.calibration import MISWIRED, scale_doubt
from monitor.reconstruct.circuit import Circuit

DIGITS = 9


def buses_of(layout: Layout, names: Sequence[str], graph: Graph | None = None) -> tuple[Bus, ...]:
    ratios = _ratios(layout)[_level_meters(layout, len(names), graph)]
    alone = np.bincount(layout.seat, minlength=len(names)) == 1
    phases = {bus: PHASES[phase] for bus, phase in zip(layout.seat.tolist(), layout.phase, strict=True) if alone[bus]}
    return tuple(
        Bus(
            name,
            hidden=node >= len(layout.buses),
            phase=phases.get(node) if layout.three_phase else None,
            level_v=_value(layout.volts * abs(ratio), 4),
            shift_deg=round(float(np.angle(ratio, deg=True))) if layout.physics == "phasor" else None,
        )
        for node, (name, ratio) in enumerate(zip(names, ratios, strict=True))
    )


def circuit_lines(
    circuit: Circuit, graph: Graph, names: Sequence[str], values: Array, variance: Real, certain: Mask
) -> tuple[Line, ...]:
    """The lines of a circuit's graph, or of an equivalent of it, with their error bars."""
    layout = circuit.layout
    spread = np.sqrt(np.where(variance < np.maximum(circuit.untaught_ohm, abs(values) / 10) ** 2, variance, np.nan))
    gain = _level_gains(circuit)[_line_meters(layout, graph)]
    ohms = layout.as_ohms(values * gain)
    spread = np.hypot(layout.as_ohms(spread * (1 + 1j if np.iscomplexobj(gain) else 1)), scale_doubt(circuit) * ohms)
    ohms[:2] = np.where(ohms[:2] > -3 * spread[:2], np.maximum(ohms[:2], 0), ohms[:2])
    return lines_of(layout, graph, names, np.where(np.isnan(spread), np.nan, ohms), spread, certain)


def lines_of(
    layout: Layout, graph: Graph, names: Sequence[str], ohms: Real, spread: Real, certain: Mask
) -> tuple[Line, ...]:
    """Outward from the root, then those that close loops. `ohms` and `spread` have rows as `Layout.as_ohms` gives."""
    tree = {line: (parent, node) for node, parent, line in graph.descent}
    chords = {line: (a, b) for line, (a, b) in enumerate(graph.ends.tolist()) if line not in tree}
    own_level = abs(_ratios(layout)[_line_meters(layout, graph)]) ** 2
    values = [[_value(number, DIGITS) for number in line] for line in (ohms * own_level).T]
    errors = [[_value(number, 3) for number in line] for line in (spread * own_level).T]
    return tuple(
        Line(names[a], names[b], r, x, errors[line][0], errors[line][1], bool(certain[line]), *mutual)
        for line, (a, b) in (tree | chords).items()
        for r, x, *mutual in [values[line]]
    )


def _ratios(layout: Layout) -> Array:
    return np.broadcast_to(layout.ratios, layout.meters)


def _level_meters(layout: Layout, nodes: int, graph: Graph | None) -> Index:
    """For each node, a meter on its voltage level. A junction is on the highest level that it feeds."""
    size = abs(_ratios(layout))
    meters = np.full(nodes, size.argmin())
    meters[layout.seat] = np.arange(layout.meters)
    for node, parent, _ in reversed(graph.descent if graph else []):
        if parent >= len(layout.buses) and size[meters[node]] >= size[meters[parent]]:
            meters[parent] = meters[node]
    return meters


def _line_meters(layout: Layout, graph: Graph) -> Index:
    """For each line, a meter on the lower of its ends' levels."""
    ends = _level_meters(layout, graph.size, graph)[graph.ends]
    return np.asarray(ends[np.arange(len(ends)), abs(_ratios(layout))[ends].argmin(axis=1)])


def _level_gains(circuit: Circuit) -> Array:
    """For each meter, the factor on its level's ohms from the gains that took up an error in the level's ratio."""
    layout = circuit.layout
    level = _ratios(layout)[:, None] == _ratios(layout)
    voltage, current = circuit.gains[: 2 * layout.meters].reshape(2, -1)
    sound = level & (abs(current - 1) < MISWIRED)
    if level.all():
        return np.ones(layout.meters, voltage.dtype)
    return np.asarray((sound @ current + 1e-9) / (sound @ voltage + 1e-9))


def _value(number: float, digits: int) -> float | None:
    return float(f"{number:.{digits}g}") if np.isfinite(number) else None

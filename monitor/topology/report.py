"""From numbered nodes and arrays of ohms to the named buses and lines that users read."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.model import Bus, Line, Model
from monitor.core.reading import PHASES
from monitor.core.thresholds import STRONG_SIGMA
from monitor.estimation.parameters.calibration import MAX_GAIN_ERROR, scale_std
from monitor.estimation.parameters.network import NetworkParameters
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph

OHM_DIGITS = 9
"""Significant digits of a reported impedance: more than any instrument gives, and fewer than rounding spoils."""


def buses_of(metering: MeasurementModel, names: Sequence[str], graph: Graph | None = None) -> tuple[Bus, ...]:
    ratios = _ratios(metering)[_level_meters(metering, len(names), graph)]
    alone = np.bincount(metering.meter_bus, minlength=len(names)) == 1
    phases = {bus: PHASES[metering.phase[meter]] for meter, bus in enumerate(metering.meter_bus) if alone[bus]}
    return tuple(
        Bus(
            name,
            hidden=node >= len(metering.buses),
            phase=phases.get(node) if metering.three_phase else None,
            level_v=_value(metering.volts * abs(ratio), 4),
            shift_deg=round(float(np.angle(ratio, deg=True))) if metering.exact else None,
        )
        for node, (name, ratio) in enumerate(zip(names, ratios, strict=True))
    )


def network_lines(
    network: NetworkParameters, graph: Graph, names: Sequence[str], values: Array, variance: Real, certain: Mask
) -> tuple[Line, ...]:
    """The lines of a network's graph, or of an equivalent of it, with their error bars."""
    metering = network.metering
    spread = np.sqrt(np.where(variance < np.maximum(network.max_std_ohm, abs(values) / 10) ** 2, variance, np.nan))
    gain = _level_gains(network)[_line_meters(metering, graph)]
    ohms = metering.as_ohms(values * gain)
    spread = np.hypot(metering.as_ohms(spread * (1 + 1j if np.iscomplexobj(gain) else 1)), scale_std(network) * ohms)
    ohms[:2] = np.where(ohms[:2] > -STRONG_SIGMA * spread[:2], np.maximum(ohms[:2], 0), ohms[:2])
    return lines_of(metering, graph, names, np.where(np.isnan(spread), np.nan, ohms), spread, certain)


def lines_of(
    metering: MeasurementModel, graph: Graph, names: Sequence[str], ohms: Real, spread: Real, certain: Mask
) -> tuple[Line, ...]:
    """Outward from the root, then those that close loops. `ohms` and `spread` have rows as `as_ohms` gives."""
    tree = {line: (parent, node) for node, parent, line in graph.tree_order}
    chords = {line: (a, b) for line, (a, b) in enumerate(graph.ends.tolist()) if line not in tree}
    own_level = abs(_ratios(metering)[_line_meters(metering, graph)]) ** 2
    values = [[_value(number, OHM_DIGITS) for number in line] for line in (ohms * own_level).T]
    errors = [[_value(number, 3) for number in line] for line in (spread * own_level).T]
    return tuple(
        Line(names[a], names[b], r, x, errors[line][0], errors[line][1], bool(certain[line]), *mutual)
        for line, (a, b) in (tree | chords).items()
        for r, x, *mutual in [values[line]]
    )


def _ratios(metering: MeasurementModel) -> Array:
    return np.broadcast_to(metering.ratios, metering.meters)


def _level_meters(metering: MeasurementModel, nodes: int, graph: Graph | None) -> Index:
    """For each node, a meter on its voltage level. A junction is on the highest level that it feeds."""
    size = abs(_ratios(metering))
    meters = np.full(nodes, size.argmin())
    meters[metering.meter_bus] = np.arange(metering.meters)
    for node, parent, _ in reversed(graph.tree_order if graph else []):
        if parent >= len(metering.buses) and size[meters[node]] >= size[meters[parent]]:
            meters[parent] = meters[node]
    return meters


def _line_meters(metering: MeasurementModel, graph: Graph) -> Index:
    """For each line, a meter on the lower of its ends' levels."""
    ends = _level_meters(metering, graph.size, graph)[graph.ends]
    return np.asarray(ends[np.arange(len(ends)), abs(_ratios(metering))[ends].argmin(axis=1)])


def _level_gains(network: NetworkParameters) -> Array:
    """For each meter, the factor on its level's ohms from the gains that took up an error in the level's ratio."""
    metering = network.metering
    level = _ratios(metering)[:, None] == _ratios(metering)
    voltage, current = network.gains[: 2 * metering.meters].reshape(2, -1)
    sound = level & (abs(current - 1) < MAX_GAIN_ERROR)
    if level.all():
        return np.ones(metering.meters, voltage.dtype)
    return np.asarray((sound @ current + 1e-9) / (sound @ voltage + 1e-9))


def _value(number: float, digits: int) -> float | None:
    return float(f"{number:.{digits}g}") if np.isfinite(number) else None


def node_names(metering: MeasurementModel, graph: Graph, before: Model | None) -> tuple[str, ...]:
    """A name for each node. A junction keeps an earlier one's if most of the meters behind them are the same."""
    names = dict(enumerate(metering.buses)) | {graph.root: metering.root_name}
    behind = _meters_behind(graph, metering.buses)
    unnamed = [node for node, _, _ in graph.tree_order if node not in names]
    earlier = _junctions(before) if before else {}
    likeness = [
        (-len(behind[node] & meters) / len(behind[node] | meters or {""}), node, name)
        for node in unnamed
        for name, meters in earlier.items()
        if not meters.isdisjoint(behind[node])
    ]
    taken = set(names.values())
    for share, node, name in sorted(likeness):
        if -share > 1 / 2 and node not in names and name not in taken:
            names[node] = name
            taken.add(name)
    fresh = (name for k in count(1) if (name := f"junction-{k}") not in taken and name not in earlier)
    return tuple(names[node] if node in names else next(fresh) for node in range(graph.size))


def _junctions(model: Model) -> dict[str, set[str]]:
    """Each junction of a model, with the meters behind it."""
    names = [bus.id for bus in sorted(model.buses, key=lambda bus: bus.hidden)]
    if not model.lines:
        return {}
    metered, place = sum(not bus.hidden for bus in model.buses), {name: k for k, name in enumerate(names)}
    graph = Graph(metered, place[model.root], np.array([(place[x.from_bus], place[x.to_bus]) for x in model.lines]))
    behind = _meters_behind(graph, names[:metered])
    return {names[node]: behind[node] for node in range(metered, graph.size) if node != graph.root}


def _meters_behind(graph: Graph, buses: Sequence[str]) -> list[set[str]]:
    behind = [set(buses[node : node + 1]) for node in range(graph.size)]
    for node, parent, _ in reversed(graph.tree_order):
        behind[parent] |= behind[node]
    return behind

"""What would make a model better, in a utility's terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Mask, Real
from monitor.core.wording import duration, listed
from monitor.estimation.noise import CURRENT_ERROR_FRACTION
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph
from monitor.network.kron import looped_junctions
from monitor.topology.search.local import joins_phases
from monitor.topology.weighted_data import Candidate, WeightedData

IDLE_FRACTION = 0.05
"""A meter whose current varies by less than this fraction of the median meter's gets error bars 20 times as wide."""
MIN_STREET_METERS = 4
"""A branch of this many meters, all on one phase, is more likely one phase of a cable than a single-phase lateral."""
NO_REACTIVE = "Without q_var there are no reactances, and the resistances take up some of their drop."
NO_COUPLING = "No coupling shows between the phases, so each phase has a tree of its own."


class Support(NamedTuple):
    """What a model rests on."""

    metering: MeasurementModel
    rows: int
    squares: Real
    variation: Real
    """For each load's current, its sum of squares, and that of the part which no other load shares."""
    noise: Real
    """The variance of each voltage."""

    @classmethod
    def of(cls, data: WeightedData) -> "Support":
        metering, loads = data.metering, data.metering.load_columns
        squares = variation = sum_squares(data.rows[:, loads], axis=0)
        if data.regression:
            variation = 1 / data.regression.leverage(np.eye(len(loads))[loads])
        return cls(metering, data.count, squares, variation, data.noise.variance[: metering.meters])


def remedies(support: Support, graph: Graph, certain: Mask, names: Sequence[str]) -> list[str]:
    """For a model with uncertain lines."""
    metering, variation = support.metering, support.variation
    if np.mean(variation <= CURRENT_ERROR_FRACTION**2 * support.squares) > 0.5:
        return ["The loads hardly vary, or vary alike, and only their differences show the lines."]
    found = [
        f"More data would help: {duration(4 * support.rows * metering.period_s)} in all would halve the error bars."
    ]
    noise = np.median(support.noise) * np.median(abs(metering.ratios)) ** 2
    if (rounding := metering.step_v**2 / 12) > noise - rounding:
        found.append(
            f"Voltages come in steps of {metering.step_v:g} V, which is most of their noise: finer ones would help."
        )
    drawing = metering.meter_bus[metering.meter_bus != metering.root]
    active, squares = variation[: len(drawing)], support.squares[: len(drawing)]
    unseen, drawn = active < IDLE_FRACTION**2 * np.median(active), squares > np.median(active)
    if idle := [names[bus] for bus in drawing[unseen & ~drawn]]:
        found.append(f"Too little is drawn at {listed(idle)} to show the lines that lead only there.")
    if alike := [names[bus] for bus in drawing[unseen & drawn]]:
        found.append(f"The power at {listed(alike)} is constant, or a copy of other meters', and so shows no line.")
    if metering.root == len(metering.buses):
        found.append("A meter at the supply would show the trunk, and any unmetered load.")
    return found + _place_for_a_meter(graph, certain, names)


def notes(data: WeightedData, candidate: Candidate, names: Sequence[str]) -> list[str]:
    """What is worth knowing, but casts no doubt on the lines."""
    metering, found = data.metering, []
    if metering.lacks_reactive:
        found.append(NO_REACTIVE)
    return found + (_unjoined(candidate, names) if metering.three_phase else [])


def _place_for_a_meter(graph: Graph, certain: Mask, names: Sequence[str]) -> list[str]:
    """The junction at which the most uncertain lines meet."""
    uncertain = np.bincount(graph.ends[~certain].ravel(), minlength=graph.size)
    uncertain[: graph.metered] = uncertain[graph.root] = uncertain[looped_junctions(graph)] = 0
    if not uncertain.any():
        return []
    return [f"A meter at {whereabouts(graph, int(uncertain.argmax()), names)} would settle the most guesses."]


def whereabouts(graph: Graph, node: int, names: Sequence[str]) -> str:
    """A node's name and, for a junction, the meters by which a crew can find it."""
    if node < graph.metered or node == graph.root:
        return names[node]
    hops = abs(graph.paths[: graph.metered] - graph.paths[node]).sum(axis=1)
    return f"{names[node]} (next to {listed([names[bus] for bus in np.argsort(hops, kind='stable')[:2]])})"


def _unjoined(candidate: Candidate, names: Sequence[str]) -> list[str]:
    fit = candidate.fit
    coupled, behind = (fit.coupled, abs(fit.factors[: fit.graph.metered]) > 0)
    if not (coupled & joins_phases(fit)).any():
        return [NO_COUPLING]
    apart = behind[:, ~coupled & (behind.sum(axis=0) >= MIN_STREET_METERS)].any(axis=1)
    meters = listed([names[bus] for bus in np.flatnonzero(apart).tolist()], most=4)
    return [f"No coupling joins the branches of {meters} to another phase's, so they stand apart."] * bool(meters)

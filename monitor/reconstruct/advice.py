"""What would make a model better, in a utility's terms."""

from collections.abc import Sequence

import numpy as np

from monitor.grid.algebra import energy
from monitor.grid.arrays import Mask, Real
from monitor.grid.graph import Graph
from monitor.grid.wording import duration, listed
from monitor.reconstruct.equivalent import looped_junctions
from monitor.reconstruct.judge import Candidate, Judge
from monitor.reconstruct.search import joins_phases

STILL = 0.003
"""A load stands still if less than this share of its current varies apart from the other loads."""
IDLE = 0.05
"""A meter is idle if its current varies by less than this share of the median meter's."""
COARSE = 0.4
"""Voltage steps are worth a word once they make this share of the voltages' noise variance."""
STREET = 4
"""A branch of this many meters, all on one phase, is more likely one phase of a cable than a single-phase lateral."""


def remedies(judge: Judge, candidate: Candidate, names: Sequence[str]) -> list[str]:
    """For a model with lines that are guesses."""
    layout, swing = judge.layout, _own_swing(judge)
    if np.mean(swing <= STILL**2 * energy(judge.rows[:, layout.loads], axis=0)) > 0.5:
        return ["The loads hardly vary, or vary alike, and only their differences show the lines."]
    found = [f"More data would help: {duration(4 * judge.count * layout.period_s)} in all would halve the error bars."]
    noise = np.median(judge.noise.variance[: layout.meters]) * np.median(abs(layout.ratios)) ** 2
    if layout.step_v**2 / 12 > COARSE * noise:
        found.append(
            f"Voltages come in steps of {layout.step_v:g} V, which is most of their noise: finer ones would help."
        )
    drawing = layout.seat[layout.seat != layout.root]
    if idle := [names[bus] for bus in drawing[swing[: len(drawing)] < IDLE**2 * np.median(swing[: len(drawing)])]]:
        found.append(f"Too little is drawn at {listed(idle)} to show the lines that lead only there.")
    if layout.root == len(layout.buses):
        found.append("A meter at the supply would show the trunk, and any unmetered load.")
    return found + _place_for_a_meter(candidate.fit.graph, candidate.certain, names)


def notes(judge: Judge, candidate: Candidate, names: Sequence[str]) -> list[str]:
    """What is worth knowing, but casts no doubt on the lines."""
    layout, found = judge.layout, []
    if layout.physics == "magnitude" and not layout.reactive:
        found.append("Without q_var there are no reactances, and the resistances take up some of their drop.")
    return found + (_unjoined(candidate, names) if layout.three_phase else [])


def _own_swing(judge: Judge) -> Real:
    """For each load's current, the energy of the part that no other load shares."""
    loads = judge.layout.loads
    if not judge.regression:
        return energy(judge.rows[:, loads], axis=0)
    return 1 / judge.regression.leverage(np.eye(len(loads))[loads])


def _place_for_a_meter(graph: Graph, certain: Mask, names: Sequence[str]) -> list[str]:
    """The junction at which the most guesses meet."""
    guesses = np.bincount(graph.ends[~certain].ravel(), minlength=graph.size)
    guesses[: graph.metered] = guesses[graph.root] = guesses[looped_junctions(graph)] = 0
    if not guesses.any():
        return []
    return [f"A meter at {whereabouts(graph, int(guesses.argmax()), names)} would settle the most guesses."]


def whereabouts(graph: Graph, node: int, names: Sequence[str]) -> str:
    """A node's name and, for a junction, the meters by which a crew can find it."""
    if node < graph.metered or node == graph.root:
        return names[node]
    hops = abs(graph.paths[: graph.metered] - graph.paths[node]).sum(axis=1)
    return f"{names[node]} (next to {listed([names[bus] for bus in np.argsort(hops, kind='stable')[:2]])})"


def _unjoined(candidate: Candidate, names: Sequence[str]) -> list[str]:
    fit = candidate.fit
    coupled, behind = fit.evidence.coupled(fit.shares), abs(fit.shares[: fit.graph.metered]) > 0
    if not (coupled & joins_phases(fit)).any():
        return ["No coupling shows between the phases, so each phase has a tree of its own."]
    apart = behind[:, ~coupled & (behind.sum(axis=0) >= STREET)].any(axis=1)
    meters = listed([names[bus] for bus in np.flatnonzero(apart).tolist()], most=4)
    return [f"No coupling joins the branches of {meters} to another phase's, so they stand apart."] * bool(meters)

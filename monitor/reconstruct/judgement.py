"""How far a fitted topology can be trusted, and what would help."""

import numpy as np

from monitor.grid.algebra import energy, reals_in
from monitor.grid.arrays import Mask
from monitor.grid.wording import counted, listed
from monitor.reconstruct.auto import Candidate, Judge
from monitor.reconstruct.calibration import CURRENT_CLASSES
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.search import CERTAIN

TESTED = 3
"""With no balance of currents to check it, a fit is tested only if it has this many spare equations a value."""
PREDICTS = 0.05
"""A lack of fit below this share of the noise does not show in a single snapshot."""
STILL = 0.003
"""A load stands still if less than this share of its current varies apart from the other loads."""
UNPHYSICAL = 4
"""Deviations below zero at which a resistance is wrong, and not just small."""


def predicts(candidate: Candidate, count: int) -> bool:
    """Whether the circuit can be trusted to foresee snapshots and to name changes."""
    fit = candidate.fit
    close = fit.explains or fit.misfit < PREDICTS * count * fit.residual.shape[1] * reals_in(fit.residual)
    return close and _tested(candidate) and bool(np.mean(fit.need > CERTAIN * max(1, fit.ratio)) > 0.5)


def doubts(judge: Judge, candidate: Candidate, certain: Mask) -> list[str]:
    """Every reason why the model is not `identified`."""
    fit, circuit, found = candidate.fit, candidate.circuit, []
    if circuit.stray:
        found.append("The root supplies load that no meter reports.")
    if not fit.explains:
        found.append(
            f"No grid that was tried explains the readings: the best leaves {fit.ratio:.3g} times the misfit that the"
            " noise would. Look for unmetered load, a faulty device or a wrong root."
        )
    elif not _tested(candidate):
        found.append("These few buses fit nearly any grid. Meter the root and every load, or name the root.")
    deviations = circuit.ohms[0].real / np.sqrt(circuit.variance[0] * max(1, fit.ratio))
    if negative := int((deviations < -UNPHYSICAL).sum()):
        found.append(f"{counted(negative, 'line has', 'lines have')} a negative impedance. Check the currents' signs.")
    if odd := _miswired(circuit):
        found.append(f"Check the wiring and units at {listed(odd)}. The model allows for those factors.")
    if not certain.all():
        found.append(f"{counted(int((~certain).sum()), 'line is a guess', 'lines are guesses')}. {_remedy(judge)}")
    return found


def _tested(candidate: Candidate) -> bool:
    fit, layout = candidate.fit, candidate.circuit.layout
    balanced = layout.head_metered and not candidate.circuit.stray
    return balanced or fit.freedom >= TESTED * fit.ohms.size * reals_in(fit.ohms)


def _miswired(circuit: Circuit) -> list[str]:
    layout = circuit.layout
    return [
        f"{layout.buses[layout.seat[column % layout.meters]]} (its current reads {factor.real:.2g} times the true one)"
        for column, factor in enumerate(1 / circuit.gains)
        if column >= layout.meters and circuit.slack[column] > CURRENT_CLASSES[-1]
    ]


def _remedy(judge: Judge) -> str:
    loads = judge.regression.layout.loads
    own_swing = 1 / judge.regression.leverage(np.eye(len(loads))[loads])
    if np.mean(own_swing <= STILL**2 * energy(judge.rows[:, loads], axis=0)) > 0.5:
        return "The loads hardly vary, or vary alike, and only their differences show the lines."
    return "More snapshots would help: four times as many halve the error bars."

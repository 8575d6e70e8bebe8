"""How far a fitted topology can be trusted, and what would help."""

import numpy as np

from monitor.grid.algebra import energy, reals_in
from monitor.grid.arrays import Mask
from monitor.grid.wording import counted
from monitor.reconstruct.auto import Candidate, Judge
from monitor.reconstruct.search import CERTAIN

TESTED = 3
"""With no balance of currents to check it, a fit is tested only if it has this many spare equations a value."""
PREDICTS = 0.05
"""A lack of fit below this share of the noise does not show in a single snapshot."""
STILL = 10
"""A current that varies by less than this many times its noise teaches nothing."""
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
    if not certain.all():
        found.append(f"{counted(int((~certain).sum()), 'line is a guess', 'lines are guesses')}. {_remedy(judge)}")
    return found


def _tested(candidate: Candidate) -> bool:
    fit, layout = candidate.fit, candidate.circuit.layout
    balanced = layout.head_metered and not candidate.circuit.stray
    return balanced or fit.freedom >= TESTED * fit.ohms.size * reals_in(fit.ohms)


def _remedy(judge: Judge) -> str:
    layout, rows = judge.regression.layout, judge.rows
    level = rows[:, : layout.meters].mean(axis=1, keepdims=True)
    varying = rows - level @ np.linalg.lstsq(level, rows)[0]
    swing, size = (energy(x[:, layout.loads], axis=0) for x in (varying, rows))
    noise = judge.count * judge.regression.noise.variance[layout.loads]
    if np.mean(swing <= np.maximum(STILL * noise, 1e-6 * size)) > 0.5:
        return "The loads hardly vary, and only their changes show the lines."
    return "More snapshots would help: four times as many halve the error bars."

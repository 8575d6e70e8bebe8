"""Load that no meter reports: how much there is, and where."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.grid.algebra import Cholesky, energy
from monitor.grid.arrays import Array, Real
from monitor.reconstruct.advice import whereabouts
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.judge import Judge

STANDS_OUT = 2.5
ONE_PATTERN = 0.05
"""A pattern of residuals counts at that many times the excess that chance gives. It is one load's if the others that
count add no more than this share."""
LEAST_EXCESS = 0.1
"""And with this much more, for the meters' noise levels are only estimates."""
COARSE_STEP = 0.002
"""A voltage step, as a share of the voltage, that is as large as the drops between neighbours."""
NO_REACTIVE = 0.05
"""The share of a resistance that is really x·Q, where Q is not measured: x/r and Q/P are both about a quarter."""
MOST_MISMATCH = 0.1
"""The share of an impedance by which power that is not of the voltage's instant may shrink it."""
ONE_PLACE = 0.15
"""The load is at one node if that node's drops match its own to this share of a usual load's."""


def unmetered_load(judge: Judge, circuit: Circuit, names: Sequence[str]) -> list[str]:
    """A warning, if there is enough of it to notice."""
    if circuit.stray:
        return [_from_the_balance(judge, circuit, names)]
    excess, patterns = _shared_noise(judge)
    if judge.layout.head_metered or _lacks_reactive(judge) or not _is_one_load(excess):
        return []
    drops = judge.layout.contrasts @ circuit.impedance[0][judge.layout.seat]
    likeness = abs(patterns[:, 0].conj() @ drops) ** 2 / (energy(drops, axis=0) + 1e-300)
    place = whereabouts(circuit.graph, int(likeness.argmax()), names)
    return [f"The voltages move with a load that no meter reports, at or near {place}. A meter there would help."]


def blind_to_unmetered_load(judge: Judge) -> Judge:
    """With no weight on the pattern of one unmetered load that no head meter measures.

    It follows the daily rhythm of the others, so taking it for noise would leave a bias that bends the tree.
    """
    layout, (excess, patterns) = judge.layout, _shared_noise(judge)
    if not judge.regression or layout.head_metered or _lacks_reactive(judge) or not _is_one_load(excess):
        return judge
    pattern = np.pad(layout.contrasts.T @ patterns[:, 0], (0, layout.width - layout.meters))
    echo = judge.count * excess[0] * np.outer(pattern, pattern.conj())
    noise = replace(judge.noise, echo=echo if judge.noise.echo is None else echo + judge.noise.echo)
    return Judge.of(replace(judge.regression, noise=noise), judge.rows, judge.count)


def unreported(judge: Judge) -> list[str]:
    """A note, if the voltages move with currents all over the grid that differ from those reported."""
    excess = _shared_noise(judge)[0]
    layout = judge.layout
    if judge.stray or layout.physics != "magnitude" or not excess.any():
        return []
    if not layout.head_metered and not _lacks_reactive(judge) and _is_one_load(excess):
        return []
    causes = ["power is an average beside a spot voltage"]
    causes += ["reactive power is not measured"] * _lacks_reactive(judge)
    causes += ["several loads have no meter"] * (not layout.head_metered)
    causes += ["the meters are on three phases, which the option phases = 3 would allow for"] * (not layout.three_phase)
    cost = np.exp(np.log1p(excess).mean() / 2)
    return [
        f"The voltages move with more than the reported power. That raises the noise by {cost - 1:.0%} on the whole, "
        f"and {np.sqrt(1 + excess[0]):.1f}-fold at worst. Perhaps {'; or '.join(causes)}."
    ]


def bias(judge: Judge) -> float:
    """The relative error of impedances that comes of currents which are not quite the ones that flowed.

    Noise on a regressor shrinks its slope by the noise's share of its variance.
    """
    layout, regression = judge.layout, judge.regression
    if layout.physics != "magnitude" or not regression:
        return 0
    active = np.flatnonzero(layout.loads[: 2 * layout.meters])
    swing = 1 / regression.leverage(np.eye(layout.width)[active])
    share = judge.noise.variance[active].sum() * judge.count / swing.sum()
    mismatch = min(share, MOST_MISMATCH) * bool(unreported(judge))
    return float(np.hypot(mismatch, NO_REACTIVE * _lacks_reactive(judge)))


def _lacks_reactive(judge: Judge) -> bool:
    return judge.layout.physics == "magnitude" and not judge.layout.reactive


def _shared_noise(judge: Judge) -> tuple[Real, Array]:
    """The patterns of the residuals that stand out of the meters' own noise, and their excess variance over it."""
    layout, regression = judge.layout, judge.regression
    if not regression:
        return np.zeros(1), np.zeros((0, 1))
    own = Cholesky(layout.contrasts * judge.noise.variance[: layout.meters] @ layout.contrasts.T)
    residual = own.whiten(regression.constraints[: len(layout.contrasts)] @ judge.rows.T)
    patterns, sizes, _ = np.linalg.svd(residual, full_matrices=False)
    excess = sizes**2 / (np.median(sizes**2) or np.inf) - 1  # with no noise to go by, nothing stands out
    if layout.step_v > COARSE_STEP * layout.volts:  # neighbours' voltages then cross a step together
        excess = excess - len(sizes) ** 0.5
    by_chance = (1 + np.sqrt(len(sizes) / (judge.count - len(regression.prior)))) ** 2
    return np.where(excess > STANDS_OUT * (by_chance - 1) + LEAST_EXCESS, excess, 0), own.lower @ patterns


def _is_one_load(excess: Real) -> bool:
    return bool(excess[0] and excess[1:].sum() < ONE_PATTERN * excess[0])


def _from_the_balance(judge: Judge, circuit: Circuit, names: Sequence[str]) -> str:
    layout, meters = judge.layout, judge.layout.meters
    rows = circuit.calibrated(judge.rows)
    stray = energy(layout.unmetered(rows)[:, :meters], axis=0)
    on_phase = layout.phase == layout.phase[stray.argmax()]
    share = np.sqrt(stray.max() / energy(rows[:, meters : 2 * meters][:, on_phase & (layout.seat == layout.root)]))
    drops = circuit.impedance[0][layout.seat[on_phase]]
    drops = drops - drops.mean(axis=0)
    seen = drops[:, layout.seat[on_phase]] @ circuit.placing[:meters][on_phase]
    misses = energy(drops - seen[:, None], axis=0)
    place = whereabouts(circuit.graph, int(misses.argmin()), names)
    amount = f"{share:.1%} of the current that the root supplies goes to load that no meter reports"
    if misses.min() < ONE_PLACE**2 * np.median(energy(drops, axis=0)):
        return f"{amount}, at or near {place}. A meter there would help."
    return f"{amount}, in several places around {place}."

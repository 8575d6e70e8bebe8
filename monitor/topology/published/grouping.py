"""A radial grid with hidden junctions from smart meters at its leaves, by recursive grouping.

Algorithm 2 of Park, Deka and Chertkov, "Exact Topology and Parameter Estimation in Distribution Grids with Minimal
Observability".
"""

from dataclasses import replace

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Mask, Real
from monitor.core.wording import listed
from monitor.network.graph import Graph
from monitor.topology.published.distances import Distances, Slopes, distances, joint_regression, pairwise_moments
from monitor.topology.published.interface import MethodInput, MethodResult, NoAnswerError
from monitor.topology.published.latent_tree import contracted, fitted_lengths, path_lengths, recursive_grouping

TOLERANCE_SIGMA = 2
"""ε, in deviations of the distance to a nearest neighbour. Too little is safe, since ε grows as it must."""
MIN_LENGTH_SIGMA = 4
"""Deviations that a line to a junction must be long; a grid has hundreds of chances at a false one."""
BOOTSTRAP_COPIES = 32
"""Disturbed copies that give each line's deviation to about 12 %. The distances' own are too correlated to tell."""
MAX_MISFIT_SIGMA = 3
"""Deviations by which the distances may miss the tree's, in the root mean square."""
MODEL_ERROR_FRACTION = 0.02
"""The share of a distance that the meters' accuracy class and the linear power flow may add to its error."""
MIN_VARIATION_FRACTION = 1e-3
"""A current that varies by less than this share of the usual meter's tells nothing."""
MIN_REACTIVE_FRACTION = 0.02
"""The share of a current's variation that Q must have apart from P (assumption 3); rounding gives less."""


def grouping(measurements: MethodInput) -> MethodResult:
    """The `grouping` method, on voltage magnitudes."""
    metering = measurements.metering
    drops, active, reactive = _centred(measurements)
    loads = np.arange(metering.meters) != metering.root
    steady = sum_squares(active, axis=0) <= MIN_VARIATION_FRACTION**2 * np.median(sum_squares(active[:, loads], axis=0))
    locked = _constant_power_factor(active, reactive) & ~steady
    if steady.all():
        raise NoAnswerError("No meter's power varies, so the voltages tell nothing of the lines.")
    estimator = joint_regression if measurements.tuning.moments == "joint" else pairwise_moments
    slopes = estimator(drops, active * ~steady, reactive * ~(steady | locked), measurements.count)
    answer, names, doubts = learn_tree(slopes, metering.root), np.array(metering.buses), []
    if (steady & loads).any():
        doubts.append(
            f"The power does not vary at {listed(names[steady & loads].tolist())}, "
            "so a line that feeds nothing else cannot be seen."
        )
    if metering.reactive and locked.any():
        doubts.append(
            f"The power factor is constant at {listed(names[locked].tolist())}, so reactance cannot be told from "
            "resistance there: x is left out, and r includes x·Q/P."
        )
    return replace(answer, doubts=(*doubts, *answer.doubts))


def learn_tree(slopes: Slopes, root: int) -> MethodResult:
    """Steps 6 to 13: the distances, the tree on those of resistance, and each line's r and x on that tree."""
    resistance, reactance = distances(slopes, 0, root), distances(slopes, 1, root)
    nodes, meters = len(resistance.ohms), len(slopes.noise)
    if resistance.ohms[:meters, :meters].sum() <= 0:
        raise NoAnswerError("The voltages do not fall with the load: it varies too little, or is not counted positive.")
    tolerance = TOLERANCE_SIGMA * _usual_deviation(resistance)
    tree, _ = recursive_grouping(resistance.ohms, tolerance, root)
    # A distance that was only inferred still counts a little, so that every line has a resistance.
    variance = np.minimum(resistance.variance, resistance.variance[np.isfinite(resistance.variance)].max())
    trials = np.array(
        [resistance.ohms, *(distances(other, 0, root).ohms for other in slopes.disturbed(BOOTSTRAP_COPIES))]
    )
    while True:
        lengths = fitted_lengths(tree, trials, variance)
        r_ohm, deviation = lengths[0], np.sqrt(sum_squares(lengths[1:] - lengths[0], axis=0) / BOOTSTRAP_COPIES)
        tree, kept = contracted(tree, _weakest(tree, r_ohm / deviation))
        if kept.all():
            break
    x_ohm = fitted_lengths(tree, reactance.ohms, reactance.variance)
    x_ohm[~tree.paths[:meters][slopes.weight[1] > 0].any(axis=0)] = np.nan  # no Q that tells flows through these
    errors = path_lengths(tree, np.nan_to_num(r_ohm), nodes) - resistance.ohms
    allowed = variance + (MODEL_ERROR_FRACTION * resistance.ohms) ** 2
    misfit = float(np.sqrt((errors**2 / allowed)[np.triu_indices(nodes, 1)].mean()))
    doubts = []
    if misfit > MAX_MISFIT_SIGMA:
        doubts.append(
            f"The distances fit no tree: they miss this one by {misfit:.1f} times their error. The grid may be meshed, "
            "its meters on different phases or, for the pairwise moments, its loads correlated."
        )
    if faint := np.count_nonzero(~(r_ohm > MIN_LENGTH_SIGMA * deviation)):
        doubts.append(f"The resistance of {faint} of the {len(r_ohm)} lines does not stand out of the noise.")
    answer = MethodResult(tree, r_ohm, x_ohm, tuple(doubts), {"tolerance_ohm": tolerance, "tree_misfit": misfit})
    return answer if root < meters else _without_stub(answer)


def _centred(measurements: MethodInput) -> tuple[Real, Real, Real]:
    """Each voltage's drop, and the active and reactive currents drawn, less what follows the supply voltage.

    That voltage is nearly constant, so this takes out the means, and each meter's gain with them.
    """
    metering, rows = measurements.metering, measurements.rows
    volts = rows[:, : metering.meters]
    supply = volts[:, [metering.root]] if metering.root < metering.meters else volts.mean(axis=1, keepdims=True)
    columns = np.hstack([supply - volts, (rows * metering.load_columns)[:, metering.meters :]])
    columns -= supply @ np.linalg.lstsq(supply, columns)[0]
    drops, active, reactive = np.hsplit(columns, [metering.meters, 2 * metering.meters])
    return drops, active, reactive if metering.reactive else np.zeros_like(active)


def _constant_power_factor(active: Real, reactive: Real) -> Mask:
    """Where assumption 3 fails: the 2 × 2 moments of a meter's P and Q are as good as singular."""
    pp, qq, pq = sum_squares(active, axis=0), sum_squares(reactive, axis=0), (active * reactive).sum(axis=0)
    return np.asarray(pp * qq - pq**2 <= (MIN_REACTIVE_FRACTION * (pp + qq)) ** 2)


def _usual_deviation(found: Distances) -> float:
    nearest = np.where(np.isfinite(found.variance), found.ohms, np.inf).argmin(axis=1)
    variance = found.variance[np.arange(len(nearest)), nearest]
    return float(np.sqrt(np.median(variance[np.isfinite(variance)])))


def _weakest(tree: Graph, clarity: Real) -> Mask:
    """The insignificant lines at junctions that have no weaker neighbour, whose going could make them significant."""
    clarity = np.where(tree.ends.max(axis=1) >= tree.metered, np.nan_to_num(clarity), np.inf)
    least = np.full(tree.size, np.inf)
    np.minimum.at(least, tree.ends, clarity[:, None])
    return np.asarray((clarity <= MIN_LENGTH_SIGMA) & (clarity <= least[tree.ends].min(axis=1)))


def _without_stub(answer: MethodResult) -> MethodResult:
    """An unmetered root becomes the junction that it feeds; if it feeds a meter, that line's values are unknown."""
    tree = answer.graph
    stub = (tree.ends == tree.root).any(axis=1) & (np.count_nonzero(tree.ends == tree.root) == 1)
    tree, kept = contracted(tree, stub)
    r_ohm, x_ohm = (np.where(stub, np.nan, ohms)[kept] for ohms in (answer.r_ohm, answer.x_ohm))
    return replace(answer, graph=Graph(tree.root, tree.root, tree.ends), r_ohm=r_ohm, x_ohm=x_ohm)

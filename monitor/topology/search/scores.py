"""What each move would do to the chi-square, without fitting again.

A move adds one column of shares to the fit, drops one, or both, so the inverse of the present normal matrix gives
its outcome: exactly on a tree, and to first order on a mesh.
"""

from dataclasses import dataclass

import numpy as np

from monitor.core.algebra import adjoint
from monitor.core.arrays import Array, Index, Real
from monitor.core.thresholds import SUGGESTIVE_CHI2
from monitor.estimation.parameters.wls import LineFit, is_negative, negativity_penalty
from monitor.topology.search.moves import NEW, Move, Slots

MAX_SCORED_MOVES = 250
"""In one matrix product, which bounds the memory; and of new loops in all, those that the residuals point to."""


@dataclass(frozen=True, eq=False)
class MoveScores:
    moves: list[Move]
    change: Real
    """Of the chi-square, with a negative impedance counted as if it were held at zero."""
    ohms: Array
    """Shape (values, moves): of the line that each move adds or reroutes."""
    variance: Real
    """Of that line's first value."""

    def __add__(self, other: "MoveScores") -> "MoveScores":
        change, variance = np.r_[self.change, other.change], np.r_[self.variance, other.variance]
        return MoveScores(self.moves + other.moves, change, np.c_[self.ohms, other.ohms], variance)


def score_rearrangements(fit: LineFit, slots: Slots) -> MoveScores:
    """Splits, slides and removals."""
    moves, outflows = [*slots.splits(), *slots.slides()], slots.outflows(fit.distribution_factors)
    factors = np.zeros((fit.graph.metered, len(moves)), outflows.dtype)
    for k, move in enumerate(moves):
        if move.line is not None:
            factors[:, k] = outflows[:, 2 * move.line]
        for slot, node in move.shifts:
            factors[:, k] += outflows[:, slot] if node in (NEW, move.nodes[-1]) else -outflows[:, slot]
    replaced = np.array([-1 if move.line is None else move.line for move in moves], np.intp)
    change, ohms, variance = _exchange(fit, factors, replaced)
    coupled = SUGGESTIVE_CHI2 * np.r_[fit.problem.coupled(fit.distribution_factors), 0]
    change += SUGGESTIVE_CHI2 * fit.problem.coupled(factors) - coupled[replaced]
    # A house hangs on a cable of its own, even where nothing measures that cable.
    at_a_house = (fit.graph.ends < fit.graph.metered).any(axis=1) & (fit.graph.ends != fit.graph.root).all(axis=1)
    unseen = fit.problem.meters_at_leaves & at_a_house & (fit.line_covariance[:, 0, 0].real > fit.usual_ohm**2)
    removals = [move for move in slots.removals() if move.line is not None and not unseen[move.line]]
    dropped = (_removals(fit) - coupled[:-1])[[move.line for move in removals if move.line is not None]]
    nothing = np.zeros((len(ohms), len(removals)))
    return MoveScores(moves, change, ohms, variance) + MoveScores(removals, dropped, nothing, nothing[0])


def score_links(fit: LineFit) -> MoveScores:
    """New lines that close a loop. One of `z` ohms adds `−w·wᵀ / (z + loop)` to Z, where `w = Z·(eₐ − e_b)`."""
    impedance = (fit.distribution_factors * fit.ohms[0]) @ fit.distribution_factors.T
    a, b = _promising_pairs(fit, impedance)
    change, weight, variance = _exchange(fit, impedance[:, a] - impedance[:, b], np.full(len(a), -1), signed=False)
    loop = impedance[a, a] + impedance[b, b] - 2 * impedance[a, b]
    ohms = -1 / np.where(weight == 0, 1, weight) - loop
    moves = [Move(pair, adds=pair, loops=1) for pair in zip(a.tolist(), b.tolist(), strict=True)]
    return MoveScores(moves, np.where(is_negative(ohms[0]), 0, change), ohms, variance)


def between(matrix: Array, a: Index, b: Index) -> Array:
    """The quadratic form of `eₐ − e_b`."""
    return np.asarray(matrix[a, a] + matrix[b, b] - matrix[a, b] - matrix[b, a])


def _promising_pairs(fit: LineFit, impedance: Array) -> tuple[Index, Index]:
    joined = np.eye(fit.graph.size, dtype=bool)
    joined[tuple(fit.graph.ends.T)] = True
    a, b = np.nonzero(np.triu(~(joined | joined.T)))
    jacobian = fit.problem.jacobian(impedance)
    left, right = jacobian.left.sum(axis=0), jacobian.right.sum(axis=0)
    size = abs(between(adjoint(left) @ left, a, b) * between(adjoint(right) @ right, a, b))
    gradient = abs(between(adjoint(left) @ fit.residual @ right.conj(), a, b)) ** 2
    best = np.argsort(-gradient / (size + 1e-300))[:MAX_SCORED_MOVES]
    return a[best], b[best]


def _removals(fit: LineFit) -> Real:
    """For each line, the chi-square's change were it shorted out."""
    values, lines = fit.ohms.shape
    strain = np.linalg.solve(fit.line_covariance, fit.ohms.T[:, :, None])[:, :, 0]
    after = fit.ohms[0] - np.einsum("pvl,lv->lp", fit.covariance[:lines].reshape(lines, values, lines), strain)
    return np.asarray(fit.wald + fit.negativity_penalty(after).sum(axis=1) - fit.negativity_penalty(fit.ohms[0]).sum())


def _exchange(fit: LineFit, factors: Array, replaced: Index, *, signed: bool = True) -> tuple[Real, Array, Real]:
    """The chi-square's change, and the new line's values and variance, as each column replaces a line (or −1)."""
    values, lines = fit.ohms.shape
    change, ohms = np.zeros(len(replaced)), np.zeros((values, len(replaced)), fit.ohms.dtype)
    variances = np.zeros(len(replaced))
    for start in range(0, len(replaced), MAX_SCORED_MOVES):
        part = slice(start, start + MAX_SCORED_MOVES)
        jacobian, line = fit.problem.jacobian(factors[:, part]), replaced[part]
        overlap = fit.jacobian.gram(jacobian)
        mimic = (fit.covariance @ overlap).reshape(values * lines, values, -1)  # how the present lines stand in for it
        own = jacobian.own_blocks(values)
        novelty = own - np.einsum("pak,pbk->kab", overlap.reshape(mimic.shape).conj(), mimic)
        spread = np.linalg.inv(novelty + (1e-9 * own.real + fit.problem.largest_ohm**-2) * np.eye(values))
        gradient = -jacobian.gradient(fit.residual).reshape(values, -1).T[:, :, None]
        added = spread @ gradient
        # With the new line in, take the replaced one out again.
        tie = mimic.reshape(values, lines, values, -1)[:, line, :, np.arange(len(line))]
        left = fit.ohms.T[line, :, None] - tie @ added
        stiffness = np.linalg.inv(fit.line_covariance[line] + tie @ spread @ adjoint(tie)) * (line >= 0)[:, None, None]
        strain = stiffness @ left
        change[part] = (left.conj() * strain - gradient.conj() * added).real.sum(axis=(1, 2))
        ohms[:, part] = (added + spread @ adjoint(tie) @ strain)[:, :, 0].T
        variance = abs(spread - spread @ adjoint(tie) @ stiffness @ tie @ spread)[:, 0, 0] + 1 / (
            abs(own[:, 0, 0]) + 1e-300
        )
        variances[part] = variance
        change[part] += signed * negativity_penalty(ohms[0, part], variance)
        pulled = fit.covariance[:lines].reshape(lines, values, lines)[:, :, line]
        moved = np.einsum("pvk,vk->kp", mimic[:lines], ohms[:, part]) + np.einsum("pvk,kv->kp", pulled, strain[:, :, 0])
        change[part] += (
            fit.negativity_penalty(fit.ohms[0] - moved).sum(axis=1) - fit.negativity_penalty(fit.ohms[0]).sum()
        )
    return change, ohms, variances

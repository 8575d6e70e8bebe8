"""What each move would do to the chi-square, without fitting again.

A move adds one column of distribution factors to the fit, drops one, or both, so the inverse of the present normal
matrix gives its outcome: exactly on a tree, and to first order on a mesh.
"""

from dataclasses import dataclass

import numpy as np

from monitor.core.algebra import adjoint, between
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
    moves, outflows = [*slots.splits(), *slots.slides()], slots.outflows(fit.factors)
    factors = np.zeros((fit.graph.metered, len(moves)), outflows.dtype)
    for k, move in enumerate(moves):
        if move.line is not None:
            factors[:, k] = outflows[:, 2 * move.line]
        for slot, node in move.shifts:
            factors[:, k] += outflows[:, slot] if node in (NEW, move.nodes[-1]) else -outflows[:, slot]
    replaced = np.array([-1 if move.line is None else move.line for move in moves], np.intp)
    change, ohms, variance = _exchange(fit, factors, replaced)
    coupled = SUGGESTIVE_CHI2 * np.r_[fit.coupled, 0]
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
    impedance = (fit.factors * fit.ohms[0]) @ fit.factors.T
    a, b = _promising_pairs(fit, impedance)
    change, weight, variance = _exchange(fit, impedance[:, a] - impedance[:, b], np.full(len(a), -1), signed=False)
    ohms = -1 / np.where(weight == 0, 1, weight) - between(impedance, a, b)
    moves = [Move(pair, adds=pair, loops=1) for pair in zip(a.tolist(), b.tolist(), strict=True)]
    return MoveScores(moves, np.where(is_negative(ohms[0]), 0, change), ohms, variance)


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
    multiplier = np.linalg.solve(fit.line_covariance, fit.ohms.T[:, :, None])[:, :, 0]
    after = fit.ohms[0] - np.einsum("pvl,lv->lp", fit.covariance[:lines].reshape(lines, values, lines), multiplier)
    return np.asarray(fit.wald + fit.negativity_penalty(after) - fit.negativity_penalty(fit.ohms[0]))


def _exchange(fit: LineFit, factors: Array, replaced: Index, *, signed: bool = True) -> tuple[Real, Array, Real]:
    """The chi-square's change, and the new line's values and variance, as each column replaces a line (or −1).

    The column's projection on the present lines gives its Schur complement, and a Lagrange multiplier holds the
    replaced line at zero.
    """
    values, lines = fit.ohms.shape
    change, ohms = np.zeros(len(replaced)), np.zeros((values, len(replaced)), fit.ohms.dtype)
    all_variances = np.zeros(len(replaced))
    for start in range(0, len(replaced), MAX_SCORED_MOVES):
        part = slice(start, start + MAX_SCORED_MOVES)
        jacobian, line = fit.problem.jacobian(factors[:, part]), replaced[part]
        overlap = fit.jacobian.gram(jacobian)
        projection = (fit.covariance @ overlap).reshape(values * lines, values, -1)
        own = jacobian.own_blocks(values)
        schur = own - np.einsum("pak,pbk->kab", overlap.reshape(projection.shape).conj(), projection)
        covariance = np.linalg.inv(schur + (1e-9 * own.real + fit.problem.largest_ohm**-2) * np.eye(values))
        gradient = -jacobian.gradient(fit.residual).reshape(values, -1).T[:, :, None]
        added = covariance @ gradient
        # With the new line in, take the replaced one out again.
        cross = projection.reshape(values, lines, values, -1)[:, line, :, np.arange(len(line))]
        left = fit.ohms.T[line, :, None] - cross @ added
        precision = (
            np.linalg.inv(fit.line_covariance[line] + cross @ covariance @ adjoint(cross)) * (line >= 0)[:, None, None]
        )
        multiplier = precision @ left
        change[part] = (left.conj() * multiplier - gradient.conj() * added).real.sum(axis=(1, 2))
        ohms[:, part] = (added + covariance @ adjoint(cross) @ multiplier)[:, :, 0].T
        variance = abs(covariance - covariance @ adjoint(cross) @ precision @ cross @ covariance)[:, 0, 0]
        all_variances[part] = variance = variance + 1 / (abs(own[:, 0, 0]) + 1e-300)
        change[part] += signed * negativity_penalty(ohms[0, part], variance)
        columns = fit.covariance[:lines].reshape(lines, values, lines)[:, :, line]
        moved = np.einsum("pvk,vk->kp", projection[:lines], ohms[:, part])
        moved += np.einsum("pvk,kv->kp", columns, multiplier[:, :, 0])
        change[part] += fit.negativity_penalty(fit.ohms[0] - moved) - fit.negativity_penalty(fit.ohms[0])
    return change, ohms, all_variances

"""The likeliest tree, by local search from several starts within a budget, and the margin of each of its lines."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from monitor.core.arrays import Mask, Real
from monitor.core.model import Proposer
from monitor.core.thresholds import DECISIVE_CHI2, MAX_ALTERNATIONS, NEGLIGIBLE_CHI2, OVERWHELMING_CHI2
from monitor.topology.radial.fit import TreeFit
from monitor.topology.radial.problem import Problem
from monitor.topology.radial.tree import Move, Tree

LINE_CHI2 = 4
"""What a line must gain to be kept as a guess: two deviations."""
LEAST_GAIN_CHI2 = 1
"""A move that promises less is within the noise."""
MAX_SWEEPS = 30
MAX_STARTS = 5
MAX_EXCHANGES = 12
"""The budget: sweeps of moves from one start, starts, and fits that compare parts of two trees."""

Start = tuple[Proposer | None, Tree]


@dataclass(frozen=True, eq=False)
class Found:
    fit: TreeFit
    proposer: Proposer | None
    rivals: list[Tree]
    """Where the other starts led."""


def first_fit(problem: Problem, tree: Tree) -> TreeFit:
    """With nothing known yet of the lines' sizes, or of the noise."""
    fit = TreeFit.of(problem, tree, problem.spreads(np.full(tree.behind.shape[1], 1e-4 * problem.largest_ohm)))
    return fit.reweighted().on(problem)


def best_tree(fit: TreeFit, proposer: Proposer | None, starts: Iterable[Start]) -> Found:
    """Search from this fit, and then from further starts until one ends where the best has."""
    best, rivals = _settled(fit), []
    for name, tree in islice(starts, MAX_STARTS - 1):
        spreads = best.problem.spreads(np.full(tree.behind.shape[1], np.median(abs(best.values[0]))))
        other = search(TreeFit.of(best.problem, tree, spreads).reweighted())
        gain = score(best) - score(other)
        if gain > DECISIVE_CHI2:
            best, other, proposer = other, best, name
        rivals.append(other.tree)
        import os
        if os.environ.get('D'): print('   start',round(score(best)),round(gain),best.problem.noise,best.problem.ratios,np.median(best.problem.gain_std))
        best = _settled(_fused(best, other))
        if abs(gain) < OVERWHELMING_CHI2:
            break
    return Found(best, proposer, rivals)


def score(fit: TreeFit) -> float:
    """Lower is better."""
    return fit.chi_square / fit.problem.noise + LINE_CHI2 * fit.values.shape[1]


def search(fit: TreeFit) -> TreeFit:
    for _ in range(MAX_SWEEPS):
        if (better := _improved(fit)) is None:
            break
        fit = better.reweighted()
    return fit


def margins(found: Found) -> Real:
    """For each line, the chi-square by which the best tree without it is worse, as far as the search has seen.

    Such a tree lacks the line, or has another in its place, or is where another start led.
    """
    fit, tree = found.fit, found.fit.tree
    margin = fit.wald * (fit.values[0] > 0)
    moves = [move for move in tree.moves() if move.replaces >= 0]
    branches, replaced = tree.branches(moves), np.array([move.replaces for move in moves], np.intp)
    close = fit.exchange(branches, replaced, departures=False)[0] < np.minimum(margin[replaced], 10 * OVERWHELMING_CHI2)
    np.minimum.at(margin, replaced[close], fit.exchange(branches[:, close], replaced[close], departures=True)[0])
    spreads = fit.problem.spreads(np.median(abs(fit.values[0]), keepdims=True))[:, 0]
    for rival in found.rivals:
        for dropped, added in islice(tree.disagreements(rival), MAX_EXCHANGES):
            if margin[dropped].max() > DECISIVE_CHI2:
                other = _edited(fit, dropped, added, spreads[:, None] + np.zeros(added.shape[1])).reweighted()
                margin[dropped] = np.minimum(margin[dropped], score(other) - score(fit))
    return np.asarray(margin)


def _settled(fit: TreeFit) -> TreeFit:
    """A local optimum under the gains and the noise that it suggests itself."""
    for _ in range(MAX_ALTERNATIONS):
        searched = search(fit)
        fit = searched.on(searched.problem)
        if fit.problem.noise > searched.problem.noise / 1.2:
            break
    return fit


def _improved(fit: TreeFit) -> TreeFit | None:
    """The fit after as many of the promising moves as improve it together. They share no node."""
    tree, moves = fit.tree, list(fit.tree.moves())
    branches, replaced = tree.branches(moves), np.array([move.replaces for move in moves], np.intp)
    change, r_ohm = fit.exchange(branches, replaced, departures=False)
    inner = range(tree.leaves, len(tree.parents))
    moves += [Move((), -1, line, int(tree.parents[line])) for line in inner]
    change = np.r_[np.where(r_ohm > 0, change + LINE_CHI2 * (replaced < 0), np.inf), fit.wald[inner] - LINE_CHI2]
    chosen: list[int] = []
    touched: set[int] = set()
    for k in np.argsort(change)[: np.count_nonzero(change < -LEAST_GAIN_CHI2)].tolist():
        if touched.isdisjoint(nodes := {moves[k].node, moves[k].replaces if moves[k].replaces >= 0 else moves[k].node}):
            chosen.append(k)
            touched |= nodes
    halves = [chosen[: len(chosen) >> halvings] for halvings in range(len(chosen).bit_length())]
    for batch in halves + [[k] for k in chosen[1:MAX_ALTERNATIONS]]:
        dropped, adding = [moves[k].replaces for k in batch if moves[k].replaces >= 0], [k for k in batch if moves[k].lines]
        trial = _edited(fit, dropped, branches[:, adding], fit.problem.spreads(r_ohm[adding]))
        if score(trial) < score(fit) - NEGLIGIBLE_CHI2:
            return trial
    return None


def _fused(fit: TreeFit, other: TreeFit) -> TreeFit:
    """With each part in which another tree is better taken from that one."""
    spreads, keys = dict(zip(other.tree.keys, other.spreads.T, strict=True)), fit.tree.keys
    for dropped, added in list(islice(fit.tree.disagreements(other.tree), MAX_EXCHANGES)):
        gone = {keys[line] for line in dropped}
        priors = np.array([spreads[key] for key in Tree(added, fit.tree.root).keys]).T
        trial = _edited(fit, [line for line, key in enumerate(fit.tree.keys) if key in gone], added, priors)
        fit = min(fit, trial, key=score)
    return fit


def _edited(fit: TreeFit, dropped: list[int], added: Mask, spreads: Real) -> TreeFit:
    tree = fit.tree.edited(dropped, added)
    priors = dict(zip(Tree(added, tree.root).keys + fit.tree.keys, np.c_[spreads, fit.spreads].T, strict=True))
    return TreeFit.of(fit.problem, tree, np.array([priors[key] for key in tree.keys]).T)

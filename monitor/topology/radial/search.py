"""The likeliest tree, by local search from several starts within a budget, and the margin of each of its lines."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from monitor.core.arrays import Mask, Real
from monitor.core.model import Proposer
from monitor.core.thresholds import (
    DECISIVE_CHI2,
    MAX_ALTERNATIONS,
    NEGLIGIBLE_CHI2,
    OVERWHELMING_CHI2,
    POOR_FIT_RATIO,
    chance_limit,
)
from monitor.topology.radial.fit import TreeFit
from monitor.topology.radial.problem import Problem, slopes_of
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


def best_tree(problem: Problem, starts: Iterable[Start]) -> Found:
    """Search from one start after another, until one ends where the best so far has, and that one fits well."""
    found = None
    for proposer, tree in islice(starts, MAX_STARTS):
        if not found:
            found = Found(settled(_from_start(problem, tree)), proposer, [])
            continue
        best, other = found.fit, _from_start(found.fit.problem, tree)
        if (gain := score(best) - score(other)) > DECISIVE_CHI2:
            found = Found(settled(_fused(other, best)), proposer, [*found.rivals, best.tree])
        else:
            fused = _fused(best, other)
            found = Found(best if fused is best else settled(fused), found.proposer, [*found.rivals, other.tree])
        if abs(gain) < OVERWHELMING_CHI2 and found.fit.chi_square < chance_limit(found.fit.dof):
            break
    assert found
    return found


def _from_start(problem: Problem, tree: Tree) -> TreeFit:
    """A local optimum with lines of the usual ratios, and then the one that departures from those lead to."""
    rigid = replace(problem, rigid=True)
    fit = TreeFit.of(rigid, tree, rigid.spreads(np.ones(tree.behind.shape[1])))
    if not problem.drops.any():
        problem = replace(problem, drops=slopes_of(problem.metering, fit.impedance))
        fit = TreeFit.of(replace(problem, rigid=True), fit.tree, fit.spreads)
    fit = search(fit)
    tree, spreads = fit.tree, problem.spreads(fit.sizes)
    del fit, rigid
    return search(TreeFit.of(problem, tree, spreads).reweighted())


def score(fit: TreeFit) -> float:
    """Lower is better."""
    return fit.chi_square / fit.problem.noise + LINE_CHI2 * len(fit.tree.keys)


def search(fit: TreeFit) -> TreeFit:
    for _ in range(MAX_SWEEPS):
        if (better := _improved(fit)) is None:
            break
        del fit  # At 500 meters each fit holds over 100 MB.
        fit = better if better.problem.rigid else better.reweighted()
        del better
    return fit


def margins(found: Found) -> Real:
    """For each line, the chi-square by which the best tree without it is worse, as far as the search has seen.

    Such a tree lacks the line, or has another in its place, or is where another start led, or has one phase's
    meters elsewhere along the trunk.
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
    for rival in _slid(fit):
        other = TreeFit.of(fit.problem, rival, _spreads_on(fit, rival, spreads)).reweighted().reweighted()
        lacking = [line for line, key in enumerate(tree.keys) if key not in other.tree.keys]
        margin[lacking] = np.minimum(margin[lacking], score(other) - score(fit))
    return np.asarray(margin)


def _slid(fit: TreeFit) -> list[Tree]:
    """With no meter at the root, each phase's supply voltage hides how far its meters are from there.

    Only the weak coupling tells where they lie beside the other phases' meters, which no small move puts to the test.
    """
    metering = fit.problem.metering
    phases = metering.by_bus(metering.phase_members) > 0
    if len(phases) == 1 or (phases.sum(axis=0) > 1).any() or metering.root < len(metering.buses):
        return []
    return [fit.tree.slid(buses, step) for buses in phases for step in (1, -1)]


def _spreads_on(fit: TreeFit, tree: Tree, otherwise: Real) -> Real:
    priors = dict(zip(fit.tree.keys, fit.spreads.T, strict=True))
    return np.array([priors.get(key, otherwise) for key in tree.keys]).T


def settled(fit: TreeFit) -> TreeFit:
    """A local optimum under the gains and the noise that it suggests itself."""
    for _ in range(MAX_ALTERNATIONS):
        fit = search(fit.on(fit.problem))
        if fit.problem.noise < POOR_FIT_RATIO * max(fit.ratio, 1):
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
        dropped, adding = (
            [moves[k].replaces for k in batch if moves[k].replaces >= 0],
            [k for k in batch if moves[k].lines],
        )
        trial = _edited(fit, dropped, branches[:, adding], fit.problem.spreads(r_ohm[adding]))
        if score(trial) < score(fit) - NEGLIGIBLE_CHI2:
            return trial
        del trial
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

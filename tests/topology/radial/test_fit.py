"""What a fit predicts of other trees, and the search that rests on it."""

from functools import cache

import numpy as np
import pytest

from monitor.core.thresholds import DECISIVE_CHI2
from monitor.topology.radial.data import Choice
from monitor.topology.radial.fit import TreeFit
from monitor.topology.radial.problem import Problem
from monitor.topology.radial.search import best_tree
from monitor.topology.radial.start import first_trees
from monitor.topology.radial.tree import Tree
from tests.support.learning import data_of, recorded

either = pytest.mark.parametrize("three_phase", [False, True], ids=["one phase", "three"])


@cache
def best_fit(three_phase):
    slopes = data_of(*recorded(three_phase=three_phase)).slopes(Choice(0, 0))
    return best_tree(Problem.of(slopes), first_trees(slopes)).fit


def refitted(fit, dropped, branch, spreads):
    tree, priors = fit.tree.edited(dropped, branch), dict(zip(fit.tree.keys, fit.spreads.T, strict=True))
    return tree, TreeFit.of(fit.problem, tree, np.array([priors.get(key, spreads) for key in tree.keys]).T)


@either
def test_the_predicted_change_of_a_move_is_that_of_a_refit(three_phase):
    best = best_fit(three_phase)
    # A wrong tree has moves that gain, and moves that lose.
    wrong = best.tree.edited(list(range(best.tree.leaves + 1, len(best.tree.keys), 2)), best.tree.behind[:, :0])
    fit = TreeFit.of(best.problem, wrong, best.problem.spreads(np.full(len(wrong.keys), 0.02)))
    moves = list(fit.tree.moves())
    branches, replaced = fit.tree.branches(moves), np.array([move.replaces for move in moves])
    compared = []
    for k, (change, r_ohm) in enumerate(zip(*fit.exchange(branches, replaced, departures=True), strict=True)):
        tree, other = refitted(fit, [replaced[k]] * int(replaced[k] >= 0), branches[:, [k]], fit.spreads[:, -1])
        if r_ohm > 0 and other.tree.keys == tree.keys:
            assert change == pytest.approx((other.chi_square - fit.chi_square) / fit.problem.noise, rel=1e-3, abs=0.01)
            compared.append((replaced[k] >= 0, change < 0))
    assert {(False, True), (True, False)} <= set(compared)


@either
def test_the_wald_statistic_is_what_a_refit_without_the_line_loses(three_phase):
    fit = best_fit(three_phase)
    line = fit.tree.leaves + int(fit.wald[fit.tree.leaves :].argmin())
    _, other = refitted(fit, [line], fit.tree.behind[:, :0], None)
    assert fit.wald[line] == pytest.approx((other.chi_square - fit.chi_square) / fit.problem.noise, rel=1e-3)


def test_the_search_finds_the_tree_from_a_star():
    best = best_fit(False)
    star = Tree.of_branches(best.tree.behind[:, :0], best.tree.root)
    found = best_tree(best.problem, [(None, star)]).fit
    clear = [
        {key for key, wald in zip(x.tree.keys, x.wald, strict=True) if wald > DECISIVE_CHI2} for x in (found, best)
    ]
    assert clear[0] == clear[1]
    assert len(clear[0]) > best.tree.leaves

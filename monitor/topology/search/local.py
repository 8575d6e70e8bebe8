"""Improve a topology by local moves under the likelihood, and say which of its lines are certain."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from math import log

import numpy as np

from monitor.core.algebra import reals_in
from monitor.core.arrays import Index, Mask, Real
from monitor.core.thresholds import (
    DECISIVE_CHI2,
    MAX_ALTERNATIONS,
    MAX_ITERATIONS,
    NEGLIGIBLE_CHI2,
    OVERWHELMING_CHI2,
    STRONG_CHI2,
    STRONG_SIGMA,
    SUGGESTIVE_CHI2,
)
from monitor.estimation.parameters.wls import LineFit, fit_lines, is_negative
from monitor.network.graph import Graph
from monitor.network.kron import looped_junctions
from monitor.topology.known import Pair
from monitor.topology.search.moves import Slots
from monitor.topology.search.scores import MoveScores, score_links, score_rearrangements

MAX_TREE_SWEEPS = 200
"""A sweep over a tree costs one fit, and a large feeder's meters may need many to slide into place."""
MAX_RIVAL_FITS = 40
"""Moves on a mesh that are fitted to see whether they are rivals. It bounds the time: any more are taken to be."""
AKAIKE_CHI2 = 2
"""The least that a junction costs, however many there are: twice what one more parameter gains by chance."""


@dataclass(frozen=True)
class TopologyPrior:
    """The penalty on a shape, in chi-square: minus twice the log of its prior probability."""

    buses: int
    per_line: float
    """Occam's factor: how many error bars fit into the values that a line could have had."""
    closed: frozenset[Pair] = frozenset()
    open: frozenset[Pair] = frozenset()
    """The lines on record in those states."""
    eager: bool = False
    """For a search that closes loops readily and adds no junction, which would only stand in for one."""

    @classmethod
    def of(cls, fit: LineFit) -> "TopologyPrior":
        variance = np.einsum("laa->al", fit.line_covariance).real * max(1, fit.ratio)
        precision = np.median(abs(fit.ohms) ** 2 / variance, axis=1)
        return cls(fit.graph.metered, reals_in(fit.ohms) * float(np.log1p(precision).sum()))

    def of_shape(self, junctions: int, loops: int) -> float:
        """Any number of junctions is as likely as another, so in a grid that has many, one more costs little."""
        if self.eager:
            return DECISIVE_CHI2 * (loops + self.buses * junctions)
        each = np.maximum(self.per_line + self.of_junction(np.arange(junctions)), AKAIKE_CHI2)
        return float(each.sum()) + (self.per_line + 4 * log(self.buses)) * loops + STRONG_CHI2 * (loops > 0)

    def of_junction(self, junctions: Index) -> Real:
        """The chi-square against one more junction, in grids that have these numbers of them."""
        odds = np.maximum(self.buses - junctions, 1) / (junctions + 1)
        return np.asarray(2 * np.log(odds) + STRONG_CHI2 * (junctions == 0))

    def score(self, fit: LineFit, ratio: float) -> float:
        """Lower is better. A lack of fit of `ratio` that no topology removes counts as noise."""
        penalty = fit.negativity_penalty(fit.ohms[0]) + SUGGESTIVE_CHI2 * fit.coupled.sum()
        chi_square, lines = fit.chi_square + float(penalty), _pairs(fit.graph)
        disputed = len(self.closed - lines) + len(self.open & lines)
        # A junction on a loop costs as much as one more loop, so a triangle beats the star that it equals.
        loops = len(fit.graph.loops) + bool(looped_junctions(fit.graph).any())
        return chi_square / max(1, ratio) + self.of_shape(fit.graph.junctions, loops) + OVERWHELMING_CHI2 * disputed

    def best(self, fits: list[LineFit]) -> LineFit:
        """Of several that are as good, the first."""
        ratio = min(fit.ratio for fit in fits)
        scores = np.array([self.score(fit, ratio) for fit in fits])
        return fits[int((scores <= scores.min() + NEGLIGIBLE_CHI2).argmax())]


def search(fit: LineFit, prior: TopologyPrior, *, loops: bool) -> LineFit:
    """A local optimum of the score, with loops closed only if they are allowed."""
    for _ in range(MAX_ITERATIONS if len(fit.graph.loops) or prior.eager else MAX_TREE_SWEEPS):
        slots = Slots(fit.graph)
        scores = score_rearrangements(fit, slots)
        if loops:
            scores += score_links(fit)
        better = _improved(fit, slots, scores, prior)
        if better is None:
            break
        fit = better
    return fit


def certain_lines(fit: LineFit, on_record: frozenset[Pair] = frozenset()) -> Mask:
    """The lines whose removal, and whose every rearrangement, is clearly worse.

    A line between two metered buses claims those two ends. A line at a junction claims only the meters behind it.
    """
    graph, slots = fit.graph, Slots(fit.graph)
    scores = score_rearrangements(fit, slots)
    named = graph.ends.max(axis=1) < graph.metered
    threshold = fit.decisive
    certain = ~is_negative(fit.ohms[0]) & (fit.wald > threshold + 2 * max(fit.problem.values - 2, 0))
    # A junction that the data would not have shown, had it been there, is a rival to the lines that it would rename.
    variance = scores.variance * max(1, fit.ratio) + 1e-300
    unseen = reals_in(fit.ohms) * (np.log(variance + fit.usual_ohm**2) - np.log(variance))
    against = unseen + TopologyPrior(graph.metered, 0).of_junction(np.array([graph.junctions]))
    checks = count()
    for k in np.flatnonzero(scores.change < threshold).tolist():
        move = scores.moves[k]
        if move.line is None:
            rival = scores.change[k] / max(1, fit.ratio) + against[k] < DECISIVE_CHI2
        elif rival := next(checks) >= MAX_RIVAL_FITS or _is_rival(fit, slots, scores, k, threshold):
            certain[move.line] = False
        if rival:
            certain[[line for line in slots.renamed(move) if named[line]]] = False
    if not fit.problem.meters_at_leaves and not fit.within(0, STRONG_SIGMA):
        certain &= named  # what is left may be a loop that junctions stand in for
    # A line that no wire could be makes up for a wrong one beside it.
    certain &= ~np.isin(graph.ends, graph.ends[fit.passivity_violation > threshold]).any(axis=1)
    certain &= ~fit.coupled | joins_phases(fit)
    return np.asarray(certain | _among(fit, on_record))


def joins_phases(fit: LineFit) -> Mask:
    """The lines that the data show several phases to share: by a meter of several behind it, or by their coupling."""
    problem, behind = fit.problem, abs(fit.factors[: fit.graph.metered]) > 0
    shown = (problem.phases.sum(axis=0) > 1) @ behind
    if len(problem.phases) == 1:
        return np.asarray(shown)
    mutual = slice(problem.values - (1 if np.iscomplexobj(fit.ohms) else 2), None)
    ohms = fit.ohms.T[:, mutual, None]
    strength = (ohms.conj() * np.linalg.solve(fit.line_covariance[:, mutual, mutual], ohms)).real.sum(axis=(1, 2))
    return np.asarray(shown | (strength > fit.decisive))


def _is_rival(fit: LineFit, slots: Slots, scores: MoveScores, k: int, threshold: float) -> bool:
    """Whether a move that was scored as nearly as good is so. On a mesh only a new fit can tell."""
    move = scores.moves[k]
    if not len(fit.graph.loops) or move.drops or fit.wald[move.line] < threshold:
        return True
    after = slots.after([move], fit.ohms, scores.ohms[:, [k]])
    if after is None or _pairs(after[0]) == _pairs(fit.graph):  # two sides of a triangle only changed places
        return False
    return fit_lines(fit.problem, *after).chi_square < fit.chi_square + threshold


def _improved(fit: LineFit, slots: Slots, scores: MoveScores, prior: TopologyPrior) -> LineFit | None:
    """The fit after as many of the promising moves as improve it together."""
    ranked = _ranked(fit, slots, scores, prior)
    together = _apart(scores, ranked)
    batches = [together[: len(together) >> halvings] for halvings in range(max(len(together).bit_length() - 1, 0))]
    for batch in batches + [[k] for k in ranked[:MAX_ALTERNATIONS]]:
        if after := slots.after([scores.moves[k] for k in batch], fit.ohms, scores.ohms[:, batch]):
            with suppress(np.linalg.LinAlgError):  # as from a loop whose impedances cancel
                trial = fit_lines(fit.problem, *after)
                if prior.score(trial, fit.ratio) < prior.score(fit, fit.ratio) - NEGLIGIBLE_CHI2:
                    return trial
    return None


def _ranked(fit: LineFit, slots: Slots, scores: MoveScores, prior: TopologyPrior) -> list[int]:
    """The moves that promise a better score, best first."""
    junctions, loops = fit.graph.junctions, len(fit.graph.loops)
    steps = {(move.junctions, move.loops) for move in scores.moves}
    cost = {(j, k): prior.of_shape(junctions + j, loops + k) - prior.of_shape(junctions, loops) for j, k in steps}
    predicted: Real = scores.change / max(1, fit.ratio) + [cost[m.junctions, m.loops] for m in scores.moves]
    recorded = _among(fit, prior.closed)
    for k in np.flatnonzero(predicted < 0) if recorded.any() else ():
        predicted[k] += OVERWHELMING_CHI2 * recorded[slots.renamed(scores.moves[k])].sum()
    return [k for k in np.argsort(predicted).tolist() if predicted[k] < -NEGLIGIBLE_CHI2]


def _pairs(graph: Graph) -> set[Pair]:
    return set(map(frozenset, graph.ends.tolist()))


def _among(fit: LineFit, pairs: frozenset[Pair]) -> Mask:
    return np.array([frozenset(ends) in pairs for ends in fit.graph.ends.tolist()], bool)


def _apart(scores: MoveScores, ranked: list[int]) -> list[int]:
    """Moves that share no node. A new loop is felt everywhere, and its rivals would close it again: one at a time."""
    chosen: list[int] = []
    touched: set[int] = set()
    for k in ranked:
        move = scores.moves[k]
        if move.loops > 0 and chosen:
            break
        if touched.isdisjoint(move.nodes):
            chosen.append(k)
            touched.update(move.nodes)
    return chosen

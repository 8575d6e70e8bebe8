"""Improve a topology by local moves under the likelihood, and say which of its lines are certain."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from math import log

import numpy as np

from monitor.grid.algebra import reals_in
from monitor.grid.arrays import Index, Mask, Real
from monitor.grid.graph import Graph
from monitor.reconstruct.appraisal import COUPLING, Appraisal, appraise_links, appraise_rearrangements
from monitor.reconstruct.equivalent import looped_junctions
from monitor.reconstruct.fit import Fit, fit_lines
from monitor.reconstruct.moves import Slots
from monitor.reconstruct.records import Pair

SWEEPS, MESH_SWEEPS = 200, 15
"""A sweep over a mesh costs many fits, and one that needs more than these few started from nothing useful."""
MOST_REFITS = 40
"""Doubtful moves on a mesh that are fitted to see whether they are rivals; any more are taken to be."""
RETRIES = 4
"""Single moves tried in turn when the best one's promise proves false, as it can on a mesh."""
CERTAIN = 14
"""The chi-square by which every alternative to a certain line is worse: odds of a thousand to one."""
FIRST_EXTRA = 10
"""The chi-square charged for having any junction, or any loop, so that chance does not add a lone one."""
ON_RECORD = 40
"""The chi-square by which the data must speak against a line's recorded state to overrule it."""
LEAST_PRICE = 2
"""Of a junction, however many there are: what it gains by chance."""
HINT = 3
"""Deviations of the lack of fit that are not enough to reject a topology, but enough to look further."""
WORTHWHILE = 0.01


@dataclass(frozen=True)
class Price:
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
    def of(cls, fit: Fit) -> "Price":
        variance = np.einsum("laa->al", fit.line_covariance).real * max(1, fit.ratio)
        sharpness = np.median(abs(fit.ohms) ** 2 / variance, axis=1)
        return cls(fit.graph.metered, reals_in(fit.ohms) * float(np.log1p(sharpness).sum()))

    def of_shape(self, junctions: int, loops: int) -> float:
        """Any number of junctions is as likely as another, so in a grid that has many, one more comes cheap."""
        if self.eager:
            return CERTAIN * (loops + self.buses * junctions)
        each = np.maximum(self.per_line + self.prior(np.arange(junctions)), LEAST_PRICE)
        return float(each.sum()) + (self.per_line + 4 * log(self.buses)) * loops + FIRST_EXTRA * (loops > 0)

    def prior(self, junctions: Index) -> Real:
        """The chi-square against one more junction, in grids that have these numbers of them."""
        return np.asarray(
            2 * np.log(np.maximum(self.buses - junctions, 1) / (junctions + 1)) + FIRST_EXTRA * (junctions == 0)
        )

    def score(self, fit: Fit, ratio: float) -> float:
        """Lower is better. A lack of fit of `ratio` that no topology removes counts as noise."""
        charges = fit.shortfall(fit.ohms[0]).sum() + COUPLING * fit.evidence.coupled(fit.shares).sum()
        misfit, lines = fit.misfit + float(charges), _pairs(fit.graph)
        disputed = len(self.closed - lines) + len(self.open & lines)
        # A junction on a loop costs as much as one more loop, so a triangle beats the star that it equals.
        loops = len(fit.graph.loops) + bool(looped_junctions(fit.graph).any())
        return misfit / max(1, ratio) + self.of_shape(fit.graph.junctions, loops) + ON_RECORD * disputed

    def best(self, fits: list[Fit]) -> Fit:
        ratio = min(fit.ratio for fit in fits)
        return min(fits, key=lambda fit: self.score(fit, ratio))


def search(fit: Fit, price: Price, *, loops: bool) -> Fit:
    """A local optimum of the score, with loops closed only if they are allowed."""
    for _ in range(MESH_SWEEPS if len(fit.graph.loops) or price.eager else SWEEPS):
        slots = Slots(fit.graph)
        appraisal = appraise_rearrangements(fit, slots)
        if loops:
            appraisal += appraise_links(fit)
        better = _improved(fit, slots, appraisal, price)
        if better is None:
            break
        fit = better
    return fit


def certain_lines(fit: Fit, on_record: frozenset[Pair] = frozenset()) -> Mask:
    """The lines whose removal, and whose every rearrangement, is clearly worse.

    A line between two metered buses claims those two ends. A line at a junction claims only the meters behind it.
    """
    graph, slots = fit.graph, Slots(fit.graph)
    appraisal = appraise_rearrangements(fit, slots)
    named = graph.ends.max(axis=1) < graph.metered
    threshold = CERTAIN * max(1, fit.ratio)
    certain = ~fit.negative & (fit.need > threshold + 2 * max(fit.evidence.values - 2, 0))
    # A junction that the data would not have shown, had it been there, is a rival to the lines that it would rename.
    unseen = reals_in(fit.ohms) * np.log1p(fit.usual_ohm**2 / (appraisal.variance * max(1, fit.ratio) + 1e-300))
    against = unseen + Price(graph.metered, 0).prior(np.array([graph.junctions]))
    checks = count()
    for k in np.flatnonzero(appraisal.change < threshold).tolist():
        move = appraisal.moves[k]
        if move.line is None:
            rival = appraisal.change[k] / max(1, fit.ratio) + against[k] < CERTAIN
        elif rival := next(checks) >= MOST_REFITS or _is_rival(fit, slots, appraisal, k, threshold):
            certain[move.line] = False
        if rival:
            certain[[line for line in slots.renamed(move) if named[line]]] = False
    if not fit.evidence.houses and not fit.within(0, HINT):  # what is left may be a loop that junctions stand in for
        certain &= named
    # A line that no wire could be makes up for a wrong one beside it.
    certain &= ~np.isin(graph.ends, graph.ends[fit.generating > threshold]).any(axis=1)
    certain &= ~fit.evidence.coupled(fit.shares) | joins_phases(fit)
    return np.asarray(certain | _among(fit, on_record))


def joins_phases(fit: Fit) -> Mask:
    """The lines that the data show several phases to share: by a meter of several behind it, or by their coupling."""
    evidence, behind = fit.evidence, abs(fit.shares[: fit.graph.metered]) > 0
    shown = (evidence.phases.sum(axis=0) > 1) @ behind
    if len(evidence.phases) == 1:
        return np.asarray(shown)
    mutual = slice(evidence.values - (1 if np.iscomplexobj(fit.ohms) else 2), None)
    ohms = fit.ohms.T[:, mutual, None]
    strength = (ohms.conj() * np.linalg.solve(fit.line_covariance[:, mutual, mutual], ohms)).real.sum(axis=(1, 2))
    return np.asarray(shown | (strength > CERTAIN * max(1, fit.ratio)))


def _is_rival(fit: Fit, slots: Slots, appraisal: Appraisal, k: int, threshold: float) -> bool:
    """Whether a move that was appraised as nearly as good is so. On a mesh only a new fit can tell."""
    move = appraisal.moves[k]
    if not len(fit.graph.loops) or move.drops or fit.need[move.line] < threshold:
        return True
    after = slots.after([move], fit.ohms, appraisal.ohms[:, [k]])
    if after is None or _pairs(after[0]) == _pairs(fit.graph):  # two sides of a triangle only changed places
        return False
    return fit_lines(fit.evidence, *after).misfit < fit.misfit + threshold


def _improved(fit: Fit, slots: Slots, appraisal: Appraisal, price: Price) -> Fit | None:
    """The fit after as many of the promising moves as keep their promise together."""
    ranked = _ranked(fit, slots, appraisal, price)
    together = _apart(appraisal, ranked)
    batches = [together[: len(together) >> halvings] for halvings in range(max(len(together).bit_length() - 1, 0))]
    for batch in batches + [[k] for k in ranked[:RETRIES]]:
        if after := slots.after([appraisal.moves[k] for k in batch], fit.ohms, appraisal.ohms[:, batch]):
            with suppress(np.linalg.LinAlgError):  # as from a loop whose impedances cancel
                trial = fit_lines(fit.evidence, *after)
                if price.score(trial, fit.ratio) < price.score(fit, fit.ratio) - WORTHWHILE:
                    return trial
    return None


def _ranked(fit: Fit, slots: Slots, appraisal: Appraisal, price: Price) -> list[int]:
    """The moves that promise a better score, best first."""
    junctions, loops = fit.graph.junctions, len(fit.graph.loops)
    steps = {(move.junctions, move.loops) for move in appraisal.moves}
    cost = {(j, k): price.of_shape(junctions + j, loops + k) - price.of_shape(junctions, loops) for j, k in steps}
    promise: Real = appraisal.change / max(1, fit.ratio) + [cost[m.junctions, m.loops] for m in appraisal.moves]
    recorded = _among(fit, price.closed)
    for k in np.flatnonzero(promise < 0) if recorded.any() else ():
        promise[k] += ON_RECORD * recorded[slots.renamed(appraisal.moves[k])].sum()
    return [k for k in np.argsort(promise).tolist() if promise[k] < -WORTHWHILE]


def _pairs(graph: Graph) -> set[Pair]:
    return set(map(frozenset, graph.ends.tolist()))


def _among(fit: Fit, pairs: frozenset[Pair]) -> Mask:
    return np.array([frozenset(ends) in pairs for ends in fit.graph.ends.tolist()], bool)


def _apart(appraisal: Appraisal, ranked: list[int]) -> list[int]:
    """Moves that share no node. A new loop is felt everywhere, and its rivals would close it again: one at a time."""
    chosen: list[int] = []
    touched: set[int] = set()
    for k in ranked:
        move = appraisal.moves[k]
        if move.loops > 0 and chosen:
            break
        if touched.isdisjoint(move.nodes):
            chosen.append(k)
            touched.update(move.nodes)
    return chosen

"""Propose, fit and search: several first guesses at the topology, and one likelihood to judge and refine them."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from monitor.grid.arrays import Array
from monitor.grid.graph import Graph
from monitor.reconstruct.equivalent import looped_junctions
from monitor.reconstruct.fit import Fit, fit_lines
from monitor.reconstruct.judge import Candidate, Judge
from monitor.reconstruct.proposals import SharedPaths, joined_tree, pruned_mesh, spanning_tree
from monitor.reconstruct.records import Records
from monitor.reconstruct.search import HINT, Price, certain_lines, search

ALTERNATIONS = 3
"""Turns of calibrating the instruments and searching again. The second rarely changes anything."""
HOPELESS = 1.5
"""A mesh has lines to spare, so one that leaves this many times the best misfit so far is not searched."""
OTHER_COUPLINGS = (0.5, 2, 0.25, 4)
"""Factors on the estimated coupling between phases, for more trees to start from while none explains the data."""

Proposal = tuple[Graph, Array]
"""A topology, and the ohms from which a fit of its loops starts."""


def learn(judge: Judge, records: Records, given: Iterator[Proposal]) -> Candidate | None:
    """The best topology that the `given` proposals, and then the regression's, lead to; None if there are none."""
    found: dict[Fit, Candidate] = {}
    best = None
    for start, price in _starts(judge, records, given, found):
        candidate = _refined(judge, start, price, records)
        found[candidate.fit] = candidate
        best = found[price.best(list(found))]
        if best.fit.within(0, HINT) and best.certain.all() and not looped_junctions(best.fit.graph).any():
            break
    return best


def _starts(
    judge: Judge, records: Records, given: Iterator[Proposal], so_far: Collection[Fit]
) -> Iterator[tuple[Fit, Price]]:
    evidence = judge.evidence()

    def priced(fit: Fit) -> Price:
        return replace(Price.of(fit), closed=records.pairs("closed"), open=records.pairs("open"))

    for proposal in given:
        yield (fit := fit_lines(evidence, *proposal)), priced(fit)
    if not judge.regression:
        return
    paths = SharedPaths.of(judge.regression)
    spanning = spanning_tree(paths, records.pairs("closed"), records.pairs("open"))
    price = priced(fit_lines(evidence, spanning))
    if not evidence.houses:  # they sit at the leaves, where this tree is far from the truth
        yield search(fit_lines(evidence, spanning), price, loops=False), price
    yield search(fit_lines(evidence, joined_tree(paths)), price, loops=False), price
    for coupling in OTHER_COUPLINGS if judge.layout.three_phase else ():
        if not any(fit.within(0) for fit in so_far):
            tree = joined_tree(SharedPaths.of(judge.regression, coupling))
            yield search(fit_lines(evidence, tree), price, loops=False), price
    if judge.layout.may_mesh and (mesh := pruned_mesh(paths)):
        start = fit_lines(evidence, *mesh)
        if start.misfit < HOPELESS * min(fit.misfit for fit in so_far):  # inverting Z fails outright in much noise
            yield search(start, price, loops=False), price
    if judge.layout.may_mesh and not any(fit.within(0, 1) for fit in so_far):
        yield search(fit_lines(evidence, spanning), replace(price, eager=True), loops=True), price


def _refined(judge: Judge, start: Fit, price: Price, records: Records) -> Candidate:
    fit, circuit = judge.calibrated(start, records.ohms_of(start.graph))
    for _ in range(ALTERNATIONS):
        better = search(fit, price, loops=judge.layout.may_mesh)
        if better is fit:
            break
        del fit, circuit  # at 500 meters they hold 300 MB
        fit, circuit = judge.calibrated(better, records.ohms_of(better.graph))
    return Candidate(fit, circuit, certain_lines(fit, price.closed))

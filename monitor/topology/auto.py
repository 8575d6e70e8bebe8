"""Propose, fit and search: several methods propose a topology, and one likelihood judges and refines them all."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from monitor.core.arrays import Array
from monitor.core.model import Proposer
from monitor.core.thresholds import MAX_ALTERNATIONS, POOR_FIT_RATIO, STRONG_SIGMA
from monitor.estimation.parameters.wls import LineFit, fit_lines
from monitor.estimation.regression import Regression
from monitor.network.graph import Graph
from monitor.network.kron import looped_junctions
from monitor.topology.initial import SharedPaths, joined_tree, pruned_mesh, spanning_tree
from monitor.topology.known import KnownLines
from monitor.topology.search.local import TopologyPrior, certain_lines, search
from monitor.topology.weighted_data import Candidate, WeightedData

COUPLING_FACTORS = (0.5, 2, 0.25, 4)
"""On the estimated coupling between phases, which differs from cable to cable: for more trees while none fits."""


class Proposal(NamedTuple):
    proposer: Proposer | None
    graph: Graph
    ohms: Array | None = None
    """From which a fit of its loops starts."""


def learn(data: WeightedData, known: KnownLines, given: Iterable[Proposal], published: Iterator[Proposal]) -> Candidate:
    """The best topology that the proposals lead to. They are tried in turn, until one leaves nothing in doubt.

    The `given` ones come first, and there must be one if there is no regression. A `published` method is only run when
    its turn comes.
    """
    found: dict[LineFit, Candidate] = {}
    for proposer, start, prior in _starts(data, known, given, published, found):
        candidate = _refined(data, start, prior, known, proposer)
        found[candidate.fit] = candidate
        best = found[prior.best(list(found))]
        if best.fit.within(0, STRONG_SIGMA) and best.certain.all() and not looped_junctions(best.fit.graph).any():
            break
    return best


def _starts(
    data: WeightedData,
    known: KnownLines,
    given: Iterable[Proposal],
    published: Iterator[Proposal],
    so_far: Collection[LineFit],
) -> Iterator[tuple[Proposer | None, LineFit, TopologyPrior]]:
    problem, metering = data.problem, data.metering

    def prior_of(fit: LineFit) -> TopologyPrior:
        return replace(TopologyPrior.of(fit), closed=known.pairs("closed"), open=known.pairs("open"))

    for proposer, graph, ohms in given:
        yield proposer, (fit := fit_lines(problem, graph, ohms)), prior_of(fit)
    if not data.regression:
        return
    paths = SharedPaths.of(data.regression)
    spanning = spanning_tree(paths, known.pairs("closed"), known.pairs("open"))
    prior = prior_of(fit_lines(problem, spanning))

    for proposer, graph, _ in _trees(data.regression, paths, spanning, so_far):
        yield proposer, search(fit_lines(problem, graph), prior, loops=False), prior
    for proposer, graph, ohms in chain(published, _meshes(paths) if metering.may_mesh else ()):
        start = fit_lines(problem, graph, ohms)  # these fail outright in much noise, and are then not worth a search
        if start.chi_square < POOR_FIT_RATIO * min(fit.chi_square for fit in so_far):
            yield proposer, search(start, prior, loops=False), prior
    if metering.may_mesh and not any(fit.within(0, 1) for fit in so_far):
        yield "spanning-tree", search(fit_lines(problem, spanning), replace(prior, eager=True), loops=True), prior


def _trees(
    regression: Regression, paths: SharedPaths, spanning: Graph, fits: Collection[LineFit]
) -> Iterator[Proposal]:
    if regression.metering.may_mesh:  # else the meters are at the leaves, and this tree is far from the truth
        yield Proposal("spanning-tree", spanning)
    yield Proposal("neighbour-joining", joined_tree(paths))
    for coupling in COUPLING_FACTORS if regression.metering.three_phase else ():
        if not any(fit.within(0) for fit in fits):
            yield Proposal("neighbour-joining", joined_tree(SharedPaths.of(regression, coupling)))


def _meshes(paths: SharedPaths) -> Iterator[Proposal]:
    if mesh := pruned_mesh(paths):
        yield Proposal("inverse-impedance", *mesh)


def _refined(
    data: WeightedData, start: LineFit, prior: TopologyPrior, known: KnownLines, proposer: Proposer | None
) -> Candidate:
    fit, network = data.calibrated(start, known.ohms_of(start.graph))
    for _ in range(MAX_ALTERNATIONS):
        better = search(fit, prior, loops=data.metering.may_mesh)
        if better is fit:
            break
        del fit, network  # at 500 meters they hold 300 MB
        fit, network = data.calibrated(better, known.ohms_of(better.graph))
    return Candidate(fit, network, certain_lines(fit, prior.closed), proposer)

"""The same search for a reconstruction from moments, whose rows are synchronous and whose noise is known."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from monitor.estimation.meters.slopes import Slopes, imbalances
from monitor.estimation.parameters.wls import fit_lines
from monitor.topology.auto import Proposal
from monitor.topology.radial.estimate import Approximation, RadialEstimate
from monitor.topology.radial.problem import Problem
from monitor.topology.radial.search import Start, best_tree
from monitor.topology.radial.start import first_trees
from monitor.topology.radial.tree import Tree
from monitor.topology.weighted_data import Candidate, WeightedData


def learn_radial(data: WeightedData, given: list[Proposal], published: Iterator[Proposal]) -> Candidate:
    """As `auto.learn`, for smart meters. A `published` method is only run if no other start leads to a good fit."""
    metering, meters = data.metering, data.metering.meters
    level = (np.arange(metering.width) < meters)[:, None] / meters
    nuisance = np.c_[level, imbalances(metering)] if data.has_unmetered_load else level
    none = np.zeros(metering.width)
    slopes = Slopes.of(metering, data.rows.T @ data.rows, data.count, nuisance, none[:meters], none[meters:])
    problem = replace(Problem.of(slopes), whitening=data.whitened)
    found = best_tree(problem, chain(_starts(given), islice(first_trees(slopes), 1 if given else None)))
    if not found.fit.explains:
        found = best_tree(problem, chain([(found.proposer, found.fit.tree)], _starts(published)))
    approximation = Approximation(data.problem.approximation, 0)
    estimate = RadialEstimate.of(found, np.zeros(meters, bool), approximation)
    graph, lines = estimate.graph
    fit, network = data.calibrated(fit_lines(data.problem, graph))
    return Candidate(fit, network, estimate.certain[lines], found.proposer)


def _starts(proposals: Iterable[Proposal]) -> Iterator[Start]:
    return ((proposer, Tree.of(graph)) for proposer, graph, _ in proposals)

"""The tree that smart meters' readings show, and which of their frequencies and load patterns to find it from."""

from dataclasses import replace
from itertools import chain, islice

import numpy as np

from monitor.core.model import Model
from monitor.core.thresholds import NOISE_TOLERANCE_FRACTION
from monitor.measurement.model import MeasurementModel
from monitor.topology.radial.data import Choice, MeterData, Previous
from monitor.topology.radial.estimate import RadialEstimate
from monitor.topology.radial.fit import TreeFit
from monitor.topology.radial.problem import Problem
from monitor.topology.radial.search import Found, best_tree, settled
from monitor.topology.radial.start import first_trees
from monitor.topology.radial.tree import Tree


def learn_tree(data: MeterData, model: Model, previous: Previous | None) -> tuple[Found, Choice]:
    """Find a tree, choose with it the rows that say most, and search on those."""
    choice = data.first_choice
    if previous:
        halvings = max(min(previous.choice.halvings, data.most_halvings), data.least_halvings)
        choice = Choice(halvings, min(previous.choice.factors, choice.factors))
    slopes = data.slopes(choice)
    starts = first_trees(slopes)
    if previous:
        starts = chain([(model.proposer, carried(previous.estimate, data.metering))], islice(starts, 1))
    found = best_tree(Problem.of(slopes), starts)
    fit, choice = _chosen(data, found.fit, choice)
    return replace(found, fit=settled(fit)), choice


def carried(estimate: RadialEstimate, metering: MeasurementModel) -> Tree:
    """Its tree on another set of buses. Those that it lacks hang on the root."""
    place = {bus: k for k, bus in enumerate(estimate.metering.buses)}
    rows = [place.get(bus, -1) if bus != metering.root_name else -1 for bus in metering.buses]
    return Tree.of_branches(np.pad(estimate.tree.behind, ((0, 1), (0, 0)))[rows], metering.root)


def _chosen(data: MeterData, fit: TreeFit, choice: Choice) -> tuple[TreeFit, Choice]:
    """The neighbouring choice, again and again, while it gives smaller error bars."""
    limits, tried = Choice(data.most_halvings, data.first_choice.factors), {choice}
    for place, step in ((1, -1), (1, 1), (0, -1), (0, 1)):
        while (data.least_halvings, 0)[place] <= choice[place] + step <= limits[place]:
            if (other := Choice(*(value + step * (k == place) for k, value in enumerate(choice)))) in tried:
                break
            tried.add(other)
            trial = fit.on(Problem.of(data.slopes(other)))
            if _log_error(trial, fit) > _log_error(fit, trial):
                break
            fit, choice = trial, other
    return fit, choice


def _log_error(fit: TreeFit, other: TreeFit) -> float:
    """Of the lines that both fits have. A lack of fit counts thrice, since more rows would not average it away."""
    shared = set(other.tree.keys)
    errors = fit.r_std[[key in shared for key in fit.tree.keys]]
    return float(2 * np.log(errors).mean() + 2 * np.log(max(fit.ratio, 1 + NOISE_TOLERANCE_FRACTION / 5)))

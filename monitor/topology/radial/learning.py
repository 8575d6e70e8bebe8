"""The tree that smart meters' readings show, and which of their frequencies and load patterns to find it from."""

from dataclasses import replace
from itertools import chain, islice

import numpy as np

from monitor.core.model import Model
from monitor.core.thresholds import NOISE_TOLERANCE_FRACTION
from monitor.estimation.meters.slopes import Slopes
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
    found, choice = _chosen(data, _first_found(data.slopes(choice), model, previous), choice)
    return replace(found, fit=settled(found.fit)), choice


def _first_found(slopes: Slopes, model: Model, previous: Previous | None) -> Found:
    starts = first_trees(slopes)
    if previous:
        starts = chain([(model.proposer, carried(previous.estimate, slopes.metering))], islice(starts, 1))
    return best_tree(Problem.of(slopes), starts)


def carried(estimate: RadialEstimate, metering: MeasurementModel) -> Tree:
    """Its tree on another set of buses. Those that it lacks hang on the root."""
    place = {bus: k for k, bus in enumerate(estimate.metering.buses)}
    rows = [place.get(bus, -1) if bus != metering.root_name else -1 for bus in metering.buses]
    return Tree.of_branches(np.pad(estimate.tree.behind, ((0, 1), (0, 0)))[rows], metering.root)


def _chosen(data: MeterData, found: Found, choice: Choice) -> tuple[Found, Choice]:
    """The neighbouring choice, again and again, while it gives smaller error bars."""
    limits, tried = Choice(data.most_halvings, data.first_choice.factors), {choice}
    for place, step in ((1, -1), (1, 1), (0, -1), (0, 1)):
        while (data.least_halvings, 0)[place] <= choice[place] + step <= limits[place]:
            if (other := Choice(*(value + step * (k == place) for k, value in enumerate(choice)))) in tried:
                break
            tried.add(other)
            if (better := _if_better(found, data.slopes(other))) is None:
                break
            found, choice = better, other
    return found, choice


def _if_better(found: Found, slopes: Slopes) -> Found | None:
    trial = found.fit.on(Problem.of(slopes))
    return None if _log_error(trial, found.fit) > _log_error(found.fit, trial) else replace(found, fit=trial)


def _log_error(fit: TreeFit, other: TreeFit) -> float:
    """Of the lines that both fits have. A lack of fit counts thrice, since more rows would not average it away."""
    shared = set(other.tree.keys)
    errors = fit.r_std[[key in shared for key in fit.tree.keys]]
    return float(2 * np.log(errors).mean() + 2 * np.log(max(fit.ratio, 1 + NOISE_TOLERANCE_FRACTION / 5)))

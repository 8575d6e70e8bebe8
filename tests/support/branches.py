"""Compare trees whose junctions have no common names: a branch is known by the meters behind it."""

from collections import defaultdict

import numpy as np

import simulators
from simulators import Homes, Scenario, SmartMeters

DAY = 96


def metered(feeder, days, *, script=None, seed=0, **devices):
    """Homes whose smart meters report each quarter of an hour."""
    meters, count = SmartMeters(**devices), int(days * DAY)
    return Scenario(
        feeder, snapshots=count, period_s=900, loads=Homes(), devices=meters, script=script or {}, seed=seed
    )


def meters_of(model):
    return {bus.id for bus in model.buses if not bus.hidden}


def branches(model):
    """A radial model's lines, by the meters behind each."""
    assert len(model.lines) == len(model.buses) - 1
    behind = defaultdict(frozenset, {bus: frozenset([bus]) for bus in meters_of(model)})
    for line in reversed(model.lines):
        behind[line.from_bus] |= behind[line.to_bus]
    return {behind[line.to_bus]: line for line in model.lines}


def true_branches(feeder, model):
    return simulators.branches(feeder, meters_of(model))


def certain_but_wrong(model, feeder):
    truth = true_branches(feeder, model)
    return [line for meters, line in branches(model).items() if line.certain and meters not in truth]


def share_found(model, feeder):
    truth = true_branches(feeder, model)
    return len(truth.keys() & branches(model).keys()) / len(truth)


def resistance_errors(model, feeder):
    """Of the branches that were found, in stated deviations."""
    truth = true_branches(feeder, model)
    found = [(line, truth[meters]) for meters, line in branches(model).items() if meters in truth and line.r_std_ohm]
    return np.array([(line.r_ohm - branch.ohms.real) / line.r_std_ohm for line, branch in found])


def told(model, words):
    """The warnings that hold these words."""
    return [warning for warning in model.warnings if words in warning]

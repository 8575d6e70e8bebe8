"""Each meter's phase in an area, from the voltages as they are on the transformers' primary side.

A unit is a set of meters that are on one phase. Units are clustered into three by k-means on their correlation. The
three units of a street's transformer are found from its own meters, and get their letters together.
"""

from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import DECISIVE_CHI2, DECISIVE_SIGMA, MAX_ITERATIONS, OVERWHELMING_CHI2, SUGGESTIVE_CHI2
from monitor.estimation.area.links import STEPS_PER_DOF, Local
from monitor.estimation.area.steps import Steps, standardised
from monitor.estimation.area.supply import principal_components, supply_weights, with_neighbouring_rows
from monitor.topology.area.prior import Prior
from monitor.topology.area.transformers import MAX_SERVICE_METERS, Transformers
from monitor.topology.phases import by_angle, grouped, lettered

LEADING_PATTERNS = 4
"""Two of them are the phases. The others may be the sun, or the distance along the trunk."""
MIN_AGREEMENT = 0.6
"""With the recorded phases. Clusters that have less are something else, as in an area that is all on one phase."""
MIN_PHASE_TRANSFORMERS = 3
"""On each phase. With fewer, the clusters may be those of the transformers' own loads."""
ORDERS = np.array([*permutations(range(3))])


class Phases(NamedTuple):
    phase: Index
    evidence: Real
    """For each meter; the evidence is a chi-square."""
    unlike_the_records: bool = False


def first_guess(steps: Steps, prior: Prior) -> Index:
    """Of each meter's phase, from its voltage alone."""
    volts = steps.less(with_neighbouring_rows(steps.mean(supply_weights(steps))))
    return _clustered(standardised(volts, steps.read), prior.phase)


def phases_of(local: Local, primary: Array, group: Index, found: Transformers, prior: Prior) -> Phases:
    """`primary` (meters, steps) has each voltage without the supply's, and without its own transformer's drops."""
    read, size = local.steps.read, len(group)
    streets = [np.flatnonzero(found.transformer == k) for k in np.unique(found.transformer[found.coupled])]
    unit, margin = np.where(prior.labelled, size + np.arange(size), group), np.full(size, np.inf)
    for meters in streets:
        clusters, margin[meters] = _within_a_street(local, meters, group[meters], prior)
        unit[meters] = 2 * size + 3 * meters[0] + clusters
    unit = np.unique(unit, return_inverse=True)[1]
    scaled = standardised(primary, read)
    members = sparse.csr_array((np.ones(size, "f"), (unit, np.arange(size))))
    heard = members @ read
    signals = standardised(members @ scaled / np.maximum(heard, 1), heard > 0)
    hints = np.array([members @ (prior.phase == letter) for letter in range(3)]).T
    classes = _clustered(signals, np.where(hints.any(axis=1), hints.argmax(axis=1), -1))
    classes = lettered(classes[unit], prior.phase)[np.unique(unit, return_index=True)[1]]
    owner = np.zeros(len(signals), np.intp)
    owner[unit] = found.transformer
    scores = _scores(signals, heard > 0, owner, signals, classes, owner)[unit]
    own = _scores(scaled, read, found.transformer, signals, classes, owner)
    # A meter between two phases of a three-phase transformer links the groups of both.
    scores = np.where(
        ((own.argmax(axis=1) != scores.argmax(axis=1)) & (_margin(own) > OVERWHELMING_CHI2))[:, None], own, scores
    )
    phase, evidence = scores.argmax(axis=1), _margin(scores)
    recorded, alone = prior.trusted & ~found.coupled, ~found.coupled
    against = (scores.max(axis=1) - scores[np.arange(size), prior.phase]) ** 2 / 3
    unlike = bool(
        recorded.any()
        and np.mean((phase == prior.phase)[recorded]) < MIN_AGREEMENT < np.mean(evidence[alone] > DECISIVE_CHI2)
    )
    few = min(len(np.unique(owner[classes == one])) for one in range(3)) < MIN_PHASE_TRANSFORMERS
    unsure = unlike | (few & (np.bincount(found.transformer)[found.transformer] <= MAX_SERVICE_METERS))
    stands = recorded & (phase != prior.phase) & ((against < DECISIVE_CHI2) | prior.labelled | unsure)
    phase, evidence = np.where(stands, prior.phase, phase), np.where(stands | unsure, 0, evidence)
    for meters in streets:
        clusters = np.unique(unit[meters], return_inverse=True)[1]
        letters, lead = _letters(
            clusters, scores[meters], np.where(prior.trusted, prior.phase, -1)[meters], prior.phase[meters]
        )
        phase[meters], evidence[meters] = letters, np.minimum(margin[meters], lead if len(found.names) > 1 else np.inf)
    stands = found.coupled & prior.trusted & (phase != prior.phase) & ((evidence < DECISIVE_CHI2) | prior.labelled)
    return Phases(np.where(stands, prior.phase, phase), evidence * ~stands, unlike)


def _within_a_street(local: Local, meters: Index, group: Index, prior: Prior) -> tuple[Index, Real]:
    """Three clusters of a transformer's meters, and for each meter the chi-square by which it prefers its own."""
    scaled, read = local.scaled[meters], local.steps.read[meters].astype("f")
    affinity = (scaled @ scaled.T / np.sqrt(STEPS_PER_DOF * np.maximum(read @ read.T, 1))).astype(float)
    affinity += DECISIVE_SIGMA * (group[:, None] == group)  # Two feeders' meters are linked, though hardly alike.
    np.fill_diagonal(affinity, 0)
    clusters = grouped(affinity, np.where(prior.labelled, prior.phase, -1)[meters], prior.phase[meters])
    nearest = np.array([affinity[:, clusters == k].max(axis=1, initial=0) for k in range(3)]).T
    own = nearest[np.arange(len(meters)), clusters]
    return clusters, (own - np.where(np.arange(3) == clusters[:, None], 0, nearest).max(axis=1)).clip(0) ** 2 / 2


def _letters(clusters: Index, scores: Real, recorded: Index, hints: Index) -> tuple[Index, float]:
    """For a street's meters, by the primary side and by the records; and the chi-square against the next best order."""
    by_cluster = np.array(
        [scores[clusters == k].mean(axis=0) if (clusters == k).any() else np.zeros(3) for k in range(3)]
    )
    orders = np.unique(ORDERS[:, : clusters.max() + 1], axis=0)
    sums = by_cluster[np.arange(orders.shape[1]), orders].sum(axis=1)
    costs = (sums.max() - sums) ** 2 / 6 - SUGGESTIVE_CHI2 * (orders[:, clusters] == recorded).sum(axis=1)
    costs -= (orders[:, clusters] == hints).mean(axis=1) * SUGGESTIVE_CHI2
    best, second = np.argsort(costs)[:2]
    return orders[best][clusters], float(costs[second] - costs[best])


def _clustered(signals: Array, hints: Index) -> Index:
    """The best of several starts: from the hints, and from each plane of two leading patterns."""
    patterns = principal_components(signals, LEADING_PATTERNS)[0]
    starts = [by_angle(patterns[:, pair]) for pair in map(list, combinations(range(patterns.shape[1]), 2))]
    if (hints >= 0).any() or not starts:
        starts.append(np.where(hints >= 0, hints, starts[0] if starts else 0))
    return max((_k_means(signals, start) for start in starts), key=lambda found: found[1])[0]


def _k_means(signals: Array, classes: Index) -> tuple[Index, float]:
    """Also gives the sum of squares that the classes' means account for."""
    own = sum_squares(signals, axis=1)
    for _ in range(MAX_ITERATIONS):
        members = np.eye(3, dtype="f")[classes]
        sums = members.T @ signals
        products = signals @ sums.T
        sizes = sum_squares(sums, axis=1) - members * (2 * products - own[:, None])
        before, classes = classes, ((products - members * own[:, None]) / np.sqrt(sizes.clip(1e-9))).argmax(axis=1)
        if (classes == before).all():
            break
    return classes, float((sum_squares(sums, axis=1) / np.maximum(members.sum(axis=0), 1)).sum())


def _scores(signals: Array, read: Mask, owners: Index, units: Array, classes: Index, unit_owners: Index) -> Real:
    """Shape (signals, 3): in deviations, each one's correlation with each phase's units on other transformers."""
    scores = np.zeros((len(signals), 3))
    for phase in range(3):
        chosen = np.flatnonzero(classes == phase)
        by_owner = sparse.csr_array(
            (np.ones(len(chosen), "f"), (unit_owners[chosen], chosen)), (owners.max() + 1, len(units))
        )
        others = (units[chosen].sum(axis=0) - by_owner @ units)[owners] * read
        products = signals * others
        scores[:, phase] = products.sum(axis=1) / np.sqrt(STEPS_PER_DOF * sum_squares(others, axis=1) + 1e-3)
    return scores


def _margin(scores: Real) -> Real:
    """The chi-square of the best phase against the next. A meter between two phases follows both, and has none."""
    _, second, first = np.sort(scores, axis=1).T
    return np.asarray((first - second - second.clip(0)).clip(0) ** 2 / 3)

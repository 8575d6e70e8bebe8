"""Each meter's transformer, from the links between meters and from the records.

A group is a set of meters that are linked, and so on one phase of one transformer. Groups are then joined into
transformers: by a three-phase meter, by the coupling of their phases in a cable, and by the records.
"""

from collections import Counter
from itertools import count
from math import log
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from monitor.core.arrays import Index, Mask, Real
from monitor.core.thresholds import DECISIVE_CHI2, DECISIVE_SIGMA, STRONG_CHI2, SUGGESTIVE_SIGMA
from monitor.estimation.area.links import STEPS_PER_DOF, Links, Local
from monitor.estimation.area.steps import standardised
from monitor.topology.area.prior import Prior

MIN_STREET_METERS = 4
"""A group of this many may be one phase of a street, whose other phases move against it through their neutral."""
COUPLING_CORRELATION = -0.1
"""Of two such groups' voltages. A neutral as thick as a phase's conductor gives about −0.35."""
MAX_SERVICE_METERS = 12
"""A transformer with more may have several feeders, whose meters share too little of it to show."""


class Groups(NamedTuple):
    """Each array has an entry for each meter."""

    group: Index
    evidence: Real
    """The chi-square for its being in that group, or for its being alone."""
    neighbour: Index
    correlation: Real
    """The meter of its group that it is most like, or −1, and the correlation of their voltages."""
    apart: Real
    """By how many deviations it shares less with any meter outside its group than a transformer gives."""

    @classmethod
    def of(cls, links: Links, prior: Prior) -> "Groups":
        """A link that the records have needs little evidence, and one that contradicts them needs the most."""
        size, chance = len(links.others), 2 * log(links.others.size)
        own, theirs = prior.transformer[:, None], prior.transformer[links.others]
        recorded = (own >= 0) & (theirs >= 0)
        needed = np.sqrt(chance + STRONG_CHI2 * (1 + recorded))
        same_phase = ~(prior.labelled[:, None] & prior.labelled[links.others]) | (
            prior.phase[:, None] == prior.phase[links.others]
        )
        linked = (links.shared > np.where(recorded & (own == theirs), DECISIVE_SIGMA, needed)) & same_phase
        group = components(size, np.nonzero(linked)[0], links.others[linked])
        # A home next to a street's transformer shares little with the rest, but nothing with any other.
        meters, best, sizes = np.arange(size), links.shared.argmax(axis=1), np.bincount(group)
        nearest, shared = links.others[meters, best], links.shared[meters, best]
        joins = (sizes[group] == 1) & (sizes[group[nearest]] >= MAX_SERVICE_METERS / 2) & (shared > SUGGESTIVE_SIGMA)
        group = np.unique(np.where(joins, group[nearest], group), return_inverse=True)[1]
        inside = (group[links.others] == group[:, None]) & np.isfinite(links.shared)
        strongest = np.where(inside, links.shared, 0).max(axis=1)
        np.maximum.at(strongest, links.others[inside], links.shared[inside])
        apart = np.where(inside, np.inf, links.apart).min(axis=1)
        alone, best = np.bincount(group)[group] == 1, np.where(inside, links.correlation, -1).argmax(axis=1)
        evidence = np.where(alone, apart.clip(0, 100) ** 2, strongest**2 - chance).clip(0)
        nearest, correlation = links.others[meters, best], links.correlation[meters, best]
        return cls(group, evidence, np.where(inside.any(axis=1), nearest, -1), correlation, apart)


class Transformers(NamedTuple):
    transformer: Index
    """For each meter, its place in `names`."""
    names: tuple[str, ...]
    evidence: Real
    coupled: Mask
    """For each meter: the chi-square for that, and whether its transformer's phases are seen to share a neutral."""


def components(size: int, ones: Index, others: Index) -> Index:
    graph = sparse.coo_array((np.ones(len(ones), bool), (ones, others)), shape=(size, size))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1], np.intp)


def couplings(local: Local, group: Index, supply: Real) -> tuple[Index, Index, Mask]:
    """The pairs of groups that are each among the other's two most opposed, and whether that is beyond doubt.

    Taking out a mean voltage makes the groups that weigh in it move against each other too.
    """
    large = np.flatnonzero(np.bincount(group) >= MIN_STREET_METERS)
    members = sparse.csr_array(group == large[:, None], dtype="f")
    read = members @ local.steps.read > 0
    means = standardised(members @ local.scaled / np.maximum(members @ local.steps.read, 1), read)
    counts = read.astype("f") @ read.T.astype("f")
    correlation, std = means @ means.T / np.maximum(counts, 1), np.sqrt(STEPS_PER_DOF / np.maximum(counts, 1))
    needed = np.sqrt(4 * log(len(large) + 1) + DECISIVE_CHI2) * std
    opposed = (correlation.argsort(axis=1).argsort(axis=1) < 2) & (correlation < COUPLING_CORRELATION - needed)
    one, other = np.nonzero(opposed & opposed.T)
    weights = members @ supply
    by_the_mean = np.maximum(weights[one], weights[other])
    return large[one], large[other], correlation[one, other] < COUPLING_CORRELATION - by_the_mean - needed[one, other]


def transformers_of(groups: Groups, coupled: tuple[Index, Index, Mask], prior: Prior) -> Transformers:
    """Groups that are on record go by their meters' votes, and the others by their coupling."""
    group, (one, other, sure) = groups.group, coupled
    size = int(group.max()) + 1
    first = np.unique(prior.bus, return_index=True)[1][np.unique(prior.bus, return_inverse=True)[1]]
    joined = components(size, group, group[first])[group]
    label, margin = _voted(joined, groups, prior)
    evidence = np.minimum(groups.evidence, margin)
    label_of_group = np.full(size, -1)
    label_of_group[group] = label
    agree = (label_of_group[one] == label_of_group[other]) | (
        np.minimum(label_of_group[one], label_of_group[other]) < 0
    )
    street = components(size, np.r_[one[agree], group], np.r_[other[agree], group[first]])[group]
    of_street = np.full(size, -1)
    np.maximum.at(of_street, street, label)
    doubtful = np.isin(street, street[np.isin(group, one[agree & ~sure])]) & (label < 0)
    label = np.where(label >= 0, label, np.where(of_street[street] >= 0, of_street[street], len(prior.names) + street))
    used, first_meter, transformer = np.unique(label, return_index=True, return_inverse=True)
    fresh = (name for k in count(1) if (name := f"transformer-{k}") not in prior.taken)
    names = {
        k: prior.names[k] if k < len(prior.names) else next(fresh)
        for k in used[np.argsort(prior.bus[first_meter])].tolist()
    }
    is_coupled = np.isin(transformer, transformer[np.isin(group, one[agree])])
    return Transformers(transformer, tuple(names[k] for k in used.tolist()), evidence * ~doubtful, is_coupled)


def _voted(joined: Index, groups: Groups, prior: Prior) -> tuple[Index, Real]:
    """Each meter's recorded transformer as its group's majority has it, or −1; and a bound on the evidence for that.

    A name goes to the group that has most of its meters. Another group keeps it too, unless that cannot be.
    """
    on_record = prior.transformer >= 0
    votes = Counter(zip(joined[on_record].tolist(), prior.transformer[on_record].tolist(), strict=True))
    ranked, holder, won = sorted(votes, key=lambda pair: (-votes[pair], pair)), dict[int, int](), dict[int, int]()
    most = {part: votes[part, name] for part, name in reversed(ranked)}
    totals = np.bincount(prior.transformer[on_record], minlength=len(prior.names))
    for part, name in sorted(ranked, key=lambda pair: (-votes[pair], totals[pair[1]])):
        if part not in won and name not in holder and votes[part, name] == most[part]:
            won[part], holder[name] = name, part
    members = np.split(order := np.argsort(joined, kind="stable"), np.flatnonzero(np.diff(joined[order])) + 1)
    by_part, tied = {int(joined[one[0]]): one for one in members}, set[int]()
    for part, name in ranked:
        if part not in won:
            won[part] = -1 if _cannot_share(by_part[part], by_part[holder[name]], groups, prior) else name
        elif name != won[part] and votes[part, name] == most[part] and holder.get(name, part) == part:
            tied.add(part)
    label = np.array([won.get(part, -1) for part in joined.tolist()], np.intp)
    return label, np.where(np.isin(joined, [*tied]), 0, np.inf)


def _cannot_share(meters: Index, holders: Index, groups: Groups, prior: Prior) -> bool:
    """Whether they are clearly apart from a few homes that share their transformer, and on record on the same phase."""
    phases = np.unique(prior.phase[np.r_[meters, holders]])
    on_record = np.isin(prior.transformer, prior.transformer[meters]) & (prior.transformer >= 0)
    small = max(len(meters), 2) <= len(holders) and np.count_nonzero(on_record) <= MAX_SERVICE_METERS
    return bool(small and len(phases) == 1 and groups.apart[meters].min() > DECISIVE_SIGMA)

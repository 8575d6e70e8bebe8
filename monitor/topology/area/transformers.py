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

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import DECISIVE_CHI2, DECISIVE_SIGMA, MAX_ALTERNATIONS, STRONG_CHI2, SUGGESTIVE_SIGMA
from monitor.estimation.area.links import BLOCK_METERS, COUPLING_CORRELATION, Links, Local
from monitor.topology.area.prior import Prior

MIN_STREET_METERS = 4
"""A group of this many may be one phase of a street, whose other phases move against it through their neutral."""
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

    def merged(self, local: Local) -> tuple["Groups", Local, Links]:
        """With the groups joined that are linked as wholes; then each as one meter, and the links of those.

        A station's feeders share its transformer alone, which shows only in the sums of their loads.
        """
        group, evidence = self.group, self.evidence
        for turn in range(MAX_ALTERNATIONS):
            links = (wholes := local.of_groups(group)).links()
            chance = 2 * log(links.others.size)
            one, place = np.nonzero(links.shared > np.sqrt(chance + 2 * STRONG_CHI2))
            if not len(one) or turn == MAX_ALTERNATIONS - 1:
                break
            strongest = np.zeros(len(links.others))
            for ends in (one, links.others[one, place]):
                np.maximum.at(strongest, ends, links.shared[one, place] ** 2 - chance)
            evidence = np.where((np.bincount(group)[group] == 1) & (strongest[group] > 0), strongest[group], evidence)
            group = components(len(strongest), one, links.others[one, place])[group]
        return self._replace(group=group, evidence=evidence), wholes, links


class Transformers(NamedTuple):
    transformer: Index
    """For each meter, its place in `names`."""
    names: tuple[str, ...]
    evidence: Real
    coupled: Mask
    """For each meter: the chi-square for that, and whether its transformer's phases are seen to share a neutral."""


class Couplings(NamedTuple):
    """The pairs of groups that are two phases of a street, and whether that is beyond doubt."""

    one: Index
    other: Index
    sure: Mask


NO_COUPLINGS = Couplings(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, bool))


def components(size: int, ones: Index, others: Index) -> Index:
    graph = sparse.coo_array((np.ones(len(ones), bool), (ones, others)), shape=(size, size))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1], np.intp)


def couplings(groups: Local, group: Index, supply: Real, loadings: Array) -> Couplings:
    """From the `groups` as meters. `loadings` are each meter's on the supply's phases, as a point in their plane.

    Taking out a mean voltage makes the groups that weigh in it move against each other too, if they share a phase.
    """
    sizes = np.bincount(group)
    large, points = np.flatnonzero(sizes >= MIN_STREET_METERS), np.zeros((len(sizes), loadings.shape[1]))
    np.add.at(points, group, loadings)
    others = np.repeat(np.arange(len(sizes))[:, None], 2, axis=1)
    for block in np.array_split(large, len(large) // BLOCK_METERS + 1) if len(large) > 1 else ():
        scores = np.where(points[block] @ points[large].T > 0, np.inf, groups.scaled[block] @ groups.scaled[large].T)
        best = np.argsort(scores, axis=1)[:, :2]
        others[block] = np.where(np.take_along_axis(scores, best, axis=1) < 0, large[best], block[:, None])
    correlation, sigmas = groups.opposed(others)
    mutual = (others[others] == np.arange(len(sizes))[:, None, None]).any(axis=2)
    needed = np.sqrt(4 * log(len(large) + 1) + DECISIVE_CHI2)
    one, place = np.nonzero(mutual & (sigmas > needed))
    other, weights = others[one, place], np.bincount(group, supply)
    by_the_mean = np.maximum(weights[one], weights[other]) * (not loadings.size)
    sure = correlation[one, place] < COUPLING_CORRELATION - by_the_mean
    return Couplings(one, other, sure)


def transformers_of(groups: Groups, outer: Links, coupled: Couplings, has_power: Mask, prior: Prior) -> Transformers:
    """Groups that are on record go by their meters' votes, and the others by their coupling.

    `outer` are the links between the groups. One is no surer of its transformer than of being apart from all others.
    """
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
    # Among streets, or as large as one, a group that is coupled to none may be a part of a street all the same.
    large = np.bincount(group)[group] > MAX_SERVICE_METERS
    doubtful |= ~is_coupled & ~prior.on_record & (large | (np.mean(large | is_coupled) > 1 / 2))
    # Voltages alone hardly show that two feeders share a station.
    doubtful |= is_coupled & ~has_power & ~prior.on_record
    # Only the records put so few meters with others that they are not linked to.
    doubtful |= (np.bincount(street)[street] < MIN_STREET_METERS) & (
        np.bincount(street)[street] < np.bincount(transformer)[transformer]
    )
    of_group = np.zeros(size, np.intp)
    of_group[group] = transformer
    apart = np.where(of_group[outer.others] == of_group[:, None], np.inf, outer.apart).min(axis=1)
    evidence = np.minimum(evidence, apart.clip(0)[group] ** 2)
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
    """Whether they are clearly apart from the holders: against the records, only if those are few and on one phase."""
    if not prior.on_record[meters].any():
        return bool(np.median(groups.apart[meters]) > DECISIVE_SIGMA)
    phases = np.unique(prior.phase[np.r_[meters, holders]])
    on_record = np.isin(prior.transformer, prior.transformer[meters]) & (prior.transformer >= 0)
    small = max(len(meters), 2) <= len(holders) and np.count_nonzero(on_record) <= MAX_SERVICE_METERS
    return bool(small and len(phases) == 1 and groups.apart[meters].min() > DECISIVE_SIGMA)

"""Which of a group's meters have left it, and for which other group.

The candidates are the clusters of single linkage within the group, on the steps since its misfit began. Evidence is of
two kinds: that a cluster's link to the rest of its group is broken, and that it has a new one to another group.
Where currents are read, both are tested in ohms, which the time of day does not change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot, log
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import DECISIVE_CHI2, SUGGESTIVE_CHI2
from monitor.detection.area.pairs import Window
from monitor.detection.area.residuals import AreaPredictor
from monitor.estimation.area.links import TRUNK_CORRELATION
from monitor.topology.area.transformers import MIN_STREET_METERS

UNLINKED = float(np.arctanh(TRUNK_CORRELATION))
STEPS_PER_DOF = 1.5
"""For the correlation of two series of steps, each of which shares a row with the next."""
MIN_DETACHED_STEPS = 144
"""Meters that no other is linked to are said to be on their own only after this long, since a weak link shows late."""
STAYING_FRACTION = 0.8
"""Of the strength of a host's links to its own group. With less left, it may be the one that has moved."""
MAX_TESTED_CLUSTERS = 3
"""By their link to another group, and as many again by the fall of that to their own."""


class Move(NamedTuple):
    meters: Index
    host: int
    """A channel of the group that they are most likely in now, or −1."""
    chi_square: float
    broken: float | None
    """The part of that for their having left others behind; None if they are all of their group."""
    placed: bool
    alone: bool = False
    """Whether that group is beyond doubt, and whether no link to any has shown in time."""


class Edges(NamedTuple):
    """Pairs of rows, with the strengths of their links now and before, and their degrees of freedom."""

    ones: Index
    others: Index
    now: Real
    dof: Real
    before: Real
    before_dof: Real
    inside: Mask


@dataclass(frozen=True, eq=False)
class Comparison:
    now: Window
    before: Window
    predictor: AreaPredictor

    def move(self, meters: Index, least: float, least_part: float) -> Move | None:
        """The likeliest of these, which are one group. `least` is the chi-square that it needs.

        `least_part` is that for some of them to have left the others, which may be suspected already.
        """
        group, trees = self.now.group, [one.spanning_tree(meters) for one in (self.now, self.before)]
        ones, others = np.concatenate([self.now.candidates(meters), *trees], axis=1)
        strengths = (*self.now.strengths(ones, others), *self.before.strengths(ones, others))
        edges = Edges(ones, others, *strengths, group[ones] == group[others])
        heard = np.intersect1d(meters, np.r_[ones[edges.dof > 0], others[edges.dof > 0]])
        clusters = [_Cluster.of(cluster, cohesion, edges, len(group)) for cluster, cohesion in _clusters(heard, edges)]
        clusters = [one for one in clusters if len(one.cut) or len(one.meters) == len(heard)]
        ranks = np.argsort([[-one.preferred for one in clusters], [-one.loosened(edges) for one in clusters]])
        tested = (clusters[k] for k in np.unique(ranks[:, :MAX_TESTED_CLUSTERS]))
        found = (
            self._tested(one, np.setdiff1d(heard, one.meters), edges, least_part if len(one.cut) else least)
            for one in tested
        )
        return max(filter(None, found), key=lambda x: (x.placed, x.chi_square), default=None)

    def _tested(self, cluster: "_Cluster", rest: Index, edges: Edges, least: float) -> Move | None:
        meters, chance = cluster.meters, 2 * log(len(self.now.group))
        one, host, loosened = int(edges.ones[cluster.link]), int(edges.others[cluster.link]), cluster.loosened(edges)
        by_ohms, channel = self._lost_ohms(meters, rest) if len(rest) else 0.0, int(self.now.channel[host])
        if cluster.preferred > min(DECISIVE_CHI2 + chance / 2, least):
            new, broken = self._new(cluster, edges), max(by_ohms, loosened)
            # A new link alone does not say which of its ends has moved.
            moved = len(rest) or (self._misfits_more(one, host) and self._has_stayed(host))
            moved = moved and (len(rest) or len(meters) < MIN_STREET_METERS or cluster.preferred > least + chance)
            if moved and new > min(DECISIVE_CHI2, least) and new + broken > least + chance:
                return Move(
                    meters, channel, min(new, cluster.preferred) + broken, broken if len(rest) else None, placed=True
                )
        if (
            by_ohms < max(least, DECISIVE_CHI2)
            or loosened < SUGGESTIVE_CHI2
            or cluster.staying > 2 * UNLINKED
            or not self._left(meters, rest)
        ):
            return None
        alone = edges.dof[cluster.cut].max() >= MIN_DETACHED_STEPS and cluster.staying == UNLINKED
        return Move(meters, channel if cluster.preferred > 0 else -1, by_ohms, by_ohms, placed=False, alone=alone)

    def _ohms(self, meters: Index, others: Index) -> Array:
        """Of these voltages on the others' active currents, as far as they were known beyond doubt."""
        ohms, variance = self.predictor.active_ohms(meters, others)
        return np.where(ohms**2 > DECISIVE_CHI2 * variance, ohms, 0)

    def _lost_ohms(self, meters: Index, rest: Index) -> float:
        """The chi-square for their sharing none. If they are clearly there one way, a current is misread."""
        lacking = [self.now.lacking(a, b, self._ohms(a, b)) for a, b in ((meters, rest), (rest, meters))]
        each = [(2 * min(one.value, 1) - 1) / one.std**2 for one in lacking]
        return sum(each) if min(each) > -SUGGESTIVE_CHI2 else min(each)

    def _left(self, meters: Index, rest: Index) -> bool:
        """Of two sets that have parted, the one that has stayed fits again without the other; or else is the larger."""
        variance = self.predictor.covariance[:, 0, 0]
        one, other = (
            np.median(self.now.misfit_without(a, b, self._ohms(a, b)) / variance[a])
            for a, b in ((meters, rest), (rest, meters))
        )
        return bool(one * len(rest) > other * len(meters))

    def _has_stayed(self, host: int) -> bool:
        """Whether it is still linked to most of its group."""
        channel = self.now.channel[host]
        others = np.setdiff1d(self.now.channel[self.now.group == self.now.group[host]], channel)
        if not len(others):
            return True
        now, before = (one.strengths(np.full(len(others), channel), others)[0] for one in (self.now, self.before))
        return bool(np.median(now) > STAYING_FRACTION * np.median(before))

    def _new(self, cluster: "_Cluster", edges: Edges) -> float:
        k = cluster.link
        now, before = (one.shared_ohms(int(edges.ones[k]), int(edges.others[k])) for one in (self.now, self.before))
        rise = min(edges.now[k], cluster.cohesion) - max(abs(edges.before[k]), UNLINKED)
        by_correlation = _chi_square(rise, edges.dof[k], edges.before_dof[k])
        if not (now and before):
            return by_correlation
        weights = np.array([hypot(a.std, b.std) ** -2 for a, b in zip(now, before, strict=True)])
        more = weights @ [a.value - max(b.value, 0) for a, b in zip(now, before, strict=True)]
        by_ohms = float(max(more, 0) ** 2 / weights.sum())
        return max(by_ohms, by_correlation) if len(cluster.cut) else by_ohms

    def _misfits_more(self, one: int, other: int) -> bool:
        """The one that has stayed still fits, but for the current that has come or gone."""
        ratios = [self.now.misfit(a, b) / self.before.misfit(a, b) for a, b in ((one, other), (other, one))]
        return ratios[0] > ratios[1]


class _Cluster(NamedTuple):
    meters: Index
    cohesion: float
    staying: float
    """The weakest link that holds it together, and its strongest to the rest of its group."""
    cut: Index
    link: int
    """Among the edges: all those to the rest of its group, and the best to another group."""
    preferred: float
    """The chi-square of a tree of voltages that has that edge, against one that has the best of the others."""

    @classmethod
    def of(cls, meters: Index, cohesion: float, edges: Edges, rows: int) -> "_Cluster":
        member = np.zeros(rows, bool)
        member[meters] = True
        leaving = (member[edges.ones] != member[edges.others]) & (edges.dof > 0)
        cut = np.flatnonzero(leaving & edges.inside)
        staying = max(edges.now[cut].max(initial=0), UNLINKED)
        gain = np.log(np.cosh(edges.now.clip(0, cohesion)) / np.cosh(np.maximum(staying, abs(edges.before))))
        preferred = np.where(leaving & ~edges.inside, 2 * edges.dof / STEPS_PER_DOF * gain, -np.inf)
        return cls(meters, cohesion, staying, cut, int(preferred.argmax()), float(preferred.max()))

    def loosened(self, edges: Edges) -> float:
        """The chi-square for a fall in the strength of its link to the rest of its group."""
        if not len(self.cut):
            return 0
        k = self.cut[edges.before[self.cut].argmax()]
        return _chi_square(min(edges.before[k], self.cohesion) - self.staying, edges.dof[k], edges.before_dof[k])


def _clusters(meters: Index, edges: Edges) -> Iterator[tuple[Index, float]]:
    """Each with the weakest link that holds it together."""
    cluster = {meter: [meter] for meter in meters.tolist()}
    yield from ((np.array([meter]), np.inf) for meter in cluster)
    for k in np.flatnonzero(edges.inside)[np.argsort(-edges.now[edges.inside], kind="stable")]:
        one, other = cluster.get(int(edges.ones[k])), cluster.get(int(edges.others[k]))
        if one and other and one is not other and edges.now[k] > UNLINKED:
            one += other
            cluster.update(dict.fromkeys(other, one))
            yield np.array(sorted(one)), float(edges.now[k])


def _chi_square(lead: float, *dofs: float) -> float:
    """Of a difference of Fisher transforms, from these degrees of freedom."""
    return max(float(lead), 0) ** 2 / (STEPS_PER_DOF * sum(1 / max(float(dof) - 3, 1e-9) for dof in dofs))

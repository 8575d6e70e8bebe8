"""How closely two meters are linked over a few steps.

Unlinked, each voltage falls with its own current alone. Linked, it falls with the other's too, and what neither
current explains is shared.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Real
from monitor.core.thresholds import MIN_DOF
from monitor.detection.area.screening import Screen
from monitor.estimation.area.links import robust_slopes
from monitor.estimation.area.steps import MIN_STEP_PU, standardised
from monitor.topology.area.transformers import MAX_SERVICE_METERS

CANDIDATES = 4
"""Of a meter: in its own group and outside it, by voltage and as many again by current."""
MAX_CORRELATION = 0.995
"""Two meters on one junction have more, which says no more of them."""
STEPS_PER_SIGNAL = 4
"""With this many, a suspect's voltage is regressed on the trunk's signals afresh, since it may be elsewhere now."""


class Estimate(NamedTuple):
    value: float
    std: float


@dataclass(frozen=True, eq=False)
class Window:
    """Shapes are (rows, steps), with NaN for what was not read.

    The channels' rows come first. Then each group of a few homes has one as a single meter, whose link to another is
    clearer than any one home's.
    """

    local: Array
    active: Array
    unexplained: Array
    signals: Array
    loadings: Array
    group: Index
    channel: Index
    """For each row, its group and one of its channels."""

    @classmethod
    def of(cls, screen: Screen, group: Index, first: int, last: int = 0) -> "Window":
        """From so many steps ago, up to so many."""
        chosen, sizes = slice(max(len(screen.steps) - first, 0), max(len(screen.steps) - last, 1)), np.bincount(group)
        values, signals = np.stack(screen.steps[chosen], axis=2), np.stack(screen.signals[chosen], axis=1)
        small = np.flatnonzero((sizes > 1) & (sizes <= MAX_SERVICE_METERS))
        members = sparse.csr_array((np.ones(len(group), "f"), (group, np.arange(len(group)))))[small]
        counts = sizes[small, None].astype("f")
        local, active, unexplained, loadings = (
            np.r_[one, members @ one / counts] for one in (*values, screen.predictor.loadings)
        )
        channel = np.r_[np.arange(len(group)), members.indices[members.indptr[:-1]]]
        return cls(local, active, unexplained, signals, loadings, group[channel], channel)

    def candidates(self, meters: Index) -> tuple[Index, Index]:
        """Pairs of one of these channels and another row that may be linked."""
        (volts, currents), rows = self._scaled, np.arange(len(self.group))
        own, read = np.nan_to_num(self.local[meters]), np.isfinite(self.local[meters])
        if self.signals.shape[1] >= STEPS_PER_SIGNAL * len(self.signals):
            own = own - (own @ np.linalg.pinv(self.signals)) @ self.signals
        drawn = currents[meters]
        rest = own - drawn * ((own * drawn).sum(axis=1) / (sum_squares(drawn, axis=1) + 1e-9))[:, None]
        own, rest = standardised(own * read, read), standardised(rest * read, read)
        inside, found = self.group[meters, None] == self.group, []
        for scores in (own @ volts.T, rest @ (volts - currents).T - drawn @ volts.T):
            for allowed in (inside & (self.channel == rows) & (meters[:, None] != rows), ~inside):
                count, ranked = min(CANDIDATES, len(rows) - 1), np.where(allowed, scores, -np.inf)
                best = np.argpartition(-ranked, count - 1, axis=1)[:, :count]
                found.append(np.where(np.take_along_axis(ranked, best, axis=1) > -np.inf, best, meters[:, None]))
        others = np.concatenate(found, axis=1)
        return np.divmod(np.unique((meters[:, None] * len(rows) + others)[others != meters[:, None]]), len(rows))

    def spanning_tree(self, meters: Index) -> tuple[Index, Index]:
        """The pairs that join all of these by the highest correlations, so that any set of them has one to the rest."""
        volts = self._scaled[0][meters]
        one, other = csgraph.minimum_spanning_tree(2 - volts @ volts.T / volts.shape[1]).nonzero()
        return meters[one], meters[other]

    def strengths(self, ones: Index, others: Index) -> tuple[Real, Real]:
        """Each pair's mutual information as a correlation's Fisher transform, negative if their voltages are opposed.

        Also gives the degrees of freedom, or zero with too few. Large steps are weighted down.
        """
        values = self._pairs(ones, others)
        read = np.asarray(np.isfinite(values[:, :2]).all(axis=1))
        values, counts = np.nan_to_num(values).astype(float) * read[:, None], read.sum(axis=1)
        values /= np.sqrt(sum_squares(values, axis=2) / np.maximum(counts, 1)[:, None] + 1e-30)[..., None]
        weights = 1 / (1 + sum_squares(values[:, :2], axis=1) / 4)
        gram = values * weights[:, None] @ values.swapaxes(1, 2) + 1e-6 * np.eye(4)
        apart = [gram[:, v, v] - gram[:, v, v + 2] ** 2 / gram[:, v + 2, v + 2] for v in range(2)]
        joint = np.linalg.det(gram) / np.linalg.det(gram[:, 2:, 2:])
        currents = np.count_nonzero(values[:, 2:].any(axis=2), axis=1)
        dof = (counts - currents) * (counts >= MIN_DOF)
        information = np.log(apart[0] * apart[1] / joint.clip(1e-30)) - (1 + currents) / np.maximum(dof, 1)
        correlation = np.sqrt(1 - np.exp(-information.clip(0))).clip(max=MAX_CORRELATION)
        return np.arctanh(correlation) * np.sign(gram[:, 0, 1]) * (dof > 0), dof.astype(float)

    def shared_ohms(self, one: int, other: int) -> tuple[Estimate, Estimate] | None:
        """Of the one's voltage on the other's current and the reverse; None unless both currents are read."""
        values = self._pairs(np.array([one]), np.array([other]))[0]
        if np.count_nonzero(read := np.isfinite(values).all(axis=0)) < MIN_DOF:
            return None
        values = np.nan_to_num(values) * read
        slopes, std = robust_slopes(values[:2], np.array([values[[3, 2]], values[2:]]), np.array([read, read]))
        return Estimate(-slopes[0, 0], std[0, 0]), Estimate(-slopes[1, 0], std[1, 0])

    def lacking(self, meters: Index, others: Index, ohms: Array) -> Estimate:
        """What part of the drops that the others' currents should give, through these `ohms`, these voltages lack.

        It is that of the meter which shows it best. Its own current is allowed for afresh.
        """
        drops, read = ohms @ np.nan_to_num(self.active[others]), np.isfinite(self.unexplained[meters])
        regressors = np.stack([drops, np.nan_to_num(self.active[meters])], axis=1) * read[:, None]
        slopes, std = robust_slopes(np.nan_to_num(self.unexplained[meters]), regressors, read)
        std = np.where((read.sum(axis=1) >= MIN_DOF) & regressors[:, 0].any(axis=1), std[:, 0], np.inf)
        return Estimate(float(slopes[std.argmin(), 0]), float(std.min()))

    def misfit_without(self, meters: Index, others: Index, ohms: Array) -> Real:
        """The mean squares of these meters' unexplained steps, were the others' currents to give them no drops."""
        values = self.unexplained[meters] - ohms @ np.nan_to_num(self.active[others])
        return np.asarray(np.nansum(values**2, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1), float)

    def misfit(self, meter: int, other: int) -> float:
        """The mean square of one's unexplained steps, beyond what the other's current gives."""
        read = np.isfinite(self.unexplained[meter])
        values, current = self.unexplained[meter, read].astype(float), np.nan_to_num(self.active[other, read])
        return float(sum_squares(values - current * (values @ current) / (current @ current + 1e-30)) + 1e-30) / max(
            len(values), 1
        )

    def lacking_supply(self, meters: Index) -> tuple[Real, Real]:
        """What part of the supply's steps these voltages lack, and the deviation of that."""
        read = np.isfinite(self.unexplained[meters])
        slopes, std = robust_slopes(np.nan_to_num(self.unexplained[meters]), (self.signals[0] * read)[:, None], read)
        return -slopes[:, 0], np.where(read.sum(axis=1) >= MIN_DOF, std[:, 0], np.inf)

    def is_frozen(self, meter: int) -> bool:
        return bool(np.nanmedian(abs(self.local[meter] + self.loadings[meter] @ self.signals)) < MIN_STEP_PU / 10)

    def _pairs(self, ones: Index, others: Index) -> Array:
        """Shape (pairs, 4, steps): both voltages, and both currents. The one has the other's part of the trunk."""
        moved = self.local[ones] + (self.loadings[ones] - self.loadings[others]) @ self.signals
        return np.stack([moved, self.local[others], self.active[ones], self.active[others]], axis=1)

    @cached_property
    def _scaled(self) -> tuple[Array, Array]:
        volts, currents = self.local, self.active
        return (
            standardised(np.nan_to_num(volts), np.isfinite(volts)),
            standardised(np.nan_to_num(currents), np.isfinite(currents), least=1e-3),
        )

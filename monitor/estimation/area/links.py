"""Which meters share a low-voltage path with each other: a transformer's winding, and perhaps a cable.

Matrix products give each meter a few candidates. Where currents are read, a regression on theirs gives the resistance
that the two share. Elsewhere the correlation of their voltages stands in for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import MIN_DOF, STRONG_SIGMA
from monitor.estimation.area.steps import Steps, standardised

CANDIDATES = 6
"""By voltage, and as many again by current. A larger transformer's meters are joined through each other."""
BLOCK_METERS = 256
"""That are compared with all others at once, which bounds the memory."""
MAX_RANKING_PRODUCTS, MIN_RANKING_STEPS = 10**11, 600
"""Only this work grows with the square of an area, so a large one's candidates are found on its latest steps."""
TRUNK_SHARE, TRANSFORMER_SHARE = 0.04, 0.12
"""Of the resistance from the supply to a home: the most that it shares with a home on another transformer, and the
least that it shares with its nearest on the same."""
TRUNK_CORRELATION, TRANSFORMER_CORRELATION = 0.3, 0.5
"""The same for the correlation of two voltages, once the trunk's patterns are taken out."""
COUPLING_CORRELATION = -0.1
"""Of two phases' voltages in a street. A neutral as thick as a phase's conductor gives about −0.35."""
STEPS_PER_DOF = 2
"""Successive steps share a row, and loads come in bursts."""


class Links(NamedTuple):
    """Each array has the shape (meters, candidates)."""

    others: Index
    correlation: Real
    shared: Real
    """By how many deviations the two share more than the trunk gives."""
    apart: Real
    """And by how many they share less than a transformer does."""


@dataclass(frozen=True, eq=False)
class Local:
    """The steps without what the supply and the trunk give."""

    steps: Steps
    volts: Array
    scaled: Array
    """The same, standardised."""

    @classmethod
    def of(cls, steps: Steps, signals: Array) -> "Local":
        volts, currents = steps.less(signals), steps.currents.copy()
        drawn = replace(steps, read=steps.drawn)
        for part in np.flatnonzero(currents.any(axis=(0, 2))):  # The sun is in the currents, as it is in the trunk.
            currents[:, part] = replace(drawn, volts=currents[:, part]).less(signals)
        return cls(replace(steps, currents=currents), volts, standardised(volts, steps.read))

    def of_groups(self, group: Index) -> "Local":
        """With each group as one meter, which has their mean voltage and all of their currents."""
        steps = self.steps
        members = sparse.csr_array((np.ones(len(group), "f"), (group, np.arange(len(group)))))
        counts = members @ steps.read
        volts, read = members @ self.volts / np.maximum(counts, 1), counts > 0
        currents = np.stack([members @ steps.currents[:, part] for part in range(2)], axis=1)
        return Local(Steps(volts, read, currents, members @ steps.drawn > 0), volts, standardised(volts, read))

    def opposed(self, others: Index) -> tuple[Real, Real]:
        """For these of each meter, their correlation, and by how many deviations they are coupled through a neutral."""
        each = [self._correlations(block, others[block]) for block in self._blocks()]
        correlation, dof = np.concatenate(each, axis=1)
        sigmas = (COUPLING_CORRELATION - correlation) * np.sqrt(dof)
        if self.steps.has_power.any():
            share, std = self._shares(others)
            sigmas = np.maximum(sigmas, (-TRUNK_SHARE - share) / std)
        return correlation, np.where(others == np.arange(len(others))[:, None], -np.inf, sigmas)

    def links(self) -> Links:
        others = self._candidates()
        each = [self._correlations(block, others[block]) for block in self._blocks()]
        correlation, dof = np.concatenate(each, axis=1)
        fisher, spread = np.arctanh(correlation.clip(-0.99, 0.99)), np.sqrt(np.maximum(dof - 3, 0))
        shared = (fisher - np.arctanh(TRUNK_CORRELATION)) * spread
        apart = (np.arctanh(TRANSFORMER_CORRELATION) - fisher) * spread
        if self.steps.has_power.any():
            share, std = self._shares(others)
            told = std < (TRANSFORMER_SHARE - TRUNK_SHARE) / 2
            by_power = (share - TRUNK_SHARE) / std
            shared = np.where(told, by_power, np.maximum(by_power, shared))
            apart = np.maximum((TRANSFORMER_SHARE - share) / std, np.where(by_power > STRONG_SIGMA, -np.inf, apart))
        itself = others == np.arange(len(others))[:, None]
        return Links(others, correlation, np.where(itself, -np.inf, shared), np.where(itself, np.inf, apart))

    def _blocks(self) -> Iterator[Index]:
        return iter(np.array_split(np.arange(len(self.volts)), -(-len(self.volts) // BLOCK_METERS)))

    def _candidates(self) -> Index:
        """Those whose voltages are most like a meter's, and those whose currents best explain the rest of it."""
        steps, count = self.steps, min(CANDIDATES, len(self.volts))
        pairs = [(self.scaled, self.scaled)]
        if steps.has_power.any():
            active = steps.currents[:, 0] * steps.read
            slopes = (self.volts * active).sum(axis=1) / (sum_squares(active, axis=1) + 1e-30)
            rest = standardised(self.volts - slopes[:, None] * active, steps.read)
            pairs.append((rest, -standardised(steps.currents[:, 0], steps.drawn, least=1e-3)))
        found, latest = [], max(MIN_RANKING_STEPS, MAX_RANKING_PRODUCTS // len(self.volts) ** 2)
        for block in self._blocks():
            chosen = block[:, None]
            for own, theirs in pairs:
                scores = own[block, -latest:] @ theirs[:, -latest:].T
                np.put_along_axis(scores, chosen, -np.inf, axis=1)
                best = np.argpartition(-scores, count - 1, axis=1)[:, :count]
                chosen = np.c_[chosen, np.where(np.take_along_axis(scores, best, axis=1) > 0, best, block[:, None])]
            found.append(chosen[:, 1:])
        return np.concatenate(found)

    def _correlations(self, block: Index, others: Index) -> tuple[Real, Real]:
        """Over the steps that both have, and the degrees of freedom of that."""
        own, theirs, read = self.scaled[block, :, None], self.scaled[others], self.steps.read
        both = (read[others] & read[block, None]).astype("f")
        squares = (both @ own**2)[..., 0] * (theirs**2 * both).sum(axis=2)
        return (theirs @ own)[..., 0] / np.sqrt(squares + 1e-30).astype(float), both.sum(axis=2) / STEPS_PER_DOF

    def _shares(self, others: Index) -> tuple[Real, Real]:
        """The resistance that each two share over that of their own paths, and its deviation.

        Each one's current acts on the other's voltage alike, so the two estimates are pooled.
        """
        own = np.arange(len(others))[:, None]
        regressors = np.c_[own, others]
        ohms, std = np.concatenate([self._regress(block, regressors[block]) for block in self._blocks()], axis=1)
        known = std[:, 0] < ohms[:, 0] / STRONG_SIGMA
        usual = np.median(ohms[known, 0]) if known.any() else np.inf
        paths = np.where(known, np.maximum(ohms[:, 0], usual / MIN_DOF), usual)
        weights, back = std[:, 1:] ** -2.0, others[others] == own[..., None]
        sums = (weights * ohms[:, 1:], weights)
        total, weight = (one + (one[others] * back).sum(axis=2) for one in sums)
        scale = np.sqrt(paths[:, None] * paths[others])
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num(total / weight / scale), np.where(known.any(), weight**-0.5 / scale, np.inf)

    def _regress(self, block: Index, regressors: Index) -> tuple[Real, Real]:
        """Of these voltages on these meters' active currents, beside their own reactive one: ohms, and deviations."""
        steps = self.steps
        used = steps.has_power[regressors] & np.c_[np.ones(len(block), bool), regressors[:, 1:] != block[:, None]]
        currents = np.concatenate([steps.currents[regressors, 0] * used[..., None], steps.currents[block, 1:]], axis=1)
        slopes, std = robust_slopes(self.volts[block], currents, steps.read[block])
        return -slopes[:, :-1], np.where(used, std[:, :-1], np.inf)


def robust_slopes(targets: Array, regressors: Array, read: Mask) -> tuple[Real, Real]:
    """A stack of regressions, of targets (count, steps) on regressors (count, values, steps), and their deviations.

    Steps are weighted as for Student's distribution, since a lost reading leaves a current out. The deviations are a
    sandwich estimate, so that a few steps which happen to coincide count for little.
    """
    sizes = np.sqrt(sum_squares(regressors, axis=2) + 1e-30)
    scaled, weights = regressors / sizes[..., None], read.astype("f")
    counts = np.maximum(weights.sum(axis=1, keepdims=True), 1)
    for _ in range(2):
        weighted = scaled * weights[:, None]
        inverse = np.linalg.inv((weighted @ scaled.swapaxes(1, 2)).astype(float) + 1e-4 * np.eye(scaled.shape[1]))
        slopes = (inverse @ (weighted @ targets[..., None])).astype("f")
        residuals = (targets - (slopes.swapaxes(1, 2) @ scaled)[:, 0]) * read
        variance = (weights * residuals**2).sum(axis=1, keepdims=True) / counts + 1e-30
        used, weights = weights, read / (1 + residuals**2 / (MIN_DOF / 2 * variance))
    influence = inverse.astype("f") @ (scaled * (used * residuals)[:, None])
    plain = variance * np.einsum("kaa->ka", inverse)
    spread = np.sqrt(
        STEPS_PER_DOF
        * np.maximum(sum_squares(influence, axis=2), plain)
        * counts
        / np.maximum(counts - scaled.shape[1], 1)
    )
    return slopes[..., 0] / sizes.astype(float), spread / sizes

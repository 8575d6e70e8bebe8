"""Every single explanation of the steps since an onset, each with the cost of what it leaves.

The cost is minus twice the log of a Student likelihood, so that a row with an unmetered load's step counts for little.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log
from operator import attrgetter
from typing import Literal

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Mask, Real
from monitor.core.thresholds import (
    DECISIVE_CHI2,
    MAX_ALTERNATIONS,
    MAX_ITERATIONS,
    MIN_DOF,
    POOR_FIT_RATIO,
    STRONG_CHI2,
)
from monitor.detection.meters.residuals import residual_map
from monitor.detection.meters.screening import Screen
from monitor.topology.radial.estimate import RadialEstimate

Cause = Literal["none", "impedance", "neutral", "feed", "phase", "gain", "device"]
SHORTLIST = 4
"""Lines or meters of each kind that are followed up."""
VALUE_CHI2 = STRONG_CHI2
"""Occam's factor for one fitted value."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    cause: Cause
    cost: float
    left: Real
    """Each row's chi-square under it."""
    estimate: RadialEstimate
    """With the tree and the phases as they would be, and the ohms as they were."""
    buses: frozenset[int] = frozenset()
    line: int = -1
    change: Real = field(default_factory=lambda: np.zeros(0))
    std: Real = field(default_factory=lambda: np.zeros(0))
    """Of that line's ohms or, for a gain, of the factor."""

    @property
    def name(self) -> tuple[object, ...]:
        """Equal for hypotheses that would be told alike."""
        return "device" if self.cause == "gain" else self.cause, self.buses


@dataclass(frozen=True, eq=False)
class Hypotheses:
    screen: Screen
    steps: Real

    def ranking(self) -> "Ranking":
        found = [*self._quiet(), *self._devices(), *self._impedances(), *self._feeds()]
        best = min(found, key=attrgetter("cost"))
        if best.cause in ("impedance", "neutral", "feed"):
            found += self._regrouped(best)
        return Ranking(sorted(found, key=attrgetter("cost")))

    @property
    def estimate(self) -> RadialEstimate:
        return self.screen.model.estimate

    @cached_property
    def residuals(self) -> Real:
        return self.screen.residuals(self.steps)

    @cached_property
    def _weights(self) -> Real:
        """Shape (phases, whitened, buses): the signature of a volt's drop at each bus."""
        metering = self.estimate.metering
        return -metering.voltage_weights(self.screen.model.step_whitening[:, : metering.meters])

    @cached_property
    def _regressors(self) -> Real:
        metering = self.estimate.metering
        currents = self.steps[:, metering.meters :] * np.tile(self.estimate.gains, metering.current_parts)
        return metering.current_regressors(currents)

    def _cost(self, left: Real) -> float:
        return float((MIN_DOF + self.residuals.shape[1]) * np.log1p(left / MIN_DOF).sum())

    def _fitted(self, residuals: Real, effects: Real) -> tuple[Real, Real, Real]:
        """By reweighted least squares, the sizes of these effects (values, rows, whitened), their deviations, and each
        row's chi-square."""
        normal, score = np.einsum("arw,brw->rab", effects, effects), np.einsum("arw,rw->ra", effects, residuals)
        left = total = sum_squares(residuals, axis=1)
        for _ in range(MAX_ALTERNATIONS):
            weights = (MIN_DOF + residuals.shape[1]) / (MIN_DOF + left)
            information = np.tensordot(weights, normal, 1)
            covariance = np.linalg.inv(information + (1e-9 * information.trace() + 1e-30) * np.eye(len(effects)))
            sizes = covariance @ (weights @ score)
            left = np.maximum(total - 2 * score @ sizes + normal @ sizes @ sizes, 0)
        return sizes, np.sqrt(2 * covariance.diagonal()), left  # Successive steps share a row, so each counts half.

    def _free(self, residuals: Real, signatures: Real) -> tuple[Real, float]:
        """With noise of its own along these signatures: each row's chi-square, and what that noise costs."""
        directions, lengths, _ = np.linalg.svd(signatures, full_matrices=False)
        along = (residuals @ directions[:, lengths > 1e-6 * lengths[0]]) ** 2
        variance = np.maximum(along.mean(axis=0), 1)
        return sum_squares(residuals, axis=1) - along @ (1 - 1 / variance), len(along) * float(np.log(variance).sum())

    def _quiet(self) -> Iterator[Hypothesis]:
        """Nothing has changed; or an unmetered home has become more active."""
        model, left = self.screen.model, sum_squares(self.residuals, axis=1)
        yield Hypothesis("none", self._cost(left), left, self.estimate)
        signatures = model.step_whitening @ model.load_signatures[..., self.estimate.tree.leaves :].reshape(
            len(model.mapping), -1
        )
        for place in self._likeliest(signatures):
            left, more = self._free(self.residuals, signatures[:, [place]])
            yield Hypothesis("none", self._cost(left) + more + 2 * log(signatures.shape[1]), left, self.estimate)

    def _likeliest(self, signatures: Real) -> list[int]:
        squares = (self.residuals @ signatures) ** 2 / (sum_squares(signatures, axis=0) + 1e-300)
        return list(
            np.argsort(-(squares / sum_squares(self.residuals, axis=1)[:, None]).sum(axis=0))[:SHORTLIST].tolist()
        )

    def _devices(self) -> Iterator[Hypothesis]:
        """One meter reads its current by a wrong factor; or its voltage, its current or both wrongly in any way."""
        model, metering = self.screen.model, self.estimate.metering
        constraints, meters = model.step_whitening @ model.mapping, metering.meters
        suspects = {
            *self._likeliest(constraints[:, :meters])[:2],
            *self._likeliest(constraints[:, meters : 2 * meters])[:2],
        }
        for meter in sorted(suspects):
            bus, against = int(metering.meter_bus[meter]), 2 * log(4 * meters)
            columns = metering.columns_of(metering.buses[bus])
            currents = columns[columns >= meters]
            size, std, left = self._fitted(
                self.residuals, -(self.steps[:, currents] @ constraints[:, currents].T)[None]
            )
            yield Hypothesis(
                "gain", self._cost(left) + against + VALUE_CHI2, left, self.estimate, frozenset([bus]), -1, size, std
            )
            for wrong in (columns[columns < meters], currents, columns):
                left, more = self._free(self.residuals, constraints[:, wrong])
                yield Hypothesis("device", self._cost(left) + more + against, left, self.estimate, frozenset([bus]))
            if metering.three_phase and len(columns) == 1 + metering.current_parts and bus != metering.root:
                yield from self._other_phases(meter)

    def _other_phases(self, meter: int) -> Iterator[Hypothesis]:
        """Its voltage then follows that of a neighbour on the new phase, which also tells where on the cable it is."""
        estimate, model, metering = self.estimate, self.screen.model, self.estimate.metering
        bus, tree, signature = int(metering.meter_bus[meter]), estimate.tree, model.step_whitening[:, meter]
        leaf, own = int(tree.behind[bus, : tree.leaves].argmax()), signature @ signature
        for phase in sorted(set(metering.phase.tolist()) - {metering.phase[meter]}):
            phases = np.where(np.arange(metering.meters) == meter, phase, metering.phase)
            moved, others = (
                replace(estimate, metering=replace(metering, phase=phases)),
                np.flatnonzero(metering.phase == phase),
            )
            residuals = self.steps @ residual_map(moved).T
            nearest = others[np.argsort(sum_squares(residuals[:, others] - residuals[:, [meter]], axis=0))[:SHORTLIST]]
            near = tree.behind[[bus, *metering.meter_bus[nearest]]].any(axis=0)
            for node in [-1, *(tree.leaves + np.flatnonzero(near[tree.leaves :])).tolist()]:
                placed = moved.rearranged(tree.regrafted(leaf, node))
                residuals = self.steps @ residual_map(placed).T
                apart = residuals[:, [meter]] - np.c_[residuals[:, nearest], residuals[:, nearest].mean(axis=1)]
                squares = own * apart[:, sum_squares(apart, axis=0).argmin()] ** 2
                whitened, variance = residuals @ model.step_whitening.T, max(squares.mean(), 1)
                left = sum_squares(whitened, axis=1) - (whitened @ signature) ** 2 / (own or 1) + squares / variance
                cost = self._cost(left) + len(left) * log(variance) + 2 * log(2 * metering.meters)
                yield Hypothesis("phase", cost, left, placed, frozenset([bus]), leaf)

    def _effects(self, behind: Mask, ohms: Real) -> Real:
        """Shape (rows of `ohms`, rows, whitened): of a line that has these buses behind it."""
        drops = np.einsum("av,pvr->arp", ohms, self._regressors @ behind.astype(float))
        return np.asarray(drops @ (self._weights @ behind.astype(float)))

    def _impedance(self, estimate: RadialEstimate, line: int) -> Iterator[Hypothesis]:
        """In all of its conductors, as when it is replaced; in one or all, as from a joint; or in its neutral."""
        behind, patterns, metering = estimate.tree.behind[:, line], self.screen.patterns, estimate.metering
        buses, on_it = (
            frozenset(np.flatnonzero(behind).tolist()),
            (metering.by_bus(metering.phase_members) @ behind) > 0,
        )
        effects = [(k, self._effects(behind, patterns[[k]])) for k in range(len(patterns) if on_it.sum() > 1 else 2)]
        flows, signatures = self._regressors[:, 0] @ behind, self._weights @ behind
        effects += [(1, np.outer(flows[k], signatures[k])[None]) for k in np.flatnonzero(on_it) if on_it.sum() > 1]
        for kind, effect in effects:
            size, std, left = self._fitted(self.residuals, effect)
            cost, cause = (
                self._cost(left) + 2 * log(len(estimate.certain)) + VALUE_CHI2,
                "neutral" if kind == 2 else "impedance",
            )
            yield Hypothesis(cause, cost, left, estimate, buses, line, size * patterns[kind], std * abs(patterns[kind]))  # type: ignore[arg-type]

    @cached_property
    def _lines(self) -> list[int]:
        """Those whose ohms, or whose feed, the score tests point to."""
        scores, lines = self.screen.scores(self.steps), len(self.estimate.certain)
        weights = 1 / (MIN_DOF + scores.chi_square)
        gains = ((weights @ scores.score) ** 2 / (weights @ scores.information + 1e-300))[
            : -self.estimate.metering.meters
        ]
        gains = gains.reshape(-1, lines)
        return list(
            dict.fromkeys(np.argsort(-np.array([gains[:-1].max(axis=0), gains[-1]]))[:, :SHORTLIST].ravel().tolist())
        )

    def _impedances(self) -> Iterator[Hypothesis]:
        for line in self._lines:
            yield from self._impedance(self.estimate, line)

    def _feed(self, behind: Mask, line: int) -> Hypothesis:
        """With these buses behind the lines, and any ohms in this one."""
        estimate, branch = self.estimate, behind[:, line]
        changed = np.flatnonzero((behind != estimate.tree.behind).any(axis=0))
        residuals = self.residuals
        for sign, lines in (
            (1, estimate.tree.behind[:, changed].astype(float)),
            (-1, behind[:, changed].astype(float)),
        ):
            drops = np.einsum("pvrl,vl->prl", self._regressors @ lines, estimate.ohms[:, changed])
            residuals = residuals + sign * (drops @ (self._weights @ lines).swapaxes(1, 2)).sum(axis=0)
        coupled = np.count_nonzero(estimate.metering.by_bus(estimate.metering.phase_members) @ branch) > 1
        basis = np.r_[self.screen.patterns[:1], np.eye(len(estimate.ohms))[[-2]]][: 1 + coupled]
        sizes, std, left = self._fitted(residuals, self._effects(branch, basis))
        cost = self._cost(left) + 4 * log(len(estimate.certain)) + len(basis) * VALUE_CHI2
        if estimate.ohms[0, line] + sizes[0] < -3 * std[0] - 0.1 * abs(sizes[0]):  # No cable has a negative resistance.
            cost += 2 * DECISIVE_CHI2
        after = replace(estimate, tree=replace(estimate.tree, behind=behind))
        buses = frozenset(np.flatnonzero(branch).tolist())
        return Hypothesis("feed", cost, left, after, buses, line, sizes @ basis, np.sqrt(std**2 @ basis**2))

    def _feeds(self) -> Iterator[Hypothesis]:
        """A branch is fed from another node, and perhaps at another of its own. One end after the other is varied.

        A new line between nearly the same nodes is a change of impedance.
        """
        tree = self.estimate.tree
        shared = tree.paths * np.maximum(self.estimate.ohms[0], 0) @ tree.paths.T
        apart = shared.diagonal()[:, None] + shared.diagonal() - 2 * shared
        for line in self._lines:
            inside = tree.paths[:-1, line] > 0
            nodes = [-1, *(tree.leaves + np.flatnonzero(~inside[tree.leaves :])).tolist()]
            entries = [line, *(tree.leaves + np.flatnonzero(inside[tree.leaves :])).tolist()]
            node, entry, tried = -1, line, dict[tuple[int, int], Hypothesis]()
            for turn in range(MAX_ALTERNATIONS):
                for pair in [(node, one) for one in entries] if turn % 2 else [(one, entry) for one in nodes]:
                    if (
                        pair not in tried
                        and apart[tree.parents[line], pair[0]] + apart[line, pair[1]] > self.screen.material[line]
                    ):
                        tried[pair] = self._feed(tree.regrafted(line, *pair), line)
                node, entry = min(tried, key=lambda pair: tried[pair].cost, default=(node, entry))
            yield from tried.values()

    def _regrouped(self, best: Hypothesis) -> list[Hypothesis]:
        """The model may have a meter on the wrong side of that line, so each other branch is tried on the other side."""
        found: list[Hypothesis] = []
        for _ in range(MAX_ITERATIONS):
            tree, line = best.estimate.tree, best.line
            branch = tree.behind[:, line]
            trials = []
            for other in range(len(tree.parents)) if line >= tree.leaves else ():
                within = (tree.behind[:, other] & branch).sum()
                if (within == 0 or within == tree.behind[:, other].sum() < branch.sum() - 1) and other != line:
                    behind = tree.regrafted(other, line if within == 0 else int(tree.parents[line]))
                    trials += self._like(best, behind)
            found += trials
            if (better := min(trials, key=attrgetter("cost"), default=best)).cost > best.cost - STRONG_CHI2:
                break
            best = better
        return found

    def _like(self, other: Hypothesis, behind: Mask) -> list[Hypothesis]:
        """The same cause in the same line, with these buses behind the lines."""
        if other.cause == "feed":
            return [self._feed(behind, other.line)]
        estimate = replace(self.estimate, tree=replace(self.estimate.tree, behind=behind))
        return [one for one in self._impedance(estimate, other.line) if one.cause == other.cause]


@dataclass(frozen=True, eq=False)
class Ranking:
    ranked: list[Hypothesis]
    """The best first, with several of one name where they differ in what is not told."""

    @property
    def best(self) -> Hypothesis:
        return self.ranked[0]

    @cached_property
    def lead(self) -> float:
        """Of the best, over the best of those that are no change."""
        return next(other.cost for other in self.ranked if other.cause == "none") - self.best.cost

    @cached_property
    def others(self) -> list[Hypothesis]:
        """The best of each other name, in their order."""
        first = {other.name: other for other in reversed(self.ranked) if other.name != self.best.name}
        return sorted(first.values(), key=attrgetter("cost"))

    @property
    def rivals(self) -> list[Hypothesis]:
        """Successive steps share a row, so a cost counts for about half."""
        return [other for other in self.others if other.cost - self.best.cost < 2 * DECISIVE_CHI2]

    def explains(self, size: int) -> bool:
        """Whether the best leaves less than half of the usual row's excess over the noise of `size` residuals."""
        quiet = next(other for other in self.ranked if other.cause == "none")
        before, after = (np.log1p(one.left / MIN_DOF).mean() - np.log1p(size / MIN_DOF) for one in (quiet, self.best))
        return bool(after < max(before / 2, log(POOR_FIT_RATIO)))

    def estimate(self) -> RadialEstimate:
        """As the best has it. A line stays certain if every hypothesis that is about as good has it too."""
        close = [one for one in self.ranked if one.cost - self.best.cost < 2 * DECISIVE_CHI2 and one.line >= 0]
        after, *others = (
            one.estimate.with_more(one.line, one.change, one.std) if len(one.change) else one.estimate for one in close
        )
        after = after.rearranged(after.tree.behind)
        shared = set(after.tree.keys).intersection(*(other.tree.keys for other in others))
        return replace(after, certain=after.certain & [key in shared for key in after.tree.keys])

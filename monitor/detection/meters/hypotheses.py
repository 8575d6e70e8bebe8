"""Every single explanation of the steps since an onset that the score tests point to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import log
from operator import attrgetter

import numpy as np
from scipy import linalg

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Mask, Real
from monitor.core.thresholds import MAX_ALTERNATIONS, MAX_ITERATIONS, MIN_DOF, STRONG_CHI2, STRONG_SIGMA
from monitor.detection.meters.likelihood import Gaps, fitted, left_of, with_noise
from monitor.detection.meters.ranking import RIVAL_COST, Cause, Hypothesis, Ranking
from monitor.detection.meters.residuals import residual_map
from monitor.detection.meters.screening import FAULTY_VARIANCE_RATIO, Screen
from monitor.estimation.parameters.calibration import MAX_GAIN_ERROR
from monitor.measurement.timing.timebase import TimeBase
from monitor.topology.radial.estimate import RadialEstimate

SHORTLIST = 3
"""Lines or meters of each kind that are followed up."""
UNREAD_VOLTAGE_FRACTION = 0.01
UNREAD_CURRENT_RATIO = 3
"""How far a lost reading may be from what stands in for it after a change: of the voltage, and of the usual current."""
VALUE_CHI2 = STRONG_CHI2
"""Occam's factor for one fitted value."""


@dataclass(frozen=True, eq=False)
class Hypotheses:
    screen: Screen
    steps: Real
    unread: Real
    """For each of their values, the sum of the squared fractions that were not read."""
    timing_variance: Real
    """And the variance that interpolation adds to it."""
    line_std: Real
    """How far each line's resistance may be off in the model, were the others' right."""
    time_base: TimeBase

    def ranking(self) -> Ranking:
        found = [*self._quiet(), *self._devices(), *(one for line in self._lines for one in self._impedances(line))]
        found = [*map(self._if_known, found), *filter(None, map(self._as_an_error, found))]
        found += [one for line in self._lines for one in self._feeds(line)]
        if (best := min(found, key=attrgetter("cost"))).cause in ("impedance", "neutral", "feed"):
            found += self._regrouped(best)
        return Ranking(sorted(found, key=attrgetter("cost")), self.residuals.shape[1])

    @property
    def estimate(self) -> RadialEstimate:
        return self.screen.model.estimate

    @cached_property
    def residuals(self) -> Real:
        return self._gaps(self.screen.residuals(self.steps))

    @cached_property
    def _gaps(self) -> Gaps:
        model = self.screen.model
        unknown = np.r_[
            np.full(model.metering.meters, UNREAD_VOLTAGE_FRACTION * model.metering.volts) ** 2,
            UNREAD_CURRENT_RATIO**2 * model.mean_squares,
        ]
        return Gaps.of(self.screen.constraints, self.unread * unknown + self.timing_variance)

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

    @cached_property
    def _lines(self) -> list[int]:
        """Those whose ohms, or whose feed, the score tests point to."""
        scores, lines = self.screen.scores(self.steps), len(self.estimate.certain)
        weights = 1 / (MIN_DOF + scores.chi_square)
        gains = (weights @ scores.score) ** 2 / (weights @ scores.information + 1e-300)
        gains = gains[: -self.estimate.metering.meters].reshape(-1, lines)
        best = np.argsort(-np.array([gains[:-1].max(axis=0), gains[-1]]))[:, :SHORTLIST]
        return list(dict.fromkeys([*best.ravel().tolist(), int(gains[1, : self.estimate.tree.leaves].argmax())]))

    def _likeliest(self, signatures: Real) -> list[int]:
        squares = (self.residuals @ signatures) ** 2 / (sum_squares(signatures, axis=0) + 1e-300)
        shares = (squares / (sum_squares(self.residuals, axis=1)[:, None] + 1)).sum(axis=0)
        return list(np.argsort(-shares)[:SHORTLIST].tolist())

    def _quiet(self) -> Iterator[Hypothesis]:
        """Nothing has changed; or an unmetered home has become more active."""
        model, (left, cost, _) = self.screen.model, left_of(self.residuals)
        yield Hypothesis("none", cost, left, self.estimate)
        junctions = model.load_signatures[..., self.estimate.tree.leaves :]
        signatures = model.step_whitening @ junctions.reshape(len(junctions), -1)
        for place in self._likeliest(signatures):
            left, cost, _ = left_of(self.residuals, signatures[:, [place]])
            yield Hypothesis("none", cost + 2 * log(signatures.shape[1]), left, self.estimate)

    def _devices(self) -> Iterator[Hypothesis]:
        """One meter reads its current by a wrong factor, or its voltage wrongly in any way."""
        metering, constraints = self.estimate.metering, self.screen.constraints
        meters, against = metering.meters, 2 * log(4 * metering.meters)
        suspects = {meter for start in (0, meters) for meter in self._likeliest(constraints[:, start : start + meters])}
        for bus in np.unique(metering.meter_bus[list(suspects)]).tolist():
            columns, name = metering.columns_of(metering.buses[bus]), frozenset([bus])
            currents = columns[columns >= meters]
            size, std, residuals = fitted(
                self.residuals, self._gaps(-self.steps[:, currents] @ constraints[:, currents].T)[None]
            )
            if abs(size[0]) > max(MAX_GAIN_ERROR, STRONG_SIGMA * std[0]):
                left, cost, _ = left_of(residuals, constraints[:, currents])
                yield Hypothesis("gain", cost + against + VALUE_CHI2, left, self.estimate, name, -1, size, std)
            yield from self._noisy(bus, against)
            if metering.three_phase and len(columns) == 1 + metering.current_parts and bus != metering.root:
                yield from self._other_phases(int(columns[0]))

    def _noisy(self, bus: int, against: float) -> Iterator[Hypothesis]:
        """A meter's noise is a fault only as far as no load would give it.

        The load may be an unmetered neighbour's, which a head meter has too. Or it is the home's own, which has moved
        between the instant of the voltages and the interval of the powers, and so leaves the head's balance alone.
        """
        model, constraints = self.screen.model, self.screen.constraints
        columns, meters = model.metering.columns_of(model.metering.buses[bus]), model.metering.meters
        voltages, currents = constraints[:, columns[columns < meters]], constraints[:, columns[columns >= meters]]
        drops = model.step_whitening[:, :meters] @ model.mapping[:meters, columns[columns >= meters]]
        drops *= not self.time_base.synchronous
        unlike_load = linalg.null_space(np.c_[currents, drops].T)
        noise = left_of(self.residuals @ unlike_load, unlike_load.T @ voltages).noise if unlike_load.size else 1
        if bus == model.metering.root:  # All other voltages fall against its own with any load that only it has.
            noise /= left_of(self.residuals, currents).noise
        for signatures in (currents, drops)[: 1 + bool(drops.any())]:
            left, cost, _ = left_of(self.residuals, signatures)
            yield Hypothesis("none", cost + against, left, self.estimate)
        for signatures in (voltages, np.c_[voltages, currents]):
            left, cost, _ = left_of(self.residuals, signatures)
            if noise > FAULTY_VARIANCE_RATIO:
                yield Hypothesis("device", cost + against + RIVAL_COST, left, self.estimate, frozenset([bus]))
            else:
                yield Hypothesis("none", cost + against, left, self.estimate)

    def _other_phases(self, meter: int) -> Iterator[Hypothesis]:
        """Its voltage then follows its neighbours' on the new phase, which also tells where on the cable it is."""
        estimate, whitening, metering = self.estimate, self.screen.model.step_whitening, self.estimate.metering
        bus, tree, signature = int(metering.meter_bus[meter]), estimate.tree, whitening[:, meter]
        leaf, own = int(tree.behind[bus, : tree.leaves].argmax()), signature @ signature
        for phase in sorted(set(metering.phase.tolist()) - {metering.phase[meter]}):
            phases, others = metering.phase.copy(), np.flatnonzero(metering.phase == phase)
            phases[meter] = phase
            moved = replace(estimate, metering=replace(metering, phase=phases))
            residuals = self.steps @ residual_map(moved).T
            nearest = others[np.argsort(abs(residuals[:, others] - residuals[:, [meter]]).sum(axis=0))[: 2 * SHORTLIST]]
            near = np.asarray(tree.behind[[bus, *metering.meter_bus[nearest]]].any(axis=0))
            for node in [-1, *(tree.leaves + np.flatnonzero(near[tree.leaves :])).tolist()]:
                placed = replace(moved, tree=replace(tree, behind=tree.regrafted(leaf, node)))
                residuals = self.steps @ residual_map(placed).T
                followed = residuals[:, nearest].cumsum(axis=1) / np.arange(1, len(nearest) + 1)
                apart = residuals[:, [meter]] - np.c_[residuals[:, nearest], followed]
                followed_read = self.unread[:, [meter, nearest[0]]].sum(axis=1, keepdims=True) < 1 / 2
                squares = own * apart[:, [abs(apart).sum(axis=0).argmin()]] ** 2 * followed_read
                whitened = self._gaps(residuals @ whitening.T)
                rest = sum_squares(whitened, axis=1) - (whitened @ signature) ** 2 / (own or 1)
                left, cost, _ = with_noise(rest, squares, len(whitening))
                yield Hypothesis("phase", cost + 2 * log(2 * metering.meters), left, placed, frozenset([bus]), leaf)

    def _effects(self, branch: Mask, ohms: Real) -> Real:
        """Shape (rows of `ohms`, rows, whitened): of a line that has these buses behind it."""
        drops = np.einsum("av,pvr->arp", ohms, self._regressors @ branch.astype(float))
        return np.asarray(drops @ (self._weights @ branch.astype(float)))

    def _phases_of(self, branch: Mask) -> Mask:
        metering = self.estimate.metering
        return np.asarray(metering.phase_members @ branch[metering.meter_bus] > 0)

    def _impedances(self, line: int, behind: Mask | None = None, only: Cause | None = None) -> Iterator[Hypothesis]:
        """In all its values, as of a new cable; in all conductors or one, as from a joint; or in its neutral."""
        estimate, patterns = self.estimate, self.screen.patterns
        estimate = estimate if behind is None else replace(estimate, tree=replace(estimate.tree, behind=behind))
        branch = estimate.tree.behind[:, line]
        phases, signatures = np.flatnonzero(self._phases_of(branch)), self._weights @ branch.astype(float)
        kinds: list[tuple[Cause, int, int | None]] = [("impedance", 0, None), ("impedance", 1, None)]
        if len(phases) > 1:
            kinds += [("neutral", 2, None), *(("impedance", 1, int(phase)) for phase in phases)]
        on_phase = (estimate.metering.by_bus(estimate.metering.phase_members) > 0) & branch
        for cause, pattern, phase in (kind for kind in kinds if only in (None, kind[0])):
            affected = branch if phase is None else on_phase[phase]
            if affected.sum() == 1 < branch.sum():  # That is a joint in the one meter's service.
                continue
            if phase is None:
                effect, noisy = self._effects(branch, patterns[[pattern]]), signatures[phases]
            else:
                effect, noisy = (
                    np.outer(self._regressors[phase, 0] @ branch, signatures[phase])[None],
                    signatures[[phase]],
                )
            size, std, residuals = fitted(self.residuals, self._gaps(effect))
            if abs(size[0]) > max(self.screen.material[line], STRONG_SIGMA * std[0]):
                left, cost, _ = left_of(residuals, noisy.T)
                cost += 2 * log(len(estimate.certain)) + VALUE_CHI2
                buses, ohms = frozenset(np.flatnonzero(affected).tolist()), patterns[pattern]
                yield Hypothesis(cause, cost, left, estimate, buses, line, size * ohms, std * abs(ohms))

    def _if_known(self, change: Hypothesis) -> Hypothesis:
        """Of a home that stood empty the model knows neither the timing nor the gain, so their errors are no change."""
        occupied = self.estimate.metering.meter_bus[self.screen.model.newly_occupied(self.steps)]
        unknown = change.of_a_device and change.buses <= set(occupied.tolist())
        return Hypothesis("none", change.cost, change.left, self.estimate) if unknown else change

    def _as_an_error(self, change: Hypothesis) -> Hypothesis | None:
        """No change, but the ohms were misjudged by as much: as of a home that stood empty while they were learned.

        Or a home's loads have been too brief for its spot voltages, which hides up to a usual service's resistance.
        """
        if change.cause != "impedance" or len(change.buses) < self.estimate.tree.behind[:, change.line].sum():
            return None
        services = self.estimate.ohms[0, : self.estimate.tree.leaves]
        hidden_ohm = (
            self.time_base.misalignment * np.median(services) * (change.change[0] < 0 and change.line < len(services))
        )
        deviations = change.change[0] / (np.hypot(self.line_std[change.line], hidden_ohm) or 1e-9)
        cost = change.cost - 2 * log(len(self.line_std)) - VALUE_CHI2 + 2 * deviations**2
        return replace(change, cause="none", cost=float(cost), buses=frozenset())

    def _feed(self, line: int, behind: Mask) -> Hypothesis:
        """With these buses behind the lines, and any ohms in this one."""
        estimate, branch, moved = self.estimate, behind[:, line], np.zeros(self.residuals.shape)
        changed = np.flatnonzero((behind != estimate.tree.behind).any(axis=0))
        for sign, lines in (
            (1, estimate.tree.behind[:, changed].astype(float)),
            (-1, behind[:, changed].astype(float)),
        ):
            drops = np.einsum("pvrl,vl->prl", self._regressors @ lines, estimate.ohms[:, changed])
            moved += sign * (drops @ (self._weights @ lines).swapaxes(1, 2)).sum(axis=0)
        usual = self.screen.patterns[:1]
        size, std, residuals = fitted(self.residuals + self._gaps(moved), self._gaps(self._effects(branch, usual)))
        left, cost, _ = left_of(residuals, (self._weights @ branch.astype(float))[self._phases_of(branch)].T)
        negative = min(estimate.ohms[0, line] + size[0], 0) / np.hypot(std[0], self.screen.material[line])
        cost += 4 * log(len(estimate.certain)) + VALUE_CHI2 + RIVAL_COST * (negative**2 + (line < estimate.tree.leaves))
        after, buses = replace(estimate, tree=replace(estimate.tree, behind=behind)), np.flatnonzero(branch).tolist()
        return Hypothesis("feed", cost, left, after, frozenset(buses), line, size * usual[0], std * abs(usual[0]))

    def _feeds(self, line: int) -> list[Hypothesis]:
        """Its branch is fed from another node, and perhaps at another of its own. One end after the other is varied.

        A new line between nearly the same nodes is a change of impedance.
        """
        tree, tried = self.estimate.tree, dict[tuple[int, int], Hypothesis]()
        shared = tree.paths * np.maximum(self.estimate.ohms[0], 0) @ tree.paths.T
        apart, inside = (
            shared.diagonal()[:, None] + shared.diagonal() - 2 * shared,
            tree.paths[tree.leaves : -1, line] > 0,
        )
        nodes = [-1, *(tree.leaves + np.flatnonzero(~inside)).tolist()]
        entries, node, entry = [line, *(tree.leaves + np.flatnonzero(inside)).tolist()], -1, line
        for turn in range(MAX_ALTERNATIONS):
            for pair in [(node, one) for one in entries] if turn % 2 else [(one, entry) for one in nodes]:
                if (
                    pair not in tried
                    and apart[tree.parents[line], pair[0]] + apart[line, pair[1]] > self.screen.material[line]
                ):
                    tried[pair] = self._feed(line, tree.regrafted(line, *pair))
            node, entry = min(tried, key=lambda pair: tried[pair].cost, default=(node, entry))
        return list(tried.values())

    def _regrouped(self, best: Hypothesis) -> list[Hypothesis]:
        """The model may have a meter on the wrong side of that line, so each branch is tried on the other side."""
        found: list[Hypothesis] = []
        for _ in range(MAX_ITERATIONS if best.line >= self.estimate.tree.leaves else 0):
            tree, line, trials = best.estimate.tree, best.line, list[Hypothesis]()
            sizes, within = tree.behind.sum(axis=0), tree.behind[tree.behind[:, line]].sum(axis=0)
            for other in np.flatnonzero(
                (sizes > 0) & ((within == 0) | ((within == sizes) & (sizes < sizes[line] - 1)))
            ):
                behind = tree.regrafted(int(other), int(tree.parents[line]) if within[other] else line)
                trials += (
                    [self._feed(line, behind)] if best.cause == "feed" else self._impedances(line, behind, best.cause)
                )
            found += trials
            if (better := min(trials, key=attrgetter("cost"), default=best)).cost > best.cost - STRONG_CHI2:
                break
            best = better
        other_causes = best.cause != "feed" and best.estimate is not self.estimate
        return found + list(self._impedances(best.line, best.estimate.tree.behind) if other_causes else ())

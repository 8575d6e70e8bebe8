"""What has been learned of a radial network, and the lines that users read."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot, log
from typing import NamedTuple

import numpy as np
from msgspec import structs

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Index, Mask, Real
from monitor.core.model import Line, Model
from monitor.core.thresholds import DECISIVE_CHI2, POOR_FIT_RATIO, STRONG_SIGMA, SUGGESTIVE_SIGMA
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph
from monitor.topology.radial.fit import TreeFit
from monitor.topology.radial.problem import slopes_of
from monitor.topology.radial.search import Found, margins
from monitor.topology.radial.tree import Tree
from monitor.topology.report import buses_of, lines_of, node_names

EXCITED_FRACTION = 0.5
"""A value is stated only if the readings have removed this much of the variance that its prior had."""
UNSEEN_RATIO = 3
"""Nor is a resistance whose error bar is this many times the usual line's ohms, and more than its own."""
NEGLIGIBLE_FRACTION = 0.03
"""Of the usual line's resistance: about a metre of cable."""
ON_TRUNK_FRACTION = 0.1
"""Of the usual line's resistance. A service that is known to be shorter is none, even if all other homes have one."""
MIN_COUPLING = 0.1
"""Of the mutual resistance to a phase's own. A neutral no thicker than nine conductors gives more."""
PATH_ERROR_FRACTION = 0.25
"""Of the linearisation's error on the whole path to a line, the part that falls on that one line."""
MAX_UNEXPLAINED_FRACTION = 0.1
"""Of the voltage drops. A tree that leaves more, and more than noise, is no model of this grid at all."""
GROSS_MISFIT_FRACTION = 0.25
"""Of a lack of fit beyond a poor one: this much of it may be what favours a wrong line."""


class Approximation(NamedTuple):
    """Relative errors that more readings would not remove."""

    linearisation: float
    scale: float
    """Of all impedances alike, from currents that are not quite those that flowed."""


@dataclass(frozen=True, eq=False)
class RadialEstimate:
    metering: MeasurementModel
    tree: Tree
    ohms: Real
    """Shape (values, lines). What the readings do not show is as its prior has it, so that these predict."""
    stated: Real
    std: Real
    """The same as users read them, and their deviations: NaN for what the readings do not show."""
    certain: Mask
    gains: Real
    """What each meter's current must be multiplied by."""

    @classmethod
    def of(cls, found: Found, unsure_phases: Mask, approximation: Approximation) -> "RadialEstimate":
        fit, tree, metering = found.fit, found.fit.tree, found.fit.problem.metering
        stated, std = _stated(fit, approximation)
        impossible = (stated[: metering.current_parts] < -STRONG_SIGMA * std[: metering.current_parts]).any(axis=0)
        if metering.three_phase:  # Some pattern of currents would draw power from a line whose mutual r is above its r.
            impossible |= stated[-2] - stated[0] > STRONG_SIGMA * np.hypot(std[0], std[-2])
        stated[: metering.current_parts] = np.maximum(stated[: metering.current_parts], 0)
        stated[:, impossible] = std[:, impossible] = np.nan
        certain = (margins(found) > _decisive(fit)) & ~impossible & np.isfinite(stated[0]) & _joins_its_phases(fit)
        certain &= fit.values[0] > STRONG_SIGMA * approximation.linearisation * fit.depths
        if not metering.three_phase and not fit.explains_within(approximation.linearisation):
            certain[tree.leaves :] = False  # Meters on three phases misfit so, and each phase's pass for a branch.
        # A line that no wire could be makes up for a wrong one above it.
        certain[[line for line in tree.parents[impossible] if line >= 0]] = False
        if len(unsure := np.unique(metering.meter_bus[unsure_phases])):
            certain &= ~tree.behind[unsure].any(axis=0) & (len(unsure) <= 2)  # Many wrong phases mislead every line.
        return cls(metering, tree, fit.ohms, stated, std, certain, fit.gains)._without_negligible_guesses()

    def _without_negligible_guesses(self) -> "RadialEstimate":
        """Noise alone splits some junctions in two. Were such a line real, it would be too short to matter.

        Many of them are no noise, but a trunk whose homes are close together.
        """
        usual = np.median(self.stated[0, self.certain]) if self.certain.any() else 0
        negligible = ~self.certain & (self.stated[0] + self.std[0] < NEGLIGIBLE_FRACTION * usual)
        negligible[: self.tree.leaves] = False
        few = 0 < self.stated[0, negligible].sum() < STRONG_SIGMA * NEGLIGIBLE_FRACTION * usual
        return self.rearranged(self.tree.behind & ~negligible) if few else self

    @cached_property
    def impedance(self) -> Real:
        """Shape (values, buses, buses)."""
        return np.asarray((self.tree.behind * self.ohms[:, None]) @ self.tree.behind.T)

    @cached_property
    def slopes(self) -> Real:
        """Shape (meters, currents), on the currents as they are read."""
        return np.asarray(slopes_of(self.metering, self.impedance) * np.tile(self.gains, self.metering.current_parts))

    @cached_property
    def load_signatures(self) -> Real:
        """Shape (meters, phases, lines + 1): the drops for an ampere drawn at each line's far end, and at the root."""
        metering, tree = self.metering, self.tree
        shared = (tree.behind[metering.meter_bus] * self.ohms[:, None]) @ tree.paths.T
        lag = metering.phase[:, None] - np.unique(metering.phase)
        if not metering.three_phase:
            return np.asarray(shared[0][:, None])
        angle = 2 * np.pi / 3 * metering.rotation * lag[..., None]
        mutual = shared[-2][:, None] * np.cos(angle) - shared[-1][:, None] * np.sin(angle)
        return np.asarray(np.where(lag[..., None] == 0, shared[0][:, None], mutual))

    @cached_property
    def graph(self) -> tuple[Graph, Index]:
        """As `Tree.graph`. A meter whose own line is known to have next to no resistance sits at its junction.

        The fewer of the meters seem to, the more precisely that must be known.
        """
        tree, (r_ohm, r_std) = self.tree, np.nan_to_num([self.stated[0], self.std[0]], nan=np.inf)
        usual = np.median(r_ohm[self.certain]) if self.certain.any() else 0
        none = (r_ohm < SUGGESTIVE_SIGMA * r_std) & (r_std < usual)
        none &= (r_std < usual * max(none[: tree.leaves].mean(), ON_TRUNK_FRACTION)) & (tree.parents >= 0)
        leaves, merged = np.flatnonzero(none[: tree.leaves]), np.zeros(len(none), bool)
        leaves = leaves[np.argsort(r_ohm[leaves] + r_std[leaves], kind="stable")]
        merged[leaves[np.unique(tree.parents[leaves], return_index=True)[1]]] = True
        return tree.graph(merged)

    def model(self, like: Model) -> Model:
        """With the junctions' names, and the meters' clocks and doubts, that an earlier model has."""
        metering, (graph, lines), earlier = self.metering, self.graph, {bus.id: bus for bus in like.buses}
        names = node_names(metering, graph, like)
        ohms, spread = (metering.as_ohms(values[:, lines]) for values in (self.stated, self.std))
        buses = tuple(
            structs.replace(bus, clock_offset_s=was.clock_offset_s, timing=was.timing, assignment=was.assignment)
            if (was := earlier.get(bus.id))
            else bus
            for bus in buses_of(metering, names, graph)
        )
        found = lines_of(metering, graph, names, ohms, spread, self.certain[lines])
        return structs.replace(like, root=metering.root_name, buses=buses, lines=found)

    def line(self, line: int, like: Model) -> Line:
        """As such a model has it. For a meter at its junction, it is the line that leads there, with no ohms."""
        graph, lines = self.graph
        names, found = node_names(self.metering, graph, like), self.model(like).lines
        for a, b in graph.ends[lines == line].tolist():
            return next(one for one in found if (one.from_bus, one.to_bus) == (names[a], names[b]))
        bus = names[int(self.tree.behind[:, line].argmax())]
        return Line(next(one.from_bus for one in found if one.to_bus == bus), bus, r_ohm=0.0)

    def rearranged(self, behind: Mask) -> "RadialEstimate":
        """With other buses behind its lines. Lines that now feed the same ones are in series, and become one."""
        tree = Tree.of_branches(behind, self.tree.root)
        place = {key: line for line, key in enumerate(tree.keys)}
        same = np.array([place.get(key, -1) for key in Tree(behind, tree.root).keys])[:, None] == np.arange(len(place))

        def summed(values: Real) -> Real:
            return np.where(np.isnan(values) @ same, np.nan, np.nan_to_num(values) @ same)

        ohms = {"ohms": self.ohms @ same, "stated": summed(self.stated), "std": np.sqrt(summed(self.std**2))}
        return replace(self, tree=tree, certain=self.certain @ same, **ohms)

    def with_more(self, line: int, ohms: Real, std: Real) -> "RadialEstimate":
        """With these ohms added to a line's."""
        more = np.arange(self.ohms.shape[1]) == line
        ohms, std = ohms[:, None] * more, std[:, None] * more
        stated = self.stated + ohms
        stated[0] = np.maximum(stated[0], 0)
        return replace(self, ohms=self.ohms + ohms, stated=stated, std=np.hypot(self.std, std))


def _decisive(fit: TreeFit) -> float:
    """The margin that a claim needs. The odds are for all of the model's lines together, and a lack of fit is no noise:
    twice a line's share of it may favour that line."""
    lines, dof = fit.values.shape[1], fit.residual.size
    if not fit.explains and fit.chi_square > MAX_UNEXPLAINED_FRACTION**2 * sum_squares(fit.problem.target):
        return np.inf
    excess = 2 * max(fit.ratio - 1, 0) / lines + GROSS_MISFIT_FRACTION * max(fit.ratio - POOR_FIT_RATIO, 0)
    return float(DECISIVE_CHI2 + 2 * log(lines) + excess * dof / fit.problem.noise)


def _joins_its_phases(fit: TreeFit) -> Mask:
    """The lines that have one phase behind them, or a meter of several, or else couple their phases as a cable does.

    Any other may be several lines, one for each phase, that happen to be about as long.
    """
    metering, behind = fit.problem.metering, fit.tree.behind
    if not metering.three_phase:
        return np.ones(behind.shape[1], bool)
    phases, mutual = metering.by_bus(metering.phase_members) > 0, fit.problem.basis[:, -2]
    variance = np.einsum("a,lab,b->l", mutual, fit.line_covariance, mutual) * fit.problem.noise
    coupled = fit.ohms[-2] > np.maximum(np.sqrt(2 * variance), MIN_COUPLING * fit.ohms[0])
    return np.asarray(coupled | ((phases @ behind).sum(axis=0) == 1) | (phases.sum(axis=0) > 1) @ behind)


def _stated(fit: TreeFit, approximation: Approximation) -> tuple[Real, Real]:
    """The values that the loads have excited, and their deviations.

    Where balanced load shows only the positive sequence, that is stated in place of a line's own values.
    """
    problem, metering, lines = fit.problem, fit.problem.metering, fit.values.shape[1]
    maps, excited = np.tile(problem.basis.T, (lines, 1, 1)), fit.informed > EXCITED_FRACTION
    covariance = fit.line_covariance * problem.noise
    if metering.three_phase:
        sequence = maps.copy()
        sequence[:, : metering.current_parts] -= maps[:, -2:][:, : metering.current_parts]
        variance, positive = (np.einsum("lva,lab,lvb->vl", x, covariance, x) for x in (maps, sequence))
        balanced = positive[0] < variance[0] / STRONG_SIGMA**2
        maps[balanced], excited[-2:, balanced] = sequence[balanced], False
        if metering.reactive:
            prior = fit.spreads[1] ** 2 + fit.spreads[-1] ** 2
            excited[1, balanced] = (positive[1] < (1 - EXCITED_FRACTION) * prior)[balanced]
    values = np.einsum("lva,al->vl", maps, fit.values)
    shared = hypot(np.median(problem.gain_std), *approximation)
    std = np.sqrt(np.einsum("lva,lab,lvb->vl", maps, covariance, maps) * problem.noise + (shared * values) ** 2)
    std = np.hypot(std, PATH_ERROR_FRACTION * approximation.linearisation * fit.depths)
    usual = np.median(abs(values[0, fit.wald >= np.median(fit.wald)]))
    excited[0] = (std[0] < np.maximum(UNSEEN_RATIO * usual, abs(values[0]))) & (fit.informed[0] > 0.99)
    return np.where(excited & excited[0], values, np.nan), np.where(excited & excited[0], std, np.nan)

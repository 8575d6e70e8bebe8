"""Score tests of every single change on the steps from row to row, which a slow unmetered load hardly enters.

A change of `δ` explains `2·δ·score − δ²·information` of a row's chi-square. No row counts for more than a bound, since
any one of them may be an unmetered load's step, and each is weighed against the scores that the quiet rows had.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Real
from monitor.core.thresholds import DECISIVE_CHI2
from monitor.detection.meters.residuals import ResidualModel
from monitor.estimation.parameters.calibration import MAX_GAIN_ERROR
from monitor.measurement.model import MeasurementModel

ROW_CHI2 = DECISIVE_CHI2 - 2
"""The most that one row counts for or against a change: one in 400 may be anything."""
MATERIAL_FRACTION = 0.1
"""Of the resistance from the supply to a line's far end. A model's own errors and the seasons move it by less."""
SUSPECT_VARIANCE_RATIO = 4
FAULTY_VARIANCE_RATIO = 25
"""Of one meter's noise to what it was. From the first on it may be on another phase. A home's own load, or that of an
unmetered neighbour, does not give the second."""
WINDOWS = (6, 9, 13, 18, 25, 34, 48, 68, 96, 136, 192)
"""The numbers of latest rows that are tested."""


class Scores(NamedTuple):
    """Each array has a row for each step."""

    score: Real
    information: Real
    """For each change."""
    voltages: Real
    """For each voltage, its squared normalised residual."""
    chi_square: Real

    def rows(self, part: slice) -> "Scores":
        return Scores(*(one[part] for one in self))

    def followed_by(self, more: "Scores") -> "Scores":
        return Scores(*(np.concatenate(pair) for pair in zip(self, more, strict=True)))


class Baseline(NamedTuple):
    """What the quiet rows gave: for each change its size and information, and each test's variance over the nominal."""

    size: Real
    information: Real
    inflation: Real
    voltage_inflation: Real

    @classmethod
    def of(cls, scores: Scores) -> "Baseline":
        information = scores.information.sum(axis=0) + 1e-300
        size = scores.score.sum(axis=0) / information
        inflation = sum_squares(scores.score - size * scores.information, axis=0) / information
        return cls(size, information, np.maximum(inflation, 1), np.maximum(scores.voltages.mean(axis=0), 1))


class Suspicion(NamedTuple):
    evidence: float
    rows: int
    """How many of the latest steps it rests on."""


def patterns(metering: MeasurementModel, usual: Real) -> Real:
    """Shape (kinds, values): a line's ohms growing in the `usual` ratios, in its conductors, and in its neutral."""
    own = np.eye(len(usual))
    return np.array([usual, own[0], own[0] + own[-2]] if metering.three_phase else [usual, own[0]])


@dataclass(frozen=True, eq=False)
class Screen:
    """The changes are, for each line: each of the `patterns`; one phase's conductor; and its branch losing the path
    that it shares with the rest. Then for each meter, its current's gain."""

    model: ResidualModel

    @cached_property
    def patterns(self) -> Real:
        ohms = self.model.estimate.ohms
        return patterns(self.model.metering, ohms.sum(axis=1) / (ohms[0].sum() or 1))

    @cached_property
    def branches(self) -> Real:
        """Shape (phases, whitened, lines): the signature of a volt across each line."""
        metering = self.model.metering
        weights = metering.voltage_weights(self.model.step_whitening[:, : metering.meters])
        return np.asarray(-weights @ self.model.estimate.tree.behind)

    @cached_property
    def material(self) -> Real:
        """For each change, the least size that is worth an alert."""
        estimate = self.model.estimate
        depth = estimate.tree.paths[:-1] @ np.maximum(estimate.ohms[0], 0)
        ohms = MATERIAL_FRACTION * np.maximum(depth, np.median(depth))
        kinds = len(self.patterns) + len(self.branches) * (len(self.branches) > 1)
        return np.concatenate([np.tile(ohms, kinds), np.full(len(ohms) + estimate.metering.meters, MAX_GAIN_ERROR)])

    def flows(self, steps: Real) -> Real:
        """Shape (phases, values, rows, lines): what multiplies each of a line's values."""
        return np.asarray(steps[:, self.model.metering.meters :] @ self._flow_factors)

    def residuals(self, steps: Real) -> Real:
        return np.asarray(steps @ self.constraints.T)

    def scores(self, steps: Real) -> Scores:
        meters, estimate, residuals = self.model.metering.meters, self.model.estimate, self.residuals(steps)
        flows, pull = self.flows(steps), residuals @ self.branches
        above = estimate.tree.paths[estimate.tree.parents].T
        shared = np.einsum("pvrl,vl->prl", flows, estimate.ohms) @ above - np.einsum(
            "pvrl,vl->prl", flows, estimate.ohms @ above
        )
        conductors = [flows[:, 0] * alone[:, None, None] for alone in np.eye(len(flows)) if len(flows) > 1]
        drops = np.array([*np.tensordot(self.patterns, flows, (1, 1)), *conductors, shared])
        weighted = np.einsum("pql,kqrl->kprl", self._overlaps, drops)
        score, information = (np.hstack(list((drops * other).sum(axis=1))) for other in (pull, weighted))
        signatures, amps = self._meter_signatures, steps[:, meters : 2 * meters]
        return Scores(
            np.c_[score, residuals @ signatures * amps],
            np.c_[information, sum_squares(signatures, axis=0) * amps**2],
            (residuals @ self._voltage_signatures) ** 2,
            sum_squares(residuals, axis=1),
        )

    def suspicion(self, scores: Scores, baseline: Baseline, least: float) -> Suspicion | None:
        """The strongest evidence of a material change in the latest rows, if it is above the `least`."""
        latest, size = scores.rows(slice(None, None, -1)), len(self.constraints)
        ends = np.r_[[window - 1 for window in WINDOWS if window < len(latest.score)], len(latest.score) - 1].astype(
            int
        )
        weights = (np.arange(len(latest.score)) <= ends[:, None]) / np.maximum(latest.chi_square / size, 1)
        sums, totals = (weights[:, ::-1].copy() @ one for one in (scores.score, scores.information))
        sums -= baseline.size * totals
        sizes = sums / (totals + 1e-300)
        promising = (abs(sizes) > self.material) & (sizes * sums > least / 2 * baseline.inflation)
        scaled = latest.voltages / baseline.voltage_inflation
        others = np.maximum((latest.chi_square[:, None] - latest.voltages) / size, 1)
        found = [
            (np.minimum(scaled / others, SUSPECT_VARIANCE_RATIO + ROW_CHI2) - SUSPECT_VARIANCE_RATIO)
            .cumsum(axis=0)
            .max(axis=1)
        ]
        for end, row, changes in zip(ends + 1, sizes, promising, strict=True):
            if changes.any():
                change, information = row[changes], latest.information[:end, changes]
                gain = change * (2 * latest.score[:end, changes] - (2 * baseline.size[changes] + change) * information)
                left = np.maximum((latest.chi_square[:end, None] - gain) / size, 1) * baseline.inflation[changes]
                shrinkage = 1 + information.sum(axis=0) / baseline.information[changes]
                found.append((np.clip(gain / left, -ROW_CHI2, ROW_CHI2).cumsum(axis=0) / shrinkage).max(axis=1))
        best = max(found, key=np.max)
        return Suspicion(float(best.max()), 1 + int(best.argmax())) if best.max() > least else None

    @cached_property
    def constraints(self) -> Real:
        return np.asarray(self.model.step_whitening @ self.model.mapping)

    @cached_property
    def _flow_factors(self) -> Real:
        estimate, metering = self.model.estimate, self.model.metering
        amperes = np.diag(np.tile(estimate.gains, metering.current_parts))
        return np.asarray(metering.current_regressors(amperes) @ estimate.tree.behind.astype(float))

    @cached_property
    def _overlaps(self) -> Real:
        return np.asarray(np.einsum("pwl,qwl->pql", self.branches, self.branches))

    @cached_property
    def _meter_signatures(self) -> Real:
        return np.asarray(self.model.step_whitening @ self.model.meter_signatures())

    @cached_property
    def _voltage_signatures(self) -> Real:
        signatures = self.model.step_whitening[:, : self.model.metering.meters]
        sizes = np.sqrt(sum_squares(signatures, axis=0))
        return np.asarray(signatures / np.where(sizes > 1e-6 * sizes.max(), sizes, np.inf))

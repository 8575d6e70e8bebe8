"""A Bayesian test of every single hypothesis about the snapshots since an onset, "nothing changed" among them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import log

import numpy as np

from monitor.core.arrays import Array, Real
from monitor.core.thresholds import (
    GROSS_MISFIT_RATIO,
    MAX_ALTERNATIONS,
    STRONG_CHI2,
    STRONG_SIGMA,
    SUGGESTIVE_SIGMA,
    TRANSIENT_SNAPSHOTS,
)
from monitor.detection.hypotheses.ranking import Hypothesis, HypothesisRanking
from monitor.detection.hypotheses.switchings import (
    BEAM_WIDTH,
    Residuals,
    Switching,
    pairs_of_switchings,
    shortlist,
    switched,
)
from monitor.detection.residuals import Checked
from monitor.detection.threshold import MAX_VARIANCE_INFLATION, ChiSquareThreshold
from monitor.estimation.imputation import PseudoMeasurements, Sample
from monitor.estimation.parameters.network import NetworkParameters
from monitor.estimation.parameters.update import Posterior, marginal_likelihood
from monitor.estimation.parameters.wls import is_negative
from monitor.topology.estimate import NetworkEstimate

MAX_TEST_READINGS = 1600
"""The latest rows that hold this many meters' readings are tested, which bounds the time that a large grid takes."""
SHORTLIST_ROWS = 12
"""On which switchings are shortlisted, and the fewest rows that are tested: enough for the loads to differ."""
DOMINANT_FRACTION = 0.3
"""One reading or one line that accounts for this much of a misfit is its likely cause."""
SUSPECT_FRACTION = 0.02
"""A device is suspected if its residuals, spikes aside, are this much of the worst one's: faults vary with load."""
GAIN_STEP_FRACTION = 0.01
"""The prior deviation of a step in a voltage's gain: the worst accuracy class of a metering transformer."""


def samples_to_test(since: Sequence[Checked], pseudo: PseudoMeasurements) -> list[Sample]:
    """The latest snapshots. A voltage that was bad just once in many was a spike, whatever else has happened."""
    meters = pseudo.metering.meters
    since = since[-max(MAX_TEST_READINGS // meters, SHORTLIST_ROWS) :]
    bad = Counter(column for checked in since for column in checked.bad)
    spikes = [(column,) for column in bad if column < meters and bad[column] == 1 and len(since) > SHORTLIST_ROWS / 2]
    return [pseudo.excluding(c.sample, c.bad[0]) if c.bad in spikes else c.sample for c in since]


def rank_hypotheses(
    estimate: NetworkEstimate,
    samples: Sequence[Sample],
    pseudo: PseudoMeasurements,
    threshold: ChiSquareThreshold,
    *,
    pairs: bool,
) -> HypothesisRanking:
    """Shortlist, fit, exclude any reading that the best hypothesis finds bad, and go round again.

    With `pairs`, two switchings at once are tried if nothing single fits.
    """
    network = estimate.network
    samples = [network.with_load_noise(sample, pseudo.mean_square) for sample in samples]
    if threshold.variance_inflation > MAX_VARIANCE_INFLATION:  # amid bursts of noise, the worst snapshots would decide
        sizes = np.array([network.impute(sample).chi_square + 1 for sample in samples])
        weights = np.sqrt(np.minimum(np.median(sizes) / sizes, 1))
        samples = [sample.scaled(weight) for sample, weight in zip(samples, weights, strict=True)]
    rows, turn = _balanced(network, samples), 0
    while True:
        hypotheses = HypothesisSet(estimate, samples, rows, pseudo, threshold)
        ranking = hypotheses.ranking([], hypotheses.switchings())
        to_beat = GROSS_MISFIT_RATIO * max(ranking.best.posterior.chi_square, hypotheses.residuals.noise)
        ranking = hypotheses.ranking(ranking.ranked, hypotheses.others(to_beat))
        if pairs and not ranking.fits and not _worst_reading(ranking.best.posterior, samples):
            ranking = hypotheses.ranking(ranking.ranked, hypotheses.double_switchings())
        best = ranking.best.posterior
        worst = None if ranking.fits else _worst_reading(best, samples)
        # The best hypothesis imputes lost currents better than the balance did, which may change the ranking.
        plain = threshold.score(best.chi_square, best.dof) < SUGGESTIVE_SIGMA and not ranking.rivals
        again = turn == 0 and not plain and any(sample.gaps[network.metering.load_columns].any() for sample in samples)
        if (turn := turn + 1) > MAX_ALTERNATIONS or not (worst or again):
            return ranking
        rows = best.rows
        if worst:
            samples[worst[0]] = pseudo.excluding(samples[worst[0]], worst[1])


@dataclass(frozen=True, eq=False)
class HypothesisSet:
    """Gives hypotheses, each with its marginal likelihood on the `samples`."""

    estimate: NetworkEstimate
    samples: list[Sample]
    rows: Array
    """The samples with their gaps imputed as well as is known."""
    pseudo: PseudoMeasurements
    threshold: ChiSquareThreshold

    def ranking(self, so_far: list[Hypothesis], more: Iterator[Hypothesis]) -> HypothesisRanking:
        """`more` come best first, so one that cannot be fitted at all ends them."""
        hypotheses = [self.null, *so_far]
        with suppress(np.linalg.LinAlgError):
            hypotheses.extend(more)
        by_name: dict[object, Hypothesis] = {}
        for hypothesis in sorted(hypotheses, key=lambda hypothesis: hypothesis.neg2_log_posterior):
            by_name.setdefault(hypothesis.name, hypothesis)
        ranked = list(by_name.values())
        best = ranked[0].posterior
        return HypothesisRanking(ranked, self.null, bool(best.chi_square <= self.threshold.limit(best.dof)))

    @cached_property
    def null(self) -> Hypothesis:
        return self._fitted(self.estimate.network, 0, iterations=1)

    @cached_property
    def residuals(self) -> Residuals:
        gaps = np.array([sample.gaps for sample in self.samples[-SHORTLIST_ROWS:]])
        return Residuals(self.estimate.network, self.rows[-SHORTLIST_ROWS:], gaps)

    def switchings(self) -> Iterator[Hypothesis]:
        """The shortlist, and the topologies seen before."""
        yield from self._switched([switching] for switching in shortlist(self.residuals))
        against = 2 * log(1 + len(self.estimate.earlier_topologies))
        for closed in self.estimate.earlier_states():
            yield self._fitted(replace(self.estimate.network, closed=closed), against)

    def double_switchings(self) -> Iterator[Hypothesis]:
        return self._switched(pairs_of_switchings(self.residuals))

    def others(self, to_beat: float) -> Iterator[Hypothesis]:
        """One line's impedance changed, one device is faulty, or one meter is on another phase.

        Those that would plainly leave a chi-square above `to_beat` are not fitted.
        """
        network, residuals, metering = self.estimate.network, self.residuals, self.estimate.metering
        gains = residuals.line_gains()
        for line in np.argsort(-gains)[:BEAM_WIDTH].tolist():
            if gains[line] > max(DOMINANT_FRACTION * residuals.excess, residuals.total - to_beat):
                # A bad joint in a low-voltage cable may well have more ohms than the longest line.
                std = max(float(abs(network.ohms[:, line]).max()), network.new_line_ohm * metering.interval_power)
                free = network.with_process_noise(network.places_of(line), std)
                yield replace(self._fitted(free, 2 * log(len(network.ends))), line=line)
        squares = _normalized_residuals(network, self.samples[-SHORTLIST_ROWS:])
        by_meter: Real = np.sort(squares.reshape(len(squares), -1, metering.meters).sum(axis=1), axis=0)
        lasting, total = by_meter[:-TRANSIENT_SNAPSHOTS].sum(axis=0), by_meter.sum(axis=0)  # the worst may be spikes
        least = SUSPECT_FRACTION * total.max() * (1 - TRANSIENT_SNAPSHOTS / len(squares))
        for meter in np.argsort(-lasting)[:2].tolist():
            hopeless = len(metering.buses) == metering.meters and total[meter] < (residuals.total - to_beat) / 3
            if not hopeless and lasting[meter] > least > 0:
                yield from self._faults(meter)
                yield from self._other_phases(meter)

    def _faults(self, meter: int) -> Iterator[Hypothesis]:
        network, metering = self.estimate.network, self.estimate.metering
        bus, against = int(metering.meter_bus[meter]), 2 * log(4 * metering.meters)
        free_gain = network.with_process_noise(np.array([meter]), GAIN_STEP_FRACTION)
        columns = metering.columns_of(metering.buses[bus])
        yield replace(self._fitted(free_gain, against, iterations=1), device=bus)
        for wrong in (columns[columns < metering.meters], columns[columns >= metering.meters], columns):
            samples = [self.pseudo.excluding(sample, wrong) for sample in self.samples]
            yield Hypothesis(marginal_likelihood(network, samples, iterations=1), self.estimate, against, device=bus)

    def _other_phases(self, meter: int) -> Iterator[Hypothesis]:
        metering = self.estimate.metering
        bus, phase = metering.meter_bus, metering.phase
        if metering.infers_phases and (bus == bus[meter]).sum() == 1 and (phase == phase[meter]).sum() > 1:
            for other in sorted(set(phase.tolist()) - {phase[meter]}):
                moved = replace(metering, phase=np.where(np.arange(metering.meters) == meter, other, phase))
                yield self._fitted(replace(self.estimate.network, metering=moved), 2 * log(2 * metering.meters))

    def _switched(self, plans: Iterator[list[Switching]]) -> Iterator[Hypothesis]:
        """Each list of switchings fitted, but for those that need a line that cannot exist."""
        estimate, before, lines = self.estimate, self.estimate.network, len(self.estimate.certain)
        for switchings in plans:
            network = switched(before, switchings)
            opened = map(estimate.names_of, np.flatnonzero(before.closed & ~network.closed[:lines]).tolist())
            unlisted = sum(names not in estimate.switches for names in opened) * bool(estimate.switches)
            new = len(network.ends) - lines
            against = 2 * log(lines) * len(switchings) + 4 * log(network.graph.size) * new + STRONG_CHI2 * unlisted
            found = self._fitted(network, against)
            fitted = found.posterior.network
            if not is_negative(fitted.ohms[0, lines:] + STRONG_SIGMA * np.sqrt(fitted.variance[0, lines:])).any():
                yield found

    def _fitted(self, network: NetworkParameters, neg2_log_prior: float, iterations: int = 2) -> Hypothesis:
        posterior = marginal_likelihood(network, self.samples, iterations + bool(len(network.graph.loops)))
        return Hypothesis(posterior, self.estimate.with_network(posterior.network), neg2_log_prior)


def _balanced(network: NetworkParameters, samples: Sequence[Sample]) -> Array:
    """The rows, with lost currents imputed from the balance alone, which holds in any topology."""
    metering, rows = network.metering, np.array([sample.row for sample in samples])
    if metering.head_metered and not network.has_unmetered_load:
        variance = np.array([sample.variance * sample.gaps for sample in samples])
        shares = variance[:, metering.meters :] / (1e-30 - metering.unmetered(variance))
        rows[:, metering.meters :] += shares * metering.unmetered(network.calibrated(rows))
    return rows


def _normalized_residuals(network: NetworkParameters, samples: Sequence[Sample]) -> Real:
    return np.array([network.residual_test.normalized_residuals(sample) for sample in samples])


def _worst_reading(posterior: Posterior, samples: list[Sample]) -> tuple[int, int] | None:
    """The row and column of the one reading that accounts for much of the misfit, if there is one."""
    squares, ess = _normalized_residuals(posterior.network, samples), posterior.network.noise.ess_fraction(len(samples))
    row, column = np.unravel_index(squares.argmax(), squares.shape)
    lasting = np.median(squares[:, column]) > DOMINANT_FRACTION * squares.max() and len(samples) > 2
    dominant = squares.max() * ess > DOMINANT_FRACTION * posterior.chi_square
    return (int(row), int(column)) if dominant and not lasting else None

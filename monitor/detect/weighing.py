"""Weigh every single explanation of the snapshots since an onset, "nothing changed" among them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import log

import numpy as np

from monitor.detect.candidates import HOPELESS, Edit, Residuals, edited, pairs_of_edits, shortlist
from monitor.detect.explanation import Explanation, Verdict
from monitor.detect.gauge import MOST_SLACK, Gauge
from monitor.estimate.guesser import Guesser
from monitor.estimate.screen import Sample
from monitor.grid.arrays import Array, Real
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.fit import is_negative
from monitor.reconstruct.learned import Learned
from monitor.reconstruct.learning import Weighed, weigh

RANKING_ROWS = 12
"""Candidates are ranked on this many of the latest rows, and weighed on all."""
BAD_READING = 0.3
"""One reading that holds this share of an explanation's misfit is a bad reading, whatever the explanation."""
SPIKES = 2
LASTING = 0.02
"""A device is suspected if, without that many rows, its blame is still this share of the worst device's."""
ROUNDS = 4
GAIN_STEP = 0.01
"""The usual size of a step in a voltage's gain."""
UNLISTED = 8
"""The chi-square against a line opening that is not on the list of switches, where there is a list: 50 to 1."""


def explain(learned: Learned, samples: Sequence[Sample], guesser: Guesser, gauge: Gauge, *, deep: bool) -> Verdict:
    """Rank, weigh, set aside any reading that the best explanation finds bad, and go round again.

    If nothing single fits and the search is `deep`, two switchings at once are tried.
    """
    samples = [learned.circuit.wary(sample, guesser.mean_square) for sample in samples]
    if gauge.slack > MOST_SLACK:  # the noise comes in bursts, and the loudest snapshots would decide alone
        loudness = np.array([learned.circuit.screen.mend(sample).chi_square + 1 for sample in samples])
        weights = np.sqrt(np.minimum(np.median(loudness) / loudness, 1))
        samples = [sample.scaled(weight) for sample, weight in zip(samples, weights, strict=True)]
    rows, turn = _balanced(learned.circuit, samples), 0
    while True:
        case = Case(learned, samples, rows, guesser)
        verdict = case.verdict(list(_computable(case.switchings())), gauge)
        to_beat = HOPELESS * max(verdict.best.weighed.chi_square, case.residuals.noise)
        verdict = case.verdict([*verdict.ranked, *_computable(case.others(to_beat))], gauge)
        if deep and not verdict.fits and not _worst_reading(verdict.best.weighed, samples):
            verdict = case.verdict([*verdict.ranked, *_computable(case.double_switchings())], gauge)
        worst = None if verdict.fits else _worst_reading(verdict.best.weighed, samples)
        # The best explanation fills lost currents better than the first guess did, which may change the ranking.
        plain = gauge.score(verdict.best.weighed.chi_square, verdict.best.weighed.freedom) < 2 and not verdict.rivals
        refill = turn == 0 and not plain and any(sample.gaps[learned.circuit.layout.loads].any() for sample in samples)
        if (turn := turn + 1) == ROUNDS or not (worst or refill):
            return verdict
        rows = verdict.best.weighed.rows
        if worst:
            samples[worst[0]] = samples[worst[0]].without(worst[1], guesser.guess(samples[worst[0]].row))


@dataclass(frozen=True, eq=False)
class Case:
    learned: Learned
    samples: list[Sample]
    rows: Array
    """The samples with their gaps filled as well as is known."""
    guesser: Guesser

    def verdict(self, explanations: list[Explanation], gauge: Gauge) -> Verdict:
        by_name: dict[object, Explanation] = {}
        for explanation in sorted([self.nothing, *explanations], key=lambda explanation: explanation.cost):
            by_name.setdefault(explanation.name, explanation)
        ranked = list(by_name.values())
        return Verdict(
            ranked, self.nothing, bool(ranked[0].weighed.chi_square <= gauge.limit(ranked[0].weighed.freedom))
        )

    @cached_property
    def nothing(self) -> Explanation:
        return self._weighed(self.learned.circuit, 0, rounds=1)

    @cached_property
    def residuals(self) -> Residuals:
        gaps = np.array([sample.gaps for sample in self.samples[-RANKING_ROWS:]])
        return Residuals(self.learned.circuit, self.rows[-RANKING_ROWS:], gaps)

    def switchings(self) -> Iterator[Explanation]:
        """The shortlist, and the topologies seen before."""
        yield from self._tried([edit] for edit in shortlist(self.residuals))
        circuit = self.learned.circuit
        for closed in self.learned.earlier_states():
            yield self._weighed(replace(circuit, closed=closed), 2 * log(1 + len(self.learned.seen)))

    def double_switchings(self) -> Iterator[Explanation]:
        return self._tried(pairs_of_edits(self.residuals))

    def others(self, to_beat: float) -> Iterator[Explanation]:
        """One line's impedance changed, one device is faulty, or one meter is on another phase.

        Those that would plainly leave a chi-square above `to_beat` are not fitted.
        """
        circuit, residuals = self.learned.circuit, self.residuals
        gains = residuals.line_gains()[0]
        for line in np.argsort(-gains)[:3].tolist():
            if gains[line] > max(BAD_READING * residuals.excess, residuals.total - to_beat):
                loosened = circuit.widened(circuit.places_of(line), float(abs(circuit.ohms[:, line]).max()))
                yield replace(self._weighed(loosened, 2 * log(len(circuit.ends))), line=line)
        meters = circuit.layout.meters
        blame = np.array([circuit.screen.blame(sample) for sample in self.samples[-RANKING_ROWS:]])
        by_meter: Real = np.sort(blame.reshape(len(blame), -1, meters).sum(axis=1), axis=0)
        lasting = by_meter[:-SPIKES].sum(axis=0)  # without its worst rows, which may be mere spikes
        for meter in np.argsort(-lasting)[:2].tolist():
            hopeless = (
                len(circuit.layout.buses) == meters and by_meter[:, meter].sum() < (residuals.total - to_beat) / 3
            )
            if not hopeless and lasting[meter] > LASTING * by_meter.sum(axis=0).max() * (1 - SPIKES / len(blame)) > 0:
                yield from self._faults(meter)
                yield from self._other_phases(meter)

    def _faults(self, meter: int) -> Iterator[Explanation]:
        circuit = self.learned.circuit
        layout, bus = circuit.layout, int(circuit.layout.seat[meter])
        columns, against = np.flatnonzero(np.tile(layout.seat == bus, 1 + layout.parts)), 2 * log(4 * layout.meters)
        yield replace(self._weighed(circuit.widened(np.array([meter]), GAIN_STEP), against, rounds=1), device=bus)
        for wrong in (columns[columns < layout.meters], columns[columns >= layout.meters], columns):
            samples = [sample.without(wrong, self.guesser.guess(sample.row)) for sample in self.samples]
            yield Explanation(weigh(circuit, samples, rounds=1), self.learned, against, device=bus)

    def _other_phases(self, meter: int) -> Iterator[Explanation]:
        circuit = self.learned.circuit
        layout = circuit.layout
        alone = (layout.seat == layout.seat[meter]).sum() == 1 and (layout.phase == layout.phase[meter]).sum() > 1
        if layout.three_phase and layout.physics == "magnitude" and alone:
            for phase in sorted(set(layout.phase.tolist()) - {layout.phase[meter]}):
                moved = replace(layout, phase=np.where(np.arange(layout.meters) == meter, phase, layout.phase))
                yield self._weighed(replace(circuit, layout=moved), 2 * log(2 * layout.meters))

    def _tried(self, plans: Iterator[list[Edit]]) -> Iterator[Explanation]:
        """Each plan of edits fitted, but for those that need a line that cannot exist."""
        before, learned = self.learned.circuit, self.learned
        for edits in plans:
            circuit = edited(before, edits)
            opened = [
                learned.names_of(line)
                for line in np.flatnonzero(before.closed & ~circuit.closed[: len(before.ends)]).tolist()
            ]
            unlisted = sum(names not in learned.switches for names in opened) * bool(learned.switches)
            new = len(circuit.ends) - len(before.ends)
            against = 2 * log(len(before.ends)) * len(edits) + 4 * log(circuit.graph.size) * new + UNLISTED * unlisted
            found = self._weighed(circuit, against)
            fitted, added = found.weighed.circuit, slice(len(before.ends), None)
            if not is_negative(fitted.ohms[0, added] + 3 * np.sqrt(fitted.variance[0, added])).any():
                yield found

    def _weighed(self, circuit: Circuit, unlikeliness: float, rounds: int = 2) -> Explanation:
        weighed = weigh(circuit, self.samples, rounds + bool(len(circuit.graph.loops)))
        return Explanation(weighed, self.learned.with_circuit(weighed.circuit), unlikeliness)


def _balanced(circuit: Circuit, samples: Sequence[Sample]) -> Array:
    """The rows, with lost currents filled from the balance alone, which holds in any topology."""
    layout, rows = circuit.layout, np.array([sample.row for sample in samples])
    if layout.head_metered and not circuit.stray:
        doubted = np.array([sample.doubt * sample.gaps for sample in samples])
        shares = doubted[:, layout.meters :] / (1e-30 - layout.unmetered(doubted))
        rows[:, layout.meters :] += shares * layout.unmetered(circuit.calibrated(rows))
    return rows


def _computable(explanations: Iterator[Explanation]) -> Iterator[Explanation]:
    """They come best first, so one that is too absurd to fit ends them."""
    with suppress(np.linalg.LinAlgError):
        yield from explanations


def _worst_reading(weighed: Weighed, samples: list[Sample]) -> tuple[int, int] | None:
    """The row and column of the one reading that accounts for much of the misfit, if there is one."""
    blame = np.array([weighed.circuit.screen.blame(sample) for sample in samples])
    row, column = np.unravel_index(blame.argmax(), blame.shape)
    stands_out = blame.max() * weighed.circuit.noise.worth(len(samples)) > BAD_READING * weighed.chi_square
    lasting = np.median(blame[:, column]) > BAD_READING * blame.max() and len(samples) > 2
    return (int(row), int(column)) if stands_out and not lasting else None

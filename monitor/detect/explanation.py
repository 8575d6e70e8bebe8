"""Weigh every single explanation of the snapshots since an onset, "nothing changed" among them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import log

import numpy as np

from monitor.detect.candidates import Edit, Residuals, shortlist
from monitor.detect.gauge import Gauge
from monitor.estimate.screen import Guesser, Sample
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.fit import is_negative
from monitor.reconstruct.learning import Weighed, weigh

SHORTLIST = 8
RANKING_ROWS = 12
"""Candidates are ranked on this many of the latest rows, and weighed on all."""
BAD_READING = 0.3
"""One reading that holds this share of an explanation's misfit is a bad reading, whatever the explanation."""
ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Explanation:
    weighed: Weighed
    unlikeliness: float = 0
    """Minus twice the log of its prior odds against "nothing changed"."""

    @property
    def cost(self) -> float:
        return self.weighed.surprise + self.unlikeliness


@dataclass(frozen=True, eq=False)
class Verdict:
    """Explanations, best first."""

    ranked: list[Explanation]
    nothing: Explanation
    fits: bool
    """Whether the best brings the residuals back to the noise."""

    @property
    def best(self) -> Explanation:
        return self.ranked[0]

    def lead(self, other: Explanation) -> float:
        """The chi-square by which the best beats another, in units of the noise that it leaves."""
        weighed = self.best.weighed
        return (other.cost - self.best.cost) / max(1, weighed.chi_square / max(weighed.freedom, 1))


def explain(circuit: Circuit, samples: Sequence[Sample], guesser: Guesser, gauge: Gauge) -> Verdict:
    """Rank, weigh, set aside any reading that the best explanation finds bad, and go round again."""
    samples = [circuit.wary(sample, guesser.mean_square) for sample in samples]
    rows = np.array([sample.row for sample in samples])
    for turn in range(ROUNDS):
        nothing = Explanation(weigh(circuit, samples, rounds=1))
        doubted = np.array([sample.gaps for sample in samples])
        edits = shortlist(Residuals(circuit, rows[-RANKING_ROWS:], doubted[-RANKING_ROWS:]), SHORTLIST)
        tried = [found for edit in edits if (found := _tried(circuit, edit, samples))]
        ranked = sorted([nothing, *tried, *_rephased(circuit, samples)], key=lambda explanation: explanation.cost)
        best = ranked[0].weighed
        fits = best.chi_square <= gauge.limit(best.freedom)
        refilled = turn == 0 and doubted.any()  # the best explanation fills gaps better than the first guess did
        if not (refilled or (not fits and _set_aside_worst(best, samples, guesser))):
            break
        rows = best.rows
    return Verdict(ranked, nothing, fits)


def _tried(circuit: Circuit, edit: Edit, samples: Sequence[Sample]) -> Explanation | None:
    """The edit fitted, or None if it needs a line that cannot exist."""
    unlikeliness, line = 2 * log(len(circuit.ends)), None
    if edit.closes is not None and edit.ohms is not None:
        line = circuit.line_between(*edit.closes)
        if line is None:
            line, circuit = len(circuit.ends), circuit.with_line(*edit.closes, edit.ohms, circuit.new_line_ohm)
            unlikeliness += 4 * log(circuit.graph.size)
        circuit = circuit.switched(line)
    weighed = weigh(circuit if edit.opens is None else circuit.switched(edit.opens), samples)
    if line is not None:
        ohms, spread = weighed.circuit.ohms[0, line], np.sqrt(weighed.circuit.variance[0, line])
        if is_negative(ohms + 3 * spread):
            return None
    return Explanation(weighed, unlikeliness)


def _rephased(circuit: Circuit, samples: Sequence[Sample]) -> Iterator[Explanation]:
    """The meters whose voltages are oddest, each moved to either other phase."""
    layout = circuit.layout
    if not (layout.three_phase and layout.physics == "magnitude"):
        return
    blame = np.sum([circuit.screen.blame(sample)[: layout.meters] for sample in samples[-RANKING_ROWS:]], axis=0)
    blame[(np.bincount(layout.seat)[layout.seat] > 1) | (np.bincount(layout.phase)[layout.phase] == 1)] = 0
    for meter in np.argsort(-blame)[:2]:
        for phase in set(layout.phase.tolist()) - {layout.phase[meter]} if blame[meter] else ():
            moved = replace(layout, phase=np.where(np.arange(layout.meters) == meter, phase, layout.phase))
            yield Explanation(weigh(replace(circuit, layout=moved), samples), 2 * log(2 * layout.meters))


def _set_aside_worst(weighed: Weighed, samples: list[Sample], guesser: Guesser) -> bool:
    """Doubt the one reading that accounts for much of the misfit, if there is one."""
    blame = np.array([weighed.circuit.screen.blame(sample) for sample in samples])
    k, column = np.unravel_index(blame.argmax(), blame.shape)
    if blame.max() * weighed.circuit.noise.worth(len(samples)) < BAD_READING * weighed.chi_square:
        return False
    samples[k] = samples[k].without(int(column), guesser.guess(samples[k].row))
    return True

"""Foresee each snapshot, by a circuit or, where no topology fits, by the plain regression."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect.gauge import Gauge
from monitor.estimate.guesser import Guesser
from monitor.estimate.regression import Regression
from monitor.estimate.screen import Mended, Sample
from monitor.grid.algebra import energy
from monitor.grid.arrays import Array, Real
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.learning import tracked, weigh
from monitor.reconstruct.reconstruction import Outcome

BATCH = 64
"""Rows between two steps of the recursive least squares, at least; a grid of more meters takes that many."""
CREEP = 0.001
"""The share by which a creeping line's impedance may wander in one snapshot."""
GROSS = 30
"""Times the limit and the lines' own errors, beyond which the full test cannot pass either."""
BAD_VOLTAGES = 2
METERS_PER_BAD_VOLTAGE = 50
"""A snapshot may hold two bad voltages, one more for each fifty meters, and one meter's bad current."""


@dataclass(frozen=True, eq=False)
class Checked:
    """One snapshot, held against the forecast."""

    time_ns: int
    sample: Sample
    """As it was read."""
    mended: Mended
    bad: tuple[int, ...]
    """Columns that had to be set aside for the rest to fit."""
    fits: bool


@dataclass
class Forecast:
    """A model that follows the rows that it is taught, by recursive least squares with forgetting."""

    model: Circuit | Regression
    window: float
    """Snapshots after which one counts for 1/e."""
    block: int = 1
    """Rows that it averages into one."""
    second_opinion: Regression | None = None
    """For a circuit with lines that are guesses. New loads may show a guess to be wrong, and that is no change."""
    restless: list[int] = field(default_factory=list)
    """The lines whose impedance it expects to creep."""
    batch: list[Mended] = field(default_factory=list)
    innovations: list[Real] = field(default_factory=list)
    """For each step, how far it moved each line's first value, in deviations of what noise would."""
    last_bad: tuple[int, ...] = ()

    @classmethod
    def of(cls, outcome: Outcome, window: float) -> "Forecast | None":
        learned, regression = outcome.learned, outcome.regression
        block = regression.block(outcome.moments) if regression else 1
        if learned:
            return cls(learned.circuit, window, block, None if outcome.model.status == "identified" else regression)
        return cls(regression, window, block) if regression else None

    def of_circuit(self, circuit: Circuit, *, changed: bool = False) -> "Forecast":
        return Forecast(circuit, self.window, self.block, None if changed else self.second_opinion, self.restless)

    def finds_usual(self, since: Sequence[Checked]) -> bool:
        """Whether the second opinion foresees what these snapshots have in common."""
        if not self.second_opinion:
            return False
        ours = sum(checked.mended.residual for checked in since)
        theirs = sum(self.second_opinion.mend(checked.sample).residual for checked in since)
        return bool(energy(np.asarray(theirs)) < energy(np.asarray(ours)) / 3)

    def teach(self, row: Mended) -> None:
        self.batch.append(row)
        if len(self.batch) >= self.block * max(BATCH, self.model.layout.meters):
            self.catch_up()

    def catch_up(self) -> None:
        if self.batch:
            model, keep = self.model, float(np.exp(-len(self.batch) / self.window))
            if isinstance(model, Circuit):
                self.model = self._tracked(model, keep)
            else:
                self.model = model.tracked(np.array([mended.row for mended in self.batch]), keep)
            self.batch = []

    def _tracked(self, circuit: Circuit, keep: float) -> Circuit:
        before = circuit.faded(keep)
        for line in self.restless:
            before = before.widened(before.places_of(line), CREEP * abs(before.ohms[0, line]) * len(self.batch) ** 0.5)
        after = tracked(before, self.batch, self.block)
        if self.restless or len(self.batch) >= BATCH / 4:
            gained, moved = circuit.variance[0] / keep - after.variance[0], (after.ohms - before.ohms)[0].real
            telling = (gained > 0) & circuit.closed
            self.innovations.append(np.divide(moved, np.sqrt(abs(gained)), out=np.zeros(len(moved)), where=telling))
        return after

    def check(self, time_ns: int, sample: Sample, guesser: Guesser, gauge: Gauge) -> Checked:
        """Try the cheap test first. It takes the model for exact, so what passes it passes the full one too."""
        mended = self.mend(sample)
        if mended.chi_square <= gauge.limit(mended.freedom):
            checked = Checked(time_ns, sample, mended, (), fits=True)
        else:
            checked = self._closer(Checked(time_ns, sample, mended, (), fits=False), guesser, gauge)
        self.last_bad = checked.bad
        return checked

    def _closer(self, misfit: Checked, guesser: Guesser, gauge: Gauge) -> Checked:
        """The full test costs a hundred cheap ones, so it is left out for a lone spike and amid a gross change."""
        steps, guess = [(misfit.sample, misfit)], guesser.guess(misfit.sample.row)
        while not steps[-1][1].fits and (column := self._worst(steps[-1][0], steps[-1][1].bad)) is not None:
            rest = steps[-1][0].without(column, guess)
            mended, bad = self.mend(rest), (*steps[-1][1].bad, column)
            fits = bool(mended.chi_square <= gauge.limit(mended.freedom))
            steps.append((rest, replace(misfit, mended=mended, bad=bad, fits=fits)))
        last = steps[-1][1]
        if last.fits and len(last.bad) == 1 and last.bad[0] < self.model.layout.meters and not self.last_bad:
            return last
        own_error = self._own_error(last.mended.fitted)
        for sample, checked in steps:
            limit = gauge.limit(checked.mended.freedom)
            if checked.fits:
                return checked
            if checked.mended.chi_square > GROSS * (limit + (0 if checked.bad else own_error)):
                continue
            mended = self._mend_warily(sample, guesser)
            if self.second_opinion and not checked.bad:
                mended = replace(mended, chi_square=min(mended.chi_square, self.second_opinion.mend(sample).chi_square))
            if mended.chi_square <= gauge.limit(mended.freedom):
                return replace(checked, mended=mended, fits=True)
            misfit = misfit if checked.bad else replace(misfit, mended=mended)
        return misfit

    def _own_error(self, row: Array) -> float:
        """About the chi-square that the errors of the lines, taken one by one, give this row."""
        model = self.model
        if not isinstance(model, Circuit) or model.stray or self.restless:
            return np.inf
        layout, shares = model.layout, model.shares[: len(model.layout.buses)]
        flows = abs(layout.drives(row[None, layout.meters :])[:, :, 0] @ shares) ** 2
        signatures = energy(layout.senses(model.laws[:, : layout.meters]) @ shares, axis=1)
        return float((flows * signatures[:, None] * model.variance).sum())

    def mend(self, sample: Sample) -> Mended:
        return self.model.screen.mend(sample) if isinstance(self.model, Circuit) else self.model.mend(sample)

    def _mend_warily(self, sample: Sample, guesser: Guesser) -> Mended:
        """Allowing for the errors of the model itself, and for heavy load."""
        self.catch_up()
        if not isinstance(self.model, Circuit):
            return self.mend(sample)
        weighed = weigh(self.model, [self.model.wary(sample, guesser.mean_square)], rounds=1)
        return replace(weighed.mended[0], chi_square=weighed.chi_square)

    def _worst(self, sample: Sample, bad: tuple[int, ...]) -> int | None:
        """The reading to set aside next, if that many can be bad at once and enough is left to tell."""
        meters, blame = self.model.layout.meters, self.model.screen.blame(sample)
        columns = (*bad, int(blame.argmax()))
        voltages = sum(column < meters for column in columns)
        drawing = {column % meters for column in columns if column >= meters}
        few = voltages <= BAD_VOLTAGES + meters // METERS_PER_BAD_VOLTAGE and len(drawing) <= 1
        return columns[-1] if few and blame.any() and 2 * len(columns) <= len(self.model.constraints) else None

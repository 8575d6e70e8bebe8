"""The model as it follows the rows: what it is taught, how its lines creep, and the explanations that it takes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect.drift import MATTERS, Drift, moved
from monitor.detect.explanation import Verdict
from monitor.detect.forecast import Checked, Forecast
from monitor.detect.incident import Logbook
from monitor.detect.screening import Screening
from monitor.detect.weighing import explain
from monitor.estimate.window import Window
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.learned import Learned

READINGS, LEAST_ROWS = 1600, 12
"""The latest rows that hold this many readings are weighed, which bounds the time that a large grid takes."""


@dataclass
class Follower:
    screening: Screening
    learned: Learned | None
    """What is reported, or None with no topology. It is brought up to the forecast at each event."""
    window: Window
    logbook: Logbook
    drift: Drift = field(default_factory=Drift)
    count: int = 0

    def current(self) -> Learned:
        """With all that the forecast has been taught. There must be a topology."""
        forecast = self.screening.forecast
        forecast.catch_up()
        assert self.learned
        assert isinstance(forecast.model, Circuit)
        return self.learned.with_circuit(forecast.model)

    def refresh(self) -> None:
        self.learned = self.current() if self.learned else None

    def learn(self, cleared: Sequence[Checked]) -> None:
        gauge, forecast = self.screening.gauge, self.screening.forecast
        for checked in cleared:
            self.count += 1
            gauge.learn(checked.mended.chi_square, checked.mended.freedom)
            if checked.fits:
                forecast.teach(checked.mended)
                self.window.add(checked.mended)
        if forecast.innovations and self.learned and isinstance(forecast.model, Circuit):
            learned = self.learned.with_circuit(forecast.model)
            while forecast.innovations:
                self.drift.observe(learned, forecast.innovations.pop(0), self.count, self.logbook.now_ns)
            self._review_drift(learned)

    def explain(self, since: Sequence[Checked], deep: bool = False) -> Verdict:
        screening, meters = self.screening, self.window.layout.meters
        since = since[-max(READINGS // meters, LEAST_ROWS) :]
        bad = Counter(column for checked in since for column in checked.bad)
        samples = [  # a voltage that was bad just once was a spike, whatever else has happened
            c.sample.without(c.bad[0], screening.guesser.guess(c.sample.row))
            if len(c.bad) == 1 and c.bad[0] < meters and bad[c.bad[0]] == 1 and len(since) > LEAST_ROWS / 2
            else c.sample
            for c in since
        ]
        learned = replace(self.current(), dead=screening.supply.dead)
        verdict = explain(learned, samples, screening.guesser, screening.gauge, deep=deep)
        layout = learned.circuit.layout
        if verdict.fits or not screening.controls.capacitors:
            return verdict
        # A capacitor may have switched amid the change, when no row fitted well enough to show its step.
        columns = layout.meters + np.flatnonzero(
            np.tile(np.isin(layout.seat, screening.controls.capacitors), layout.parts)
        )
        samples = [sample.without(columns, screening.guesser.guess(sample.row)) for sample in samples]
        return explain(learned, samples, screening.guesser, screening.gauge, deep=deep)

    def take(self, verdict: Verdict) -> None:
        """Edit the model as the best explanation says, and learn from the rows since then alone."""
        best = verdict.best
        self.learned = best.learned.after(self.current(), sure=not verdict.rivals)
        if verdict.changed:
            self.screening.forecast = self.screening.forecast.of_circuit(best.learned.circuit, changed=True)
            self.window.cut()
            for mended in best.weighed.mended:
                self.window.add(mended)

    def take_as_creep(self, verdict: Verdict, onset_ns: int) -> bool:
        """If the best explanation is a change of one line that is too small to tell, follow it and say nothing."""
        before, after, line = self.current(), verdict.best.learned, verdict.best.line
        if line is None or not verdict.fits:
            return False
        old, new = (learned.line(learned.names_of(line)) for learned in (before, after))
        if not (old and new) or moved(old, new, MATTERS):
            return False
        self.drift.follow(before, line, self.count, onset_ns)
        self.screening.forecast = self.screening.forecast.of_circuit(after.circuit)
        self._review_drift(after)
        return True

    def adopt(self, forecast: Forecast, learned: Learned | None) -> None:
        """Go on with a new reconstruction of the same rows."""
        self.screening.gauge.hurry()  # its noise levels are new
        dead = self.learned.dead if self.learned else frozenset()
        if self.learned and learned and not self.learned.certain.all() and learned.topology != self.learned.topology:
            self.drift.forget()
        self.screening.forecast, self.learned = forecast, learned and replace(learned, dead=dead)

    def _review_drift(self, learned: Learned) -> None:
        if self.drift.review(learned, self.count, self.logbook):
            self.window.cut()
            self.learned = learned
        places = map(learned.place, self.drift.creeping)
        self.screening.forecast.restless = [line for line in places if line is not None]

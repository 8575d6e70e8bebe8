"""A reconstruction as a job: pure, and whole in itself, so that any thread, process or machine can run it."""

from dataclasses import dataclass, replace

import numpy as np

from monitor.estimate.cleaning import clean, steady_count
from monitor.estimate.covariance import Moments
from monitor.estimate.inheritance import Inheritance
from monitor.estimate.layout import Layout
from monitor.estimate.phases import with_phases
from monitor.estimate.steps import without_steps
from monitor.grid.arrays import Array
from monitor.grid.model import Model
from monitor.grid.options import Options
from monitor.grid.reading import PHASES
from monitor.reconstruct.learned import Learned
from monitor.reconstruct.learning import weigh
from monitor.reconstruct.reconstruction import Outcome, Reconstruction

FEW_GAPS = 0.15
"""If no more than this share of the rows have gaps, the regression's fills will do."""
REFILLS = 2
WORTH_REFILLING = 20
"""Gaps filled by the regression hold its errors, which pass for a lack of fit of up to this much. A circuit has far
fewer errors to pass on, so it fills them again."""


@dataclass(frozen=True, eq=False)
class Job:
    layout: Layout
    data: Moments | Array
    """Levelled moments or, before there is a model to screen them by, rows as they were read."""
    options: Options
    model: Model
    """The present one, whose names the next keeps."""
    previous: Learned | None = None
    choosy: bool = False
    """Whether to look for a change amid the rows."""
    inheritance: Inheritance | None = None

    def run(self) -> Outcome | None:
        """A new model, from the rows before any change; None if those are too few."""
        layout = self.layout
        if isinstance(self.data, Moments):
            return self._outcome(self.data, self.previous)
        stepping = self.options.capacitors or self.options.regulators
        samples, rows, fills = clean(layout, without_steps(layout, self.data) if stepping else self.data)
        if self.choosy and (count := steady_count(layout, rows)) < len(rows):
            return replace(self, data=self.data[:count], choosy=False).run() if count else None
        outcome = self._outcome(Moments.of(layout.levelled(rows), fills), self.previous)
        for _ in range(REFILLS if len(fills) > FEW_GAPS * len(rows) else 0):
            if not outcome.fitted or outcome.fitted.ratio > WORTH_REFILLING:
                break
            weighed = weigh(outcome.fitted.circuit.faded(0), samples)
            moments = Moments.of(layout.levelled(weighed.rows), [row.fill for row in weighed.mended])
            outcome = self._outcome(moments, outcome.fitted)
        return outcome

    def _outcome(self, moments: Moments, previous: Learned | None) -> Outcome:
        inherited = self.inheritance.under(self.layout, moments) if self.inheritance else None
        outcome = self._reconstruction(moments + inherited if inherited else moments, previous).outcome()
        return replace(outcome, moments=moments, inherited=inherited)

    def _reconstruction(self, moments: Moments, previous: Learned | None) -> Reconstruction:
        layout = self.layout
        guessed = np.zeros(layout.meters, bool)
        if layout.three_phase and layout.physics == "magnitude":
            before = {bus.id: PHASES.index(bus.phase) for bus in self.model.buses if bus.phase}
            layout, guessed = with_phases(layout, moments, before)
        return Reconstruction(layout, moments, self.options, self.model, previous, tuple(layout.seat[guessed].tolist()))

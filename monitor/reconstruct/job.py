"""A reconstruction as a job: pure, and whole in itself, so that any thread, process or machine can run it."""

from dataclasses import dataclass, replace

from monitor.estimate.cleaning import clean, steady
from monitor.estimate.covariance import Moments
from monitor.estimate.layout import Layout
from monitor.grid.arrays import Array
from monitor.grid.model import Model
from monitor.grid.options import Options
from monitor.reconstruct.learned import Learned
from monitor.reconstruct.learning import weigh
from monitor.reconstruct.reconstruction import Outcome, Reconstruction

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
    """Whether to refuse rows that seem to span a change."""

    def run(self) -> Outcome | None:
        """A new model, or None if the job is choosy and the grid changed amid its rows."""
        layout = self.layout
        if isinstance(self.data, Moments):
            return Reconstruction(layout, self.data, self.options, self.model, self.previous).outcome()
        samples, rows, fills = clean(layout, self.data)
        if self.choosy and not steady(layout, rows):
            return None
        first = Reconstruction(
            layout, Moments.of(layout.levelled(rows), fills), self.options, self.model, self.previous
        )
        outcome = first.outcome()
        for _ in range(REFILLS if any(sample.gaps.any() for sample in samples) else 0):
            if not outcome.fitted or outcome.fitted.ratio > WORTH_REFILLING:
                break
            weighed = weigh(outcome.fitted.circuit.faded(0), samples)
            moments = Moments.of(layout.levelled(weighed.rows), [row.fill for row in weighed.mended])
            outcome = replace(first, moments=moments, previous=outcome.fitted).outcome()
        return outcome

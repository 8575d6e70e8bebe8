"""A reconstruction as a job: pure, and whole in itself, so that any thread, process or machine can run it."""

from dataclasses import dataclass, replace

import numpy as np

from monitor.core.arrays import Array
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.thresholds import GROSS_MISFIT_RATIO, MAX_ALTERNATIONS, NOISE_TOLERANCE_FRACTION
from monitor.estimation.bad_data import clean, stationary_count, without_steps
from monitor.estimation.moments import Moments
from monitor.estimation.parameters.update import marginal_likelihood
from monitor.estimation.window import CarriedMoments
from monitor.measurement.model import MeasurementModel
from monitor.topology.estimate import NetworkEstimate
from monitor.topology.phases import with_phases
from monitor.topology.reconstruction import Outcome, Reconstruction
from monitor.topology.records import letters


@dataclass(frozen=True, eq=False)
class Job:
    metering: MeasurementModel
    data: Moments | Array
    """The moments of centred rows or, before there is a model to test them against, rows as they were read."""
    options: Options
    model: Model
    """The present one, whose names the next keeps."""
    previous: NetworkEstimate | None = None
    check_stationarity: bool = False
    """Whether to look for a change amid the rows."""
    carried: CarriedMoments | None = None

    def run(self) -> Outcome | None:
        """A new model, from the rows before any change; None if those are too few."""
        metering = self.metering
        if isinstance(self.data, Moments):
            return self._outcome(self.data, self.previous)
        controls = len(self.options.capacitors + self.options.regulators) * (3 if metering.three_phase else 1)
        rows = without_steps(metering, self.data, controls) if controls else self.data
        samples, rows, imputations = clean(metering, rows)
        if self.check_stationarity and (count := stationary_count(metering, rows)) < len(rows):
            sound = np.where([sample.gaps for sample in samples], np.nan, self.data)  # outliers hide among fewer rows
            return replace(self, data=sound[:count], check_stationarity=False).run() if count else None
        outcome = self._outcome(Moments.of(metering.centred(rows), imputations), self.previous)
        # What the regression imputed holds its errors. A network has far fewer to pass on, so it imputes again.
        for _ in range(MAX_ALTERNATIONS - 1 if len(imputations) > NOISE_TOLERANCE_FRACTION * len(rows) else 0):
            if not outcome.fitted or outcome.fitted.ratio > GROSS_MISFIT_RATIO:
                break
            posterior = marginal_likelihood(outcome.fitted.network.forget(0), samples)
            moments = Moments.of(metering.centred(posterior.rows), [row.imputation for row in posterior.imputed])
            outcome = self._outcome(moments, outcome.fitted)
        return outcome

    def _outcome(self, own: Moments, previous: NetworkEstimate | None) -> Outcome:
        metering, remapped = self.metering, self.carried.remapped(self.metering, own) if self.carried else None
        moments, unsure = own + remapped if remapped else own, np.zeros(metering.meters, bool)
        if metering.infers_phases:
            metering, unsure = with_phases(metering, moments, letters(self.model, self.options.meters))
        uncertain = tuple(metering.meter_bus[unsure].tolist())
        outcome = Reconstruction(metering, moments, self.options, self.model, previous, uncertain).outcome()
        return replace(outcome, moments=own, remapped=remapped)

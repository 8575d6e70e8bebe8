"""From a row as it was read to the verdict on it, with all that is known to be dead, faulty or adjusted."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.controls import Controls
from monitor.detect.devices import Devices, Faulty, columns_of, diagnosis
from monitor.detect.forecast import Checked, Forecast
from monitor.detect.gauge import Gauge
from monitor.detect.incident import Finding, Incident, Logbook
from monitor.detect.supply import Supply
from monitor.estimate.guesser import Guesser
from monitor.estimate.screen import Sample
from monitor.grid.arrays import Array
from monitor.grid.options import Options
from monitor.reconstruct.circuit import Circuit

UNUSUAL = 2.5
"""Deviations of a snapshot's error at which the controls are asked whether they have moved."""
LAST_ROWS = 5
"""Of those that a model was learned from, enough to hold every meter's last value."""
SAG = 0.1
SAG_PERIOD_S = 1
"""With the voltage off by that share, frames this close together show a fault in progress, which no model fits."""


@dataclass
class Screening:
    forecast: Forecast
    guesser: Guesser
    gauge: Gauge
    supply: Supply
    controls: Controls
    devices: Devices = field(default_factory=Devices)

    @classmethod
    def of(cls, forecast: Forecast, rows: Array, options: Options) -> "Screening":
        """For a model learned from these rows."""
        layout = forecast.model.layout
        guesser = Guesser.of(layout, rows)
        for sample in map(guesser.sample, rows[-LAST_ROWS:]):
            guesser.remember(sample.row, sample.gaps)
        screening = cls(forecast, guesser, Gauge(0), Supply.of(layout, rows), Controls())
        screening.retune(options)
        return screening

    def retune(self, options: Options) -> None:
        layout = self.guesser.layout
        self.gauge.deviations = Gauge.at_rate(options.false_alerts_per_year, layout.period_s).deviations
        capacitors, regulators = (
            [k for k, bus in enumerate(layout.buses) if bus in names]
            for names in (options.capacitors, options.regulators)
        )
        if (capacitors, regulators) != (list(self.controls.capacitors), list(self.controls.regulators)):
            self.controls = Controls(capacitors, regulators)

    def check(self, time_ns: int, read: Array, unplaced_a: float, logbook: Logbook) -> Checked | None:
        """None if the row tells nothing. `unplaced_a` is what meters that the model lacks may draw, at any bus."""
        layout, model = self.guesser.layout, self.forecast.model
        supplied = self.supply.mask(read, model.graph if isinstance(model, Circuit) else None)
        row = self.devices.mask(layout, supplied)
        if false_zeros := [name for name in self.supply.false_zeros if name not in self.devices.faulty]:
            shown = columns_of(layout, false_zeros[0])  # one at a time, so that each is found out as a faulty device
            row[shown] = read[shown]
        checked = self._adjusted(time_ns, self._sample(row, unplaced_a))
        for name in [name for name in self.devices.faulty if name in layout.buses]:
            columns, trial = columns_of(layout, name), row.copy()
            trial[columns] = supplied[columns]
            telling = checked.fits and not checked.bad and np.isfinite(trial[columns]).all()
            retried = self._checked(time_ns, self._sample(trial, unplaced_a), self.controls) if telling else None
            self.devices.retry(name, trial[columns], retried, logbook)
        if checked.fits:
            self.supply.infer(checked.mended)
        self.guesser.remember(checked.mended.row if checked.fits else checked.sample.row, checked.sample.gaps)
        return None if not checked.fits and self._in_a_sag(checked.sample) else checked

    def glance(self, time_ns: int, read: Array) -> Checked:
        """The cheap test alone, for a row that will be weighed with others anyway."""
        layout, model = self.guesser.layout, self.forecast.model
        row = self.devices.mask(layout, self.supply.mask(read, model.graph if isinstance(model, Circuit) else None))
        sample = self.guesser.sample(row)
        sample = self.controls.corrected(model, sample) if isinstance(model, Circuit) else sample
        mended = self.forecast.mend(sample)
        self.guesser.remember(sample.row, sample.gaps)
        return Checked(time_ns, sample, mended, (), bool(mended.chi_square <= self.gauge.limit(mended.freedom)))

    def set_aside(self, bus: int, since: Sequence[Checked], incident: Incident) -> Finding:
        """Go on without a bus's device, and say what is wrong with it."""
        layout, samples = self.guesser.layout, [checked.sample for checked in since]
        columns = columns_of(layout, layout.buses[bus])
        true = [
            self.forecast.mend(sample.without(columns, self.guesser.guess(sample.row))).fitted for sample in samples
        ]
        self.devices.faulty[layout.buses[bus]] = Faulty(incident)
        self.guesser.remember(true[-1], samples[-1].gaps)
        return diagnosis(layout, bus, [np.where(sample.gaps, np.nan, sample.row) for sample in samples], true)

    def _sample(self, row: Array, unplaced_a: float) -> Sample:
        sample = self.guesser.sample(row)
        return sample.doubting(slice(self.guesser.layout.meters, None), unplaced_a**2) if unplaced_a else sample

    def _checked(self, time_ns: int, sample: Sample, controls: Controls) -> Checked:
        model = self.forecast.model
        corrected = controls.corrected(model, sample) if isinstance(model, Circuit) else sample
        return self.forecast.check(time_ns, corrected, self.guesser, self.gauge)

    def _adjusted(self, time_ns: int, sample: Sample) -> Checked:
        """Checked at the controls' present settings or, if other settings make it fit, at those."""
        checked, circuit = self._checked(time_ns, sample, self.controls), self.forecast.model
        if not isinstance(circuit, Circuit):
            return checked
        if (
            checked.fits
            and not checked.bad
            and not self.gauge.unusual(checked.mended.chi_square, checked.mended.freedom, UNUSUAL)
        ):
            self.controls.refine(circuit, sample)
        elif controls := self.controls.stepped(circuit, sample):
            if circuit.screen.mend(
                controls.corrected(circuit, sample)
            ).chi_square > checked.mended.chi_square / 2 + self.gauge.limit(checked.mended.freedom):
                return checked
            other = self._checked(time_ns, sample, controls)
            if (
                other.fits
                and not other.bad
                and self.gauge.score(other.mended.chi_square, other.mended.freedom) < UNUSUAL + 1
            ):
                self.controls = controls
                return other
        return checked

    def _in_a_sag(self, sample: Sample) -> bool:
        layout = self.guesser.layout
        level, usual = (np.median(abs(x[: layout.meters])) for x in (sample.row, self.guesser.usual))
        return bool(layout.period_s <= SAG_PERIOD_S and abs(level / usual - 1) > SAG)

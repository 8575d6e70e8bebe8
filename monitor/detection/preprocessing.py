"""From a row as it was read to its test, allowing for all that is known to be de-energised, faulty or adjusted."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Array
from monitor.core.options import Options
from monitor.core.thresholds import DECISIVE_SIGMA, RUN_SNAPSHOTS, SUGGESTIVE_SIGMA
from monitor.detection.controls import Controls
from monitor.detection.incidents import Finding, IncidentLog
from monitor.detection.outage import EnergizationState
from monitor.detection.residuals import Checked, Predictor
from monitor.detection.sensors import ExcludedSensors, diagnosis, unreported_amperes
from monitor.detection.threshold import ChiSquareThreshold
from monitor.estimation.imputation import PseudoMeasurements, Sample
from monitor.measurement.model import VOLTAGE_BAND_PU, MeasurementModel


@dataclass
class MeasurementPreprocessor:
    metering: MeasurementModel
    pseudo: PseudoMeasurements
    energization: EnergizationState
    controls: Controls = field(default_factory=Controls)
    excluded: ExcludedSensors = field(default_factory=ExcludedSensors)

    @classmethod
    def of(cls, metering: MeasurementModel, rows: Array) -> "MeasurementPreprocessor":
        """For a model learned from these rows."""
        pseudo = PseudoMeasurements.of(metering, rows)
        for sample in map(pseudo.sample, rows[-RUN_SNAPSHOTS:]):
            pseudo.update(sample.row, sample.gaps)
        return cls(metering, pseudo, EnergizationState.of(metering, rows))

    @property
    def deenergized(self) -> frozenset[int]:
        return self.energization.deenergized

    @property
    def outage_by_silence(self) -> bool:
        return self.energization.by_silence

    @property
    def outage_boundary_unsure(self) -> bool:
        return self.energization.boundary_unsure

    @property
    def capacitor_columns(self) -> list[int]:
        meters, at = self.metering.meters, np.isin(self.metering.meter_bus, self.controls.capacitors)
        return [meters + column for column in np.flatnonzero(np.tile(at, self.metering.current_parts)).tolist()]

    def take_over(self, old: "MeasurementPreprocessor", log: IncidentLog) -> None:
        """Keep excluding the devices that were faulty under another measurement model."""
        self.excluded = old.excluded
        self.excluded.keep_only(self.metering.buses, log)

    def configure(self, options: Options) -> None:
        marked = Controls.of(self.metering, options)
        if (marked.capacitors, marked.regulators) != (self.controls.capacitors, self.controls.regulators):
            self.controls = marked

    def check(
        self,
        time_ns: int,
        read: Array,
        unmodelled_a: float,
        predictor: Predictor,
        threshold: ChiSquareThreshold,
        log: IncidentLog,
    ) -> Checked | None:
        """None if the row tells nothing. `unmodelled_a` is what meters that the model lacks may draw, at any bus."""
        metering, network = self.metering, predictor.network

        def sample_of(row: Array) -> Sample:
            sample = self.pseudo.sample(row)
            return sample.inflated(slice(metering.meters, None), unmodelled_a**2) if unmodelled_a else sample

        supplied, false_zeros = self.energization.update(read, network.graph if network else None)
        row = self.excluded.mask(metering, supplied)
        for bus in [bus for bus in false_zeros if bus not in self.excluded.buses][:1]:
            row[metering.columns_of(bus)] = read[metering.columns_of(bus)]  # one at a time is found out as faulty
        checked = self._with_controls(time_ns, sample_of(row), predictor, threshold)
        for bus in list(self.excluded.buses) if checked.clean else ():
            columns, trial = metering.columns_of(bus), row.copy()
            trial[columns] = supplied[columns]
            if np.isfinite(trial[columns]).all():
                sample = self.controls.corrected(predictor.network, sample_of(trial))
                fits = predictor.check(time_ns, sample, self.pseudo, threshold).clean
                self.excluded.retried(bus, trial[columns], fits, log, metering.period_s)
        if checked.fits:
            self.energization.infer(checked.imputed)
        self.pseudo.update(checked.imputed.row if checked.fits else checked.sample.row, checked.sample.gaps)
        return None if not checked.fits and self._in_a_sag(checked.sample) else checked

    def quick_check(self, time_ns: int, read: Array, predictor: Predictor, threshold: ChiSquareThreshold) -> Checked:
        """For a row that will be tested together with others anyway."""
        network = predictor.network
        row = self.excluded.mask(self.metering, self.energization.update(read, network.graph if network else None)[0])
        sample = self.controls.corrected(network, self.pseudo.sample(row))
        self.pseudo.update(sample.row, sample.gaps)
        return predictor.quick_check(time_ns, sample, threshold)

    def exclude(self, bus: str, since: Sequence[Checked], incident: str, predictor: Predictor) -> Finding:
        """Go on without a bus's device, and say what is wrong with it."""
        read, true = self._read_and_true(bus, since, predictor)
        self.excluded.exclude(bus, incident)
        self.pseudo.update(true[-1], since[-1].sample.gaps)
        return diagnosis(self.metering, bus, read, true)

    def reads_too_little(self, bus: str, since: Sequence[Checked], predictor: Predictor) -> bool:
        """Whether a smart meter misses some of its load, for no reason that is plain at once."""
        return self.metering.interval_power and bool(
            unreported_amperes(self.metering, bus, *self._read_and_true(bus, since, predictor))
        )

    def _read_and_true(self, bus: str, since: Sequence[Checked], predictor: Predictor) -> tuple[Array, Array]:
        """The rows as a bus's device has them, and as the rest of the grid does."""
        samples, columns = [checked.sample for checked in since], self.metering.columns_of(bus)
        true = [predictor.impute(self.pseudo.excluding(sample, columns)).fitted for sample in samples]
        return np.array([np.where(sample.gaps, np.nan, sample.row) for sample in samples]), np.array(true)

    def _with_controls(
        self, time_ns: int, sample: Sample, predictor: Predictor, threshold: ChiSquareThreshold
    ) -> Checked:
        """Checked at the controls' present settings or, if other settings make it fit, at those."""
        checked = predictor.check(time_ns, self.controls.corrected(predictor.network, sample), self.pseudo, threshold)
        network, chi_square, dof = predictor.network, checked.imputed.chi_square, checked.imputed.dof
        if network and checked.clean and not threshold.unusual(chi_square, dof, SUGGESTIVE_SIGMA):
            self.controls.refine(network, sample)
        elif network and (controls := self.controls.stepped(network, sample)):
            corrected = controls.corrected(network, sample)
            if network.impute(corrected).chi_square <= chi_square / 2 + threshold.limit(dof):
                other = predictor.check(time_ns, corrected, self.pseudo, threshold)
                if other.clean and threshold.score(other.imputed.chi_square, other.imputed.dof) < DECISIVE_SIGMA:
                    self.controls = controls
                    return other
        return checked

    def _in_a_sag(self, sample: Sample) -> bool:
        """With the voltage out of its band, close frames show a fault in progress, which no model fits."""
        level, usual = (np.median(abs(x[: self.metering.meters])) for x in (sample.row, self.pseudo.usual))
        return bool(self.metering.period_s <= 1 and abs(level - usual) > VOLTAGE_BAND_PU * usual)

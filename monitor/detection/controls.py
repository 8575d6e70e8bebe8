"""What moves the readings in normal operation: capacitors, regulators, the frequency and the lines' temperature.

Each is one real setting. Rows are corrected back to the settings that the model was learned at, so neither the
prediction nor the next reconstruction sees them move.
"""

from dataclasses import dataclass, field

import numpy as np

from monitor.core.algebra import adjoint
from monitor.core.arrays import Array, Real
from monitor.core.options import Options
from monitor.core.thresholds import ADAPTATION_SNAPSHOTS, OVERWHELMING_CHI2
from monitor.estimation.imputation import Sample
from monitor.estimation.parameters.network import NetworkParameters
from monitor.measurement.model import VOLTAGE_BAND_PU, MeasurementModel
from monitor.topology.estimate import WEATHER_FRACTION


@dataclass
class Controls:
    """Estimates the settings by least squares on the residuals."""

    capacitors: list[int] = field(default_factory=list)
    regulators: list[int] = field(default_factory=list)
    """The buses that have them."""
    settings: Real = field(default_factory=lambda: np.zeros(0))
    """Empty until one has moved."""
    since_step: int = 0
    """In snapshots."""

    @classmethod
    def of(cls, metering: MeasurementModel, options: Options) -> "Controls":
        marked = options.capacitors, options.regulators
        capacitors, regulators = ([k for k, bus in enumerate(metering.buses) if bus in names] for names in marked)
        return cls(capacitors, regulators)

    def corrected(self, network: NetworkParameters | None, sample: Sample) -> Sample:
        if not network or not len(self.settings):
            return sample
        correction = self.settings @ self._directions(network, sample)[0]
        return Sample(sample.row + correction * ~sample.gaps, sample.variance, sample.gaps)  # gaps need none

    def stepped(self, network: NetworkParameters, sample: Sample) -> "Controls | None":
        """With the settings that best explain this uncorrected sample, if those plainly differ and can be."""
        step, gain, possible = self._step(network, sample)
        if gain < OVERWHELMING_CHI2 or not possible:
            return None
        return Controls(self.capacitors, self.regulators, step + (self.settings if len(self.settings) else 0))

    def refine(self, network: NetworkParameters, sample: Sample) -> None:
        """Average in an uncorrected sample that fits."""
        if len(self.settings):
            self.since_step += 1
            self.settings = self.settings + self._step(network, sample)[0] / min(
                self.since_step + 1, ADAPTATION_SNAPSHOTS
            )

    def _step(self, network: NetworkParameters, sample: Sample) -> tuple[Real, float, bool]:
        """The likeliest step, the chi-square that it explains, and whether such a step can be."""
        (directions, largest), constraints = self._directions(network, sample), network.residual_test.constraints
        corrected = sample.row + self.settings @ directions if len(self.settings) else sample.row
        effects = constraints @ np.vstack([directions, corrected]).T
        unobserved = np.linalg.qr(constraints[:, sample.gaps])[0]
        effects = effects - unobserved @ (adjoint(unobserved) @ effects)
        design, residual = effects[:, :-1] * largest, effects[:, -1]
        normal, gradient = (adjoint(design) @ design).real, (adjoint(design) @ residual).real
        step = -np.linalg.solve(normal + np.diag(1 + 1e-12 * normal.diagonal()), gradient)  # in largest steps
        return step * largest, float(step @ normal @ step), bool((abs(step) <= 1).all())

    def _directions(self, network: NetworkParameters, sample: Sample) -> tuple[Array, Real]:
        """Shape (settings, columns): what a unit of each setting adds to a row; and the largest step of each."""
        metering, meters, row = network.metering, network.metering.meters, sample.row
        volts, amps, at = row[:meters], row[meters:], metering.meter_bus
        found: list[tuple[Array, Array, float]] = []
        for bus in self.capacitors:
            if (current := metering.shunt_current((at == bus) * volts)) is not None:
                found.append((0 * volts, current, 1 / network.max_std_ohm))
        for bus in self.regulators:  # its own meter may be on either side
            for zone in (at == bus, np.isin(at, list(network.graph.cut_off({bus}) - {bus}))):
                found.append((-volts * zone, amps * np.tile(zone, metering.current_parts), 2 * VOLTAGE_BAND_PU))
        if metering.exact and not metering.three_phase:
            factors = network.distribution_factors[:meters]
            flows, impedances = (amps * network.gains[meters:]) @ factors, network.ohms[0]
            for ohms in (impedances.real, 1j * impedances.imag):
                found.append((factors @ (ohms * flows), 0 * amps, WEATHER_FRACTION))
        directions = np.array([np.concatenate([voltage, current]) for voltage, current, _ in found]).reshape(
            -1, len(row)
        )
        return directions, np.array([largest for _, _, largest in found])

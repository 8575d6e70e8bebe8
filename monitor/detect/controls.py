"""What moves the readings in normal operation: capacitors, regulators, the frequency and the lines' temperature.

Each is one real setting. Rows are corrected back to the settings that the model was learned at, so neither the
forecast nor the next reconstruction sees them move.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from monitor.estimate.screen import Sample
from monitor.grid.algebra import energy
from monitor.grid.arrays import Array, Real
from monitor.reconstruct.circuit import Circuit

PLAIN = 30
"""The chi-square that a step of the settings must explain."""
LARGEST_TAP, LARGEST_DRIFT = 0.25, 0.03
"""The most that a regulator's ratio, and that all resistances or all reactances, move between two snapshots."""
AVERAGING = 50
"""Snapshots over which a setting is refined."""


@dataclass
class Controls:
    capacitors: Sequence[int] = ()
    regulators: Sequence[int] = ()
    """The buses that have them."""
    settings: Real = field(default_factory=lambda: np.zeros(0))
    """Empty until one has moved."""
    seen: int = 0
    """Snapshots since the last step."""

    def corrected(self, circuit: Circuit, sample: Sample) -> Sample:
        if not len(self.settings):
            return sample
        correction = (
            self.settings @ self._directions(circuit, sample)[0] * ~sample.gaps
        )  # guesses are of corrected rows
        return Sample(sample.row + correction, sample.doubt, sample.gaps)

    def stepped(self, circuit: Circuit, sample: Sample) -> "Controls | None":
        """With the settings that best explain this uncorrected sample, if those plainly differ and can be."""
        step, gain, possible = self._step(circuit, sample)
        if gain < PLAIN or not possible:
            return None
        return Controls(self.capacitors, self.regulators, step + (self.settings if len(self.settings) else 0))

    def refine(self, circuit: Circuit, sample: Sample) -> None:
        """Average in an uncorrected sample that fits."""
        if len(self.settings):
            self.seen += 1
            self.settings = self.settings + self._step(circuit, sample)[0] / min(self.seen + 1, AVERAGING)

    def _step(self, circuit: Circuit, sample: Sample) -> tuple[Real, float, bool]:
        directions, largest = self._directions(circuit, sample)
        blind = np.linalg.qr(circuit.screen.constraints[:, sample.gaps])[0]
        effects = circuit.screen.constraints @ np.c_[directions.T, self.corrected(circuit, sample).row]
        effects = effects - blind @ (blind.conj().T @ effects)
        real = np.r_[effects.real, effects.imag]
        step = -np.linalg.lstsq(np.r_[real[:, :-1], np.diag(1 / largest)], np.r_[real[:, -1], 0 * largest])[0]
        return step, float(energy(real[:, :-1] @ step)), bool((abs(step) <= largest).all())

    def _directions(self, circuit: Circuit, sample: Sample) -> tuple[Array, Real]:
        """What a unit of each setting adds to a row, and the largest step of each."""
        layout, meters, row = circuit.layout, circuit.layout.meters, sample.row
        volts, amps = row[:meters], row[meters:]
        found: list[tuple[Array, Array, float]] = []
        for bus in self.capacitors:
            drawn = (layout.seat == bus) * volts
            if layout.physics == "phasor" or layout.reactive:
                current = 1j * drawn if layout.physics == "phasor" else np.r_[0 * drawn, drawn]
                found.append((0 * volts, current, 1 / circuit.untaught_ohm))
        for bus in self.regulators:  # its own meter may be on either side
            for zone in (layout.seat == bus, np.isin(layout.seat, list(circuit.graph.cut_off({bus}) - {bus}))):
                found.append((-volts * zone, amps * np.tile(zone, layout.parts), LARGEST_TAP))
        if layout.physics == "phasor" and not layout.three_phase:
            shares = circuit.shares[:meters]
            flows = (amps * circuit.gains[meters:]) @ shares
            for ohms in (circuit.ohms[0].real, 1j * circuit.ohms[0].imag):
                found.append((shares @ (ohms * flows), 0 * amps, LARGEST_DRIFT))
        directions = np.array([np.r_[voltage, current] for voltage, current, _ in found]).reshape(-1, len(row))
        return directions, np.array([largest for _, _, largest in found])

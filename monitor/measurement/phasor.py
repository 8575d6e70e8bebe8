"""The measurement model of PMUs."""

from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array

from monitor.core.arrays import Array, Index, Real
from monitor.core.reading import VA, VM, P, Q
from monitor.measurement.channels import THIRDS, ChannelMap, Inventory, mapped
from monitor.measurement.model import MeasurementModel
from monitor.measurement.quantities import phasors


class PhasorModel(MeasurementModel):
    """Complex voltages and currents. A line's value is `r + jx`."""

    kind = "phasor"
    needs = "vm_v and va_deg, with im_a and ia_deg or with p_w and q_var"
    methods = ("wiener", "spectral", "least-squares", "kron")
    exact = True

    @classmethod
    def usable_channels(cls, inventory: Inventory) -> int:
        return int((inventory.has_phasors | inventory.has[:, [VM, VA, P, Q]].all(axis=1)).sum())

    @classmethod
    def signals(cls, values: Real) -> tuple[Array, Array]:
        return phasors(values)

    @classmethod
    def watts_and_amperes(cls, volts: Array, drawn: Array) -> tuple[Real, Array]:
        return (volts * drawn.conj()).real, drawn

    @classmethod
    def channel_map(cls, inventory: Inventory, volts: Array, drawn: Array) -> tuple[ChannelMap, bool]:
        """If every bus has all three phases, each is one meter of the positive sequence."""
        meters, three_phase = super().channel_map(inventory, volts, drawn)
        if meters.all_three_phase:
            return meters.positive_sequence(mapped(meters.voltage, volts)), False
        return meters, three_phase

    @classmethod
    def phase_turn(cls, lag: Index) -> Array:
        return np.asarray(THIRDS[lag % 3])

    @cached_property
    def _maps(self) -> csr_array:
        return csr_array(block_diag([self.voltage_map, self.current_map]), dtype=complex)

    def _row(self, values: Real) -> Array:
        volts, amps = phasors(values)
        row = self._maps @ np.concatenate([volts, amps])
        voltages = row[: self.meters]
        level = np.add.reduce(voltages, where=voltages == voltages)
        return np.asarray(row * (abs(level) / level if level else 1))  # angles turn with the frequency; undo that

    def as_values(self, r: Real, x: Real) -> Array:
        return np.array([r + 1j * x] + [r * np.nan] * self.three_phase)

    def as_ohms(self, values: Array) -> Real:
        ohms = np.full((4, values.shape[1]), np.nan)
        ohms[0 : 2 * len(values) : 2], ohms[1 : 2 * len(values) : 2] = values.real, values.imag
        return ohms

    def shunt_current(self, volts: Array) -> Array:
        return 1j * volts

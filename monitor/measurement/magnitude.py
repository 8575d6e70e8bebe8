"""The measurement model of smart meters."""

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Real
from monitor.core.reading import VM, Q
from monitor.measurement.channels import ChannelMap, Inventory
from monitor.measurement.model import MeasurementModel
from monitor.measurement.quantities import per_volt, powers


class MagnitudeModel(MeasurementModel):
    """Voltage magnitudes, and the currents P/V and, if `reactive`, Q/V. A line's values are r and then x."""

    kind = "magnitude"
    needs = "vm_v and p_w, and q_var for the reactances"
    methods = ("grouping",)
    interval_power = True

    @classmethod
    def usable_channels(cls, inventory: Inventory) -> int:
        return int((inventory.has_power & inventory.has[:, VM]).sum())

    @classmethod
    def separates_reactive(cls, inventory: Inventory, meters: ChannelMap) -> bool:
        """Reactances are fitted if most meters send reactive power; the others' is taken as zero."""
        sends = (inventory.has[:, Q] | inventory.has_phasors)[meters.current.any(axis=0)]
        return bool(2 * sends.sum() > len(sends))

    def _row(self, values: Real) -> Array:
        watts, reactive = powers(values)
        drawn = np.array([watts, np.where(reactive == reactive, reactive, 0 * watts)][: self.current_parts])
        amps = drawn * per_volt(values[:, VM])
        return np.concatenate([self.voltage_map @ values[:, VM], *(self.current_map @ part for part in amps)])

    def as_values(self, r: Real, x: Real) -> Array:
        return np.array([r, x][: self.current_parts] + [r * np.nan] * 2 * self.three_phase)

    def as_ohms(self, values: Array) -> Real:
        ohms = np.full((4, values.shape[1]), np.nan)
        ohms[[0, 1][: self.current_parts] + [2, 3] * self.three_phase] = values
        return ohms

    def linearisation_error(self, rows: Array, *, lossy: bool) -> float:
        """Magnitudes neglect the angles between buses, which are about as large as the relative drops."""
        voltages = rows[:, : self.meters]
        return float(np.sqrt(sum_squares(voltages @ self.contrasts.T) / sum_squares(voltages)))

    def shunt_current(self, volts: Array) -> Array | None:
        return np.r_[0 * volts, volts] if self.reactive else None

    def _mutual_regressors(self, coupled: Array) -> list[Array]:
        return [coupled.real, -coupled.imag]

    @property
    def may_mesh(self) -> bool:
        """Currents divide in a loop by complex impedances, which magnitudes do not give."""
        return False

    @property
    def lacks_reactive(self) -> bool:
        return not self.reactive

"""The AC power flow of one topology, for many snapshots at once."""

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from monitor.grid.arrays import Complex, Real
from monitor.grid.errors import InputError
from simulators.feeder import Feeder

TOLERANCE = 1e-13
"""Of the nominal voltage, between two iterations: far below any device's noise, and just above rounding."""
MAX_ITERATIONS = 500
"""Ten are usual. The iteration slows down only at the brink of voltage collapse."""


class PowerFlow:
    """Constant-power loads on a radial or meshed feeder, solved by the Z-bus iteration.

    With Y the admittance matrix of the supplied buses without the root, S their loads and B their charging,
    it repeats V ← V_root − Y⁻¹·(conj(S/V) + jB·V). Solving for the drop keeps its small differences exact.
    """

    def __init__(self, feeder: Feeder) -> None:
        column = {bus: index for index, bus in enumerate(feeder.buses)}
        count = len(feeder.lines)
        terminals = np.array([column[bus] for line in feeder.lines for bus in line], np.intp)
        incidence = coo_array(
            (np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), terminals)), shape=(count, len(column))
        ).tocsc()
        half_charging = np.array([feeder.charging_s.get(line, 0) / 2 for line in feeder.lines])
        self._shunt = 1j * (abs(incidence).T @ half_charging)
        self._supplied = np.array([column[bus] for bus in feeder.parents()], np.intp)
        incidence = incidence[:, self._supplied]
        admittance = diags_array(1 / np.array(list(feeder.lines.values()), complex))
        self._factors = splu((incidence.T @ admittance @ incidence).tocsc())
        self._tolerance_v = TOLERANCE * feeder.nominal_v

    def solve(self, load_va: Complex, supply_v: Real | Complex) -> tuple[Complex, Complex]:
        """Each bus's voltage and the current that it draws, from its load: a row per snapshot, a column per bus.

        The root draws minus what it feeds into its lines. A cut-off bus has neither volts nor amperes.
        """
        load, shunt = load_va[:, self._supplied], self._shunt[self._supplied]
        voltage = np.broadcast_to(supply_v[:, None], load.shape).astype(complex)
        for _ in range(MAX_ITERATIONS):
            drawn = np.conj(load / voltage)
            leaving = drawn + shunt * voltage
            previous, voltage = voltage, supply_v[:, None] - self._factors.solve(leaving.T).T
            if np.abs(voltage - previous).max(initial=0) < self._tolerance_v:
                break
        else:
            raise InputError("the feeder cannot carry its load as it is switched: the voltage collapses")
        volts, amps = np.zeros((2, *load_va.shape), complex)
        volts[:, 0], volts[:, self._supplied] = supply_v, voltage
        amps[:, 0], amps[:, self._supplied] = -leaving.sum(axis=1) - self._shunt[0] * supply_v, drawn
        return volts, amps

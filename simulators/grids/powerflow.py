"""The AC power flow of one topology, balanced or phase by phase, for many snapshots at once."""

import numpy as np
from scipy.sparse import bsr_array, coo_array, csc_array, eye_array, kron
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from monitor.core.arrays import Complex, Real
from monitor.core.errors import InputError
from monitor.core.event import Ends
from simulators.grids.feeder import Feeder, ends

TOLERANCE = 1e-13
"""Of the nominal voltage, between two iterations: far below any device's noise, and just above rounding."""
MAX_ITERATIONS = 500
"""Ten are usual. The iteration slows down only at the brink of voltage collapse."""


class PowerFlow:
    """Constant-power loads on a radial or meshed feeder, solved by the Z-bus iteration on the root's voltage level.

    With Y the admittance matrix of the supplied buses without the root, S their loads and B their shunts,
    it repeats V ← V_root − Y⁻¹·(conj(S/V) + jB·V). Solving for the drop keeps its small differences exact.
    """

    def __init__(self, feeder: Feeder) -> None:
        width = self._width = feeder.conductors
        lines = [line for line, ohms in feeder.lines.items() if ohms]
        incidence = _incidence(feeder, lines)
        ratios = np.array([feeder.ratios.get(bus, 1) for bus in feeder.buses], complex)
        half_charging = np.array([feeder.charging_s.get(line, 0) / 2 for line in lines])
        self._ratios = np.repeat(ratios, width)
        self._shunt = np.repeat(1j * (abs(incidence).T @ half_charging) * abs(ratios) ** 2, width)
        self._shunt += 1j * feeder.spread(feeder.capacitors_s) * abs(self._ratios) ** 2
        supplied = np.array([feeder.places[bus] for bus in feeder.parents()], np.intp)
        self._supplied = np.add.outer(supplied * width, np.arange(width)).ravel()

        # Buses that lines of no ohms join are one node.
        joints = _incidence(feeder, [line for line, ohms in feeder.lines.items() if not ohms])
        node = connected_components(joints.T @ joints)[1]
        free_nodes = np.setdiff1d(node[supplied], node[0])
        bus_to_node = csc_array((np.ones(len(node)), (np.arange(len(node)), node)))[:, free_nodes]
        self._to_node = kron(bus_to_node[supplied], eye_array(width), "csr")
        across = kron(incidence @ bus_to_node, eye_array(width), "csr")
        siemens = np.linalg.inv(np.reshape([feeder.impedance(line) for line in lines], (-1, width, width)))
        steps = np.arange(len(lines) + 1)
        admittance = bsr_array((siemens, steps[:-1], steps), shape=(len(lines) * width,) * 2).tocsr()
        self._factors = splu((across.T @ admittance @ across).tocsc().astype(complex))
        self._tolerance_v = TOLERANCE * feeder.nominal_v

    def solve(self, load_va: Complex, supply_v: Real | Complex) -> tuple[Complex, Complex]:
        """Each bus's voltage and the current that it draws, from its load: a row per snapshot, the feeder's columns.

        The root draws minus what it feeds into its lines. A cut-off bus has neither volts nor amperes.
        """
        width, root_v = self._width, supply_v.reshape(len(load_va), self._width)
        load, shunt = load_va[:, self._supplied], self._shunt[self._supplied]
        voltage = unloaded = np.tile(root_v, len(self._supplied) // width).astype(complex)
        for _ in range(MAX_ITERATIONS):
            drawn = np.conj(load / voltage)
            leaving = drawn + shunt * voltage
            drop = self._to_node @ self._factors.solve(self._to_node.T @ leaving.T)
            previous, voltage = voltage, unloaded - drop.T
            if np.abs(voltage - previous).max(initial=0) < self._tolerance_v:
                break
        else:
            raise InputError("the feeder cannot carry its load as it is switched: the voltage collapses")
        volts, amps = np.zeros((2, *load_va.shape), complex)
        volts[:, :width], volts[:, self._supplied] = root_v, voltage
        amps[:, :width] = -leaving.reshape(len(load), -1, width).sum(axis=1) - self._shunt[0] * root_v
        amps[:, self._supplied] = drawn
        return volts * self._ratios, amps / self._ratios.conj()


def line_current(feeder: Feeder, volts: Complex, bus: str, to: str) -> Complex:
    """What flows from `bus` into its line toward `to`: a row per snapshot, a column per phase."""
    line, by_bus = ends(bus, to), volts.reshape(len(volts), -1, feeder.conductors)
    near, far = by_bus[:, feeder.places[bus]], by_bus[:, feeder.places[to]]
    if line not in feeder.lines:
        return np.zeros_like(near)
    near_ratio, far_ratio = (feeder.ratios.get(end, 1) for end in (bus, to))
    series = np.linalg.solve(feeder.impedance(line), (near / near_ratio - far / far_ratio).T).T
    return np.asarray(series / np.conj(near_ratio) + 0.5j * feeder.charging_s.get(line, 0) * near)


def _incidence(feeder: Feeder, lines: list[Ends]) -> csc_array:
    terminals = np.array([feeder.places[bus] for line in lines for bus in line], np.intp)
    signs, rows = np.tile([1.0, -1.0], len(lines)), np.repeat(np.arange(len(lines)), 2)
    return coo_array((signs, (rows, terminals)), shape=(len(lines), len(feeder.buses))).tocsc()

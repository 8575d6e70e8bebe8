"""The power flow of a radial feeder from the impedance matrix between its customers, for long recordings."""

from collections.abc import Callable, Sequence

import numpy as np

from monitor.core.arrays import Array, Complex
from monitor.core.errors import InputError
from monitor.core.reading import Channel
from simulators.grids.feeder import Feeder, ends

TOLERANCE = 2e-5
"""Of the nominal voltage, between two iterations. The error that remains is a tenth of that or less: under 1 mV."""
MAX_ITERATIONS = 100
"""Four are usual. The iteration slows down only at the brink of voltage collapse."""


class ZBusFlow:
    """Constant-power loads at some points of a feeder, behind a source with an impedance in each phase.

    With Z the points' impedance matrix, S their loads and E the source's voltage on their phases, it repeats
    V ← E − Z·conj(S/V) for all rows at once. It works in single precision, which resolves 15 µV at 230 V.
    """

    def __init__(self, feeder: Feeder, points: Sequence[Channel], source_ohm: complex = 0) -> None:
        self._phases = np.array([feeder.column(bus, phase) % feeder.conductors for bus, phase, _ in points])
        self._on_phase = np.eye(feeder.conductors, dtype=np.complex64)[self._phases]
        self._source_ohm = np.complex64(source_ohm)
        same_phase = self._on_phase @ self._on_phase.T
        self._ohms = (impedance_matrix(feeder, points) + source_ohm * same_phase).astype(np.complex64)
        self._tolerance_v = TOLERANCE * feeder.nominal_v

    def solve(self, load_va: Array, source_v: Array) -> tuple[Array, Array]:
        """The volts and the drawn volt-amperes: a row per instant, a column per phase of the root, then per point."""
        source_v = source_v.astype(np.complex64)
        unloaded = source_v.take(self._phases, axis=1)
        volts, amps = constant_power(unloaded, load_va, lambda drawn: drawn @ self._ohms, self._tolerance_v)
        fed_a = amps @ self._on_phase
        root_v = source_v - self._source_ohm * fed_a
        return np.hstack([root_v, volts]), np.hstack([-root_v * fed_a.conj(), load_va], dtype=np.complex64)


def constant_power(
    unloaded: Array, load_va: Array, drop: Callable[[Array], Array], tolerance_v: float
) -> tuple[Array, Array]:
    """The volts and amperes of loads that have the volts `unloaded`, less the `drop` that their amperes cause."""
    volts, conjugate_va = unloaded, load_va.astype(np.complex64).conj()
    for _ in range(MAX_ITERATIONS):
        # This is conj(S/V). A complex division would take most of the time.
        amps = conjugate_va * volts
        amps *= np.abs(volts) ** -2
        previous, volts = volts, unloaded - drop(amps)
        if np.abs(volts - previous).max(initial=0) < tolerance_v:
            return volts, amps
    raise InputError("the feeder cannot carry its load: the voltage collapses")


def impedance_matrix(feeder: Feeder, points: Sequence[Channel]) -> Complex:
    """The drop at each point for an ampere at each: the ohms of the lines that their ways to the root share."""
    parents = feeder.parents()
    if len(feeder.lines) != len(parents) or any(point.bus not in parents for point in points):
        raise InputError("the feeder must be radial, and supply all its customers")
    if feeder.ratios or feeder.charging_s or feeder.capacitors_s:
        raise InputError("the feeder must have no transformer, regulator, capacitor or cable charging")
    phases = np.array([feeder.column(bus, phase) % feeder.conductors for bus, phase, _ in points])
    fed: dict[str, list[int]] = {bus: [] for bus in feeder.buses}
    for place, point in enumerate(points):
        fed[point.bus].append(place)
    ohms = np.zeros((len(points), len(points)), complex)
    for bus, parent in reversed(parents.items()):
        if places := fed[bus]:
            fed[parent] += places
            ohms[np.ix_(places, places)] += feeder.impedance(ends(bus, parent))[np.ix_(phases[places], phases[places])]
    return ohms

"""What all kinds of metering have in common."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from monitor.core.arrays import Complex, Real
from monitor.core.reading import Channel
from simulators.grids.feeder import Feeder


class Stretch(NamedTuple):
    """The truth in successive snapshots between two changes.

    Volts and drawn amperes have the shape snapshot × sample × column. The last sample is at the snapshot's time.
    """

    feeder: Feeder
    numbers: range
    volts: Complex
    amps: Complex


Measure = Callable[[Stretch], Real]
"""Gives the values of successive stretches: snapshot × channel × field."""


def wrapped(angles: Real) -> Real:
    """Radians from -π to π. Those already there keep every digit."""
    return np.asarray(angles - 2 * np.pi * np.round(angles / (2 * np.pi)))


class Devices(Protocol):
    """A kind of metering: where it measures, and how well."""

    @property
    def samples(self) -> int:
        """How many instants of each interval it needs."""

    def channels(self, feeder: Feeder) -> tuple[Channel, ...]: ...

    def install(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Measure: ...

"""The voltage behind a street's transformer: tap steps upstream, a slow wander and a little unbalance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from monitor.core.arrays import Complex
from monitor.core.clock import DAY_S
from simulators.grids.feeder import Feeder
from simulators.loads import PHASE_SPREAD, SUPPLY_S, SUPPLY_SETPOINT, SUPPLY_SPREAD
from simulators.wander import Wander

TAP_POSITIONS = (0, 1, 0, -1)
"""A random walk around this cycle moves one tap at a time, and stays within one of the middle."""


@dataclass(frozen=True, kw_only=True)
class Supply:
    """Voltages are shares of the nominal one."""

    tap: float = 0.0125
    tap_changes_a_day: float = 8.0
    wander: float = SUPPLY_SPREAD
    unbalance: float = PHASE_SPREAD
    """What each of three phases wanders by itself."""
    source_ohm: complex = 0.004 + 0.012j
    """The transformer's impedance in each phase, ahead of the head meter. The default is that of about 500 kVA."""

    def days(self, feeder: Feeder, step_s: int, rng: np.random.Generator) -> Iterator[Complex]:
        """The volts at no load, day after day without end: a row per step and a column per phase."""
        steps, position = DAY_S // step_s, 0
        wander = Wander(1 + feeder.conductors, SUPPLY_S, step_s, rng)
        nominal = feeder.nominal_v * np.exp(-2j * np.pi / 3 * np.arange(feeder.conductors))
        while True:
            moves = np.zeros(steps, int)
            count = rng.poisson(self.tap_changes_a_day)
            moves[rng.integers(steps, size=count)] = rng.choice([-1, 1], count)
            positions = position + np.cumsum(moves)
            position, noise = positions[-1], wander.take_at_once(steps)
            shared = self.tap * np.take(TAP_POSITIONS, positions % len(TAP_POSITIONS)) + self.wander * noise[:, 0]
            yield nominal * (SUPPLY_SETPOINT + shared[:, None] + self.unbalance * feeder.three_phase * noise[:, 1:])

"""What trees are held against: the regression's slopes, and what is usual of cables and of meters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.core.arrays import Mask, Real
from monitor.estimation.meters.slopes import Slopes
from monitor.estimation.parameters.jacobian import FactoredJacobian
from monitor.measurement.model import MeasurementModel

USUAL_RATIOS = (1, 0.3, 0.4, 0.05)
"""A low-voltage cable's r, x, mutual r and mutual x, over its r. They are a start, which the data move."""
RATIO_SPREADS = (np.inf, 0.3, 0.2, 0.1)
"""The scale of one line's departure from its network's ratios. Its distribution has heavy tails."""
FIRST_GAIN_STD = 0.02
"""Of the meters' powers, until the data tell. Power that is not of the voltage's instant acts as such an error too."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A line has a resistance, which brings the other values in their usual ratios, and a departure for each of those.

    The slopes of a tree are linear in these. They are also linear in each meter's gain, about the last fit's `drops`.
    """

    slopes: Slopes
    whitening: Real
    ratios: Real
    gains: Real
    gain_std: Real
    drops: Real
    """The last fit's slopes, before the gains."""
    noise: float = 1
    """The variance of what no tree explains, over that of the regression's residuals."""
    rigid: bool = False
    """Whether lines have no departures. A search is then quicker, and no wrong line can pass as an unusual one."""

    @classmethod
    def of(cls, slopes: Slopes) -> "Problem":
        metering, ones = slopes.metering, np.ones(slopes.metering.meters)
        ratios = np.array(USUAL_RATIOS)[kept_values(metering)]
        return cls(slopes, slopes.whitening(metering.contrasts), ratios, ones, FIRST_GAIN_STD * ones, 0 * slopes.values)

    @property
    def metering(self) -> MeasurementModel:
        return self.slopes.metering

    @cached_property
    def target(self) -> Real:
        """Shape (rows, residuals): the whitened residuals of a network with no impedance."""
        return np.asarray(-self.slopes.currents @ (self.whitening @ self.slopes.values).T)

    @cached_property
    def largest_ohm(self) -> float:
        """The impedance over which the loads' variation alone would drop the whole voltage."""
        return self.metering.volts * float(np.sqrt(self.slopes.dof / (self.slopes.gram.trace() or 1)))

    @cached_property
    def basis(self) -> Real:
        """Shape (parameters, values): what one of each of a line's parameters adds to its ohms."""
        return np.vstack([self.ratios, np.eye(len(self.ratios))[1:]])[: 1 if self.rigid else None]

    @cached_property
    def gain_jacobian(self) -> FactoredJacobian:
        sides = self.slopes.currents, self.whitening @ self.drops
        return FactoredJacobian(*(np.array(np.split(side, self.metering.current_parts, axis=1)) for side in sides))

    def jacobian(self, behind: Mask, parameters: int | None = None) -> FactoredJacobian:
        """By the first so many parameters of lines that have these buses behind them."""
        return FactoredJacobian.of_lines(self._regressors[:, :parameters], self._weights, behind.astype(float))

    def spreads(self, r_ohm: Real) -> Real:
        """Shape (parameters, lines): the prior deviations for lines of about these resistances."""
        ratios = np.array(RATIO_SPREADS)[kept_values(self.metering)[: len(self.basis)], None]
        return np.asarray(np.minimum(ratios * np.maximum(abs(r_ohm), 1e-9 * self.largest_ohm), self.largest_ohm))

    @cached_property
    def _regressors(self) -> Real:
        currents = self.slopes.currents * np.tile(self.gains, self.metering.current_parts)
        return np.asarray(np.einsum("av,pvrb->parb", self.basis, self.metering.current_regressors(currents)))

    @cached_property
    def _weights(self) -> Real:
        return self.metering.voltage_weights(self.whitening)


def kept_values(metering: MeasurementModel) -> list[int]:
    """Which of r, x, mutual r and mutual x a line has in a fit."""
    return [0, 1][: metering.current_parts] + [2, 3] * metering.three_phase


def slopes_of(metering: MeasurementModel, impedance: Real) -> Real:
    """Shape (meters, currents), from the impedances (values, buses, buses) that each two buses' paths share."""
    meters, parts = metering.meters, metering.current_parts
    between = impedance[:, metering.meter_bus][:, :, metering.meter_bus]
    own = metering.phase[:, None] == metering.phase
    slopes = between[:parts] * own
    if metering.three_phase:
        angle = 2 * np.pi / 3 * metering.rotation * (metering.phase[:, None] - metering.phase)
        cos, sin, (r_mutual, x_mutual) = np.cos(angle) * ~own, np.sin(angle), between[parts:]
        slopes = slopes + np.array([r_mutual * cos - x_mutual * sin, r_mutual * sin + x_mutual * cos])[:parts]
    return np.asarray(slopes.swapaxes(0, 1).reshape(meters, parts * meters))

"""What single houses draw: little for most of the day, and kilowatts while an appliance runs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from monitor.core.arrays import Complex, Real
from simulators.grids.feeder import Feeder
from simulators.loads.households import CLOUDS_S, WEATHER_S, WEATHER_SPREAD, daily_share, sunshine
from simulators.wander import Wander

HOUSE_PEAK_W = 10_000.0
"""The peak of a house with the appliances below. Those of other houses are scaled by their peak."""
STANDBY_VA = 70 - 15j
APPLIANCES = (
    (100 + 70j, 900.0, 0.35),  # refrigerator
    (300 - 40j, 7200.0, 0.35),  # lights and electronics
    (500 + 450j, 1500.0, 0.07),  # washing machine
    (1200 + 550j, 2400.0, 0.08),  # heat pump
    (2200 + 0j, 180.0, 0.015),  # kettle
    (2500 + 0j, 1800.0, 0.04),  # oven
    (6000 + 0j, 480.0, 0.006),  # shower
)
"""Volt-amperes, the correlation time of the wish to use it, and the share of an ordinary hour for which it runs."""
ORDINARY_SHARE = 0.3
"""The daily curve's mean."""


@dataclass(frozen=True, kw_only=True)
class Homes:
    """One house a customer. An appliance runs while a `Wander` lies below a level set by the hour and the weather."""

    pv_share: float = 0.25
    """The chance that a house has solar panels, which in full sun give 20 to 40 % of its peak load."""

    def draw(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Callable[[Real], Complex]:
        scale = feeder.peaks().real / HOUSE_PEAK_W
        used = np.flatnonzero(scale)
        size = len(used)
        lateness_h = rng.normal(0, 1, size)
        panels_w = HOUSE_PEAK_W * rng.uniform(0.2, 0.4, size) * (rng.random(size) < self.pv_share)
        owned = [
            (va * rng.uniform(0.7, 1.3, size), Wander(size, time_s, period_s, rng), duty)
            for va, time_s, duty in APPLIANCES
        ]
        weather = Wander(1, WEATHER_S, period_s, rng)
        clouds = Wander(1 + size, CLOUDS_S, period_s, rng)

        def power(hours: Real) -> Complex:
            count = len(hours)
            busy = daily_share(hours[:, None] - lateness_h) / ORDINARY_SHARE
            mood = WEATHER_SPREAD * weather.take(count)
            drawn = STANDBY_VA - panels_w * sunshine(hours, clouds)
            for va, wish, duty in owned:
                drawn = drawn + va * (wish.take(count) < ndtri(duty * busy) + mood)
            load = np.zeros((count, len(scale)), complex)
            load[:, used] = scale[used] * drawn
            return load

        return power

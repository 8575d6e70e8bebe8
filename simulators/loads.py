"""What the customers draw, as `Households` in groups or as single `Homes`, and what the supply delivers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, logit, ndtri

from monitor.core.arrays import Complex, Real
from simulators.grids.feeder import Feeder
from simulators.wander import Wander

HOUR_S = 3600.0

HABITS = ((2 * HOUR_S, 0.45), (300.0, 0.45), (10.0, 0.2), (0.2, 0.05))
"""A bus's own variation, as correlation time and spread in log odds: occupancy, cooking, motors and flicker."""
WEATHER_S, WEATHER_SPREAD = 6 * HOUR_S, 0.25
"""The variation that all buses share beside the time of day."""
POWER_FACTOR_SHARE = 0.6
"""The part of the reactive power's spread that the active power does not explain: appliances differ."""
CLOUDS_S = 900.0
SUPPLY_S, SUPPLY_SPREAD, SUPPLY_SETPOINT = 1200.0, 0.004, 1.02
"""The substation's voltage wanders about a setpoint above nominal, which makes up for the feeder's drop."""
PHASE_SPREAD = 0.0015
"""What each phase wanders by itself, through unequal loads upstream."""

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
"""Volt-amperes, the correlation time of its use, and the share of an ordinary hour for which it runs."""
ORDINARY_SHARE = 0.3
"""The daily curve's mean."""


class Loads(Protocol):
    """A kind of customer."""

    def draw(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Callable[[Real], Complex]:
        """A function from successive snapshots' hours of the day to volt-amperes, in the feeder's columns."""


@dataclass(frozen=True, kw_only=True)
class Households:
    """Groups of homes that share the time of day, the weather and the clouds, and else go their own ways.

    A bus draws between nothing and its peak: the log odds of that share are a daily curve plus `Wander`s.
    """

    pv_share: float = 0.3
    """The chance that a bus has solar panels, which in full sun give 40 to 100 % of its peak load."""
    variation: float = 1.0
    """Scales all movement of the loads, the daily curve too. At 0 they stand still."""
    quickest_s: float = 0.0
    """Habits with a shorter correlation time are left out, for loads that move slowly."""

    def draw(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Callable[[Real], Complex]:
        peak = feeder.peaks()
        size = len(peak)
        delay_h = rng.normal(0, 0.7, size)
        panels_w = peak.real * rng.uniform(0.4, 1.0, size) * (rng.random(size) < self.pv_share)
        habits = [
            (spread * (time_s >= self.quickest_s), Wander(2 * size, time_s, period_s, rng)) for time_s, spread in HABITS
        ]
        weather = Wander(1, WEATHER_S, period_s, rng)
        clouds = Wander(1 + size, CLOUDS_S, period_s, rng)

        def power(hours: Real) -> Complex:
            count = len(hours)
            own = np.sum([spread * habit.take(count) for spread, habit in habits], axis=0)
            active = own[:, :size]
            reactive = np.sqrt(1 - POWER_FACTOR_SHARE**2) * active + POWER_FACTOR_SHARE * own[:, size:]
            shared = logit(daily_share(hours[:, None] - delay_h)) + WEATHER_SPREAD * weather.take(count)
            sun = sunshine(hours, clouds)
            p_w = peak.real * expit(self.variation * (shared + active)) - self.variation * panels_w * sun
            q_var = peak.imag * expit(self.variation * (shared + reactive))
            return np.asarray(p_w + 1j * q_var, complex)

        return power


def supply(feeder: Feeder, period_s: float, rng: np.random.Generator) -> Callable[[int], Complex]:
    """A function that gives the root's volts in the next so many snapshots, a column per phase."""
    shared, own = (Wander(width, SUPPLY_S, period_s, rng) for width in (1, feeder.conductors))
    own_spread = PHASE_SPREAD if feeder.three_phase else 0
    nominal = feeder.nominal_v * np.exp(-2j * np.pi / 3 * np.arange(feeder.conductors))
    return lambda count: nominal * (SUPPLY_SETPOINT + SUPPLY_SPREAD * shared.take(count) + own_spread * own.take(count))


def daily_share(hours: Real) -> Real:
    """The typical share of the peak load: low at night, with humps at breakfast, at noon and in the evening."""
    share = np.full_like(hours, 0.17)
    for hour, height, sharpness in ((7.5, 0.17, 7), (12.5, 0.13, 3), (19.0, 0.36, 3)):
        share += height * np.exp(sharpness * (np.cos((hours - hour) * np.pi / 12) - 1))
    return share


def sunshine(hours: Real, clouds: Wander) -> Real:
    """Each roof's share of its full output at an equinox. The first of the clouds covers all, the others one each."""
    sky = clouds.take(len(hours))
    clear = np.maximum(0, -np.cos(hours * np.pi / 12))
    return np.asarray(clear[:, None] * expit(1 + 1.5 * sky[:, :1] + 0.5 * sky[:, 1:]))


@dataclass(frozen=True, kw_only=True)
class Homes:
    """One house a customer. An appliance runs while a `Wander` lies below a level set by the hour and the weather."""

    pv_share: float = 0.25
    """The chance that a house has solar panels, which in full sun give 20 to 40 % of its peak load."""

    def draw(self, feeder: Feeder, period_s: float, rng: np.random.Generator) -> Callable[[Real], Complex]:
        scale = feeder.peaks().real / HOUSE_PEAK_W
        used = np.flatnonzero(scale)
        size = len(used)
        delay_h = rng.normal(0, 1, size)
        panels_w = HOUSE_PEAK_W * rng.uniform(0.2, 0.4, size) * (rng.random(size) < self.pv_share)
        owned = [
            (va * rng.uniform(0.7, 1.3, size), Wander(size, time_s, period_s, rng), duty)
            for va, time_s, duty in APPLIANCES
        ]
        weather = Wander(1, WEATHER_S, period_s, rng)
        clouds = Wander(1 + size, CLOUDS_S, period_s, rng)

        def power(hours: Real) -> Complex:
            count = len(hours)
            busy = daily_share(hours[:, None] - delay_h) / ORDINARY_SHARE
            weather_shift = WEATHER_SPREAD * weather.take(count)
            drawn = STANDBY_VA - panels_w * sunshine(hours, clouds)
            for va, usage, duty in owned:
                drawn = drawn + va * (usage.take(count) < ndtri(duty * busy) + weather_shift)
            load = np.zeros((count, len(scale)), complex)
            load[:, used] = scale[used] * drawn
            return load

        return power

"""When a day's appliances run, and what they draw."""

from typing import NamedTuple, Self

import numpy as np

from monitor.core.arrays import Complex, Index, Mask, Real
from monitor.core.clock import DAY_S
from simulators.loads import HOUR_S, daily_share


class Appliance(NamedTuple):
    watts: float
    var_per_watt: tuple[float, float]
    """The range from which each use draws its own, so that reactive power varies apart from the active."""
    minutes: float
    """The median length of a use."""
    uses_a_day: float


APPLIANCES = {
    "lights and electronics": Appliance(90, (-0.6, 0.5), 45, 22),
    "pumps and small motors": Appliance(350, (0.4, 1.1), 12, 5),
    "washing machine": Appliance(500, (0.6, 1.0), 50, 0.7),
    "heat pump": Appliance(1200, (0.3, 0.6), 25, 2),
    "microwave oven": Appliance(1100, (0.1, 0.4), 3, 1.5),
    "kettle": Appliance(2200, (0, 0), 2.5, 4),
    "cooker": Appliance(2000, (0, 0.05), 15, 2.5),
    "shower": Appliance(7000, (0, 0), 7, 0.7),
}
_WATTS, _MINUTES, _USES = np.array([(each.watts, each.minutes, each.uses_a_day) for each in APPLIANCES.values()]).T
_VAR_PER_WATT = np.array([each.var_per_watt for each in APPLIANCES.values()])
LENGTH_SPREAD = 0.5
"""Of the logarithm of a use's length."""
RATING = (0.7, 1.3)
"""A home's appliance has such a multiple of the usual power."""
FRIDGE_VA, FRIDGE_CYCLES, FRIDGE_DUTY = 100 + 70j, 28, 0.35
CAR_VA, CAR_CHANCE, CAR_ARRIVAL_H, CAR_CHARGING_H = 7000 - 300j, 0.55, (17, 23), (1, 4.5)
"""A car is plugged in on so many of the evenings."""
_HOURS = np.linspace(0, 24, 97)
_RHYTHM = np.r_[0, np.cumsum(daily_share(_HOURS[1:]) ** 2)]
"""The cumulative rate of uses over the day. The square leaves the night nearly free of them."""


class Uses(NamedTuple):
    """An entry for each time that an appliance runs. Times count from the day's start, and may pass its end."""

    home: Index
    start_s: Real
    stop_s: Real
    va: Complex

    def joined(self, *others: Self) -> "Uses":
        return Uses(*(np.concatenate(parts) for parts in zip(self, *others, strict=True)))

    def remaining(self) -> "Uses":
        """Those that last into the next day, in its time."""
        lasting = self.stop_s > DAY_S
        return Uses(self.home[lasting], self.start_s[lasting] - DAY_S, self.stop_s[lasting] - DAY_S, self.va[lasting])


def ratings(homes: int, rng: np.random.Generator) -> Real:
    """The watts of each home's appliances: a row per home."""
    return np.asarray(_WATTS * rng.uniform(*RATING, (homes, len(_WATTS))))


def by_residents(watts: Real, activity: Real, delay_h: Real, rng: np.random.Generator) -> Uses:
    """Uses that begin at random, at a rate that follows the daily rhythm and each home's `activity`."""
    counts = rng.poisson(np.outer(activity, _USES))
    home, appliance = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(_USES))
    hour = np.interp(rng.uniform(0, _RHYTHM[-1], len(home)), _RHYTHM, _HOURS) + delay_h[home]
    start_s = hour % 24 * HOUR_S
    length_s = 60 * _MINUTES[appliance] * rng.lognormal(0, LENGTH_SPREAD, len(home))
    va = watts[home, appliance] * (1 + 1j * rng.uniform(*_VAR_PER_WATT[appliance].T))
    return Uses(home, start_s, start_s + length_s, va)


def by_fridges(sizes: Real, rng: np.random.Generator) -> Uses:
    """A compressor runs once in each cycle, whoever is at home."""
    home, cycle = np.divmod(np.arange(len(sizes) * FRIDGE_CYCLES), FRIDGE_CYCLES)
    cycle_s = DAY_S / FRIDGE_CYCLES
    start_s = cycle_s * (cycle + rng.random(len(sizes))[home] + rng.uniform(0, 1 - FRIDGE_DUTY, len(home)))
    return Uses(home, start_s, start_s + FRIDGE_DUTY * cycle_s, FRIDGE_VA * sizes[home].astype(complex))


def by_cars(has_car: Mask, rng: np.random.Generator) -> Uses:
    size = len(has_car)
    home = np.flatnonzero(has_car & (rng.random(size) < CAR_CHANCE))
    start_s, length_s = (HOUR_S * rng.uniform(low, high, size)[home] for low, high in (CAR_ARRIVAL_H, CAR_CHARGING_H))
    return Uses(home, start_s, start_s + length_s, np.full(len(home), CAR_VA))

"""What single homes draw, step by step, and how that changes over the months."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil, inf

import numpy as np
from scipy.special import expit

from monitor.core.arrays import Array, Real
from monitor.core.clock import DAY_S
from simulators.grids.feeder import Feeder
from simulators.loads import CLOUDS_S, HOUR_S, HOUSE_PEAK_W, STANDBY_VA
from simulators.metered import appliances
from simulators.wander import Wander

SOLAR_W = (2000.0, 5000.0)
ROOF_AZIMUTHS_RAD = (-0.4, 0.4)
WEATHER_DAYS, WEATHER_SPREAD = 3, 0.12
"""The weather lasts some days, and moves the logarithm of all homes' activity. It also decides the cloud cover."""


@dataclass(frozen=True, kw_only=True)
class Home:
    """The truth of one home. Days count from the start of the recording."""

    bus: str
    size: float
    """Scales its standby load and how often its appliances run. A vacant house has 0, and draws nothing."""
    delay_h: float
    """How much later than others its residents live."""
    solar_w: float
    facing_west: float
    """From 0 for a roof that faces south-east to 1 for one that faces south-west."""
    car_from_day: float
    """Minus infinity if it has always had a car, and infinity if it never gets one."""
    empty_days: range
    """Only the standby load, the fridge and the solar panels run on these days."""


@dataclass(frozen=True, kw_only=True)
class HomeLoads:
    """Appliances that switch at random in a daily rhythm that all homes share, cars, and solar roofs under one sky.

    Shares are of the homes, and are rounded up.
    """

    solar_share: float = 0.3
    car_share: float = 0.1
    new_car_share: float = 0.0
    """Each of these homes gets a car in the middle half of the recording."""
    empty_share: float = 0.0
    """Each of these homes stands empty for a third of the recording."""
    seasonal_ratio: float = 1.0
    """The activity in the high season over that in the low one, in which the recording starts."""
    season_days: float = 182.5
    """From the low season to the high one."""
    idle_days: float = 0.0
    """Until then, no home draws or feeds anything."""

    def homes(self, feeder: Feeder, days: float, rng: np.random.Generator) -> dict[str, Home]:
        size = len(feeder.customers)
        solar_rank, car_rank, empty_rank = (rng.permutation(size) / size for _ in range(3))
        homes = {}
        for place, bus in enumerate(feeder.customers):
            scale = feeder.peak_va[bus].real / HOUSE_PEAK_W
            arrival, leaving = days * rng.uniform(0.25, 0.75), ceil(days * rng.uniform(0.25, 0.5))
            new_car = arrival if car_rank[place] < self.car_share + self.new_car_share else inf
            homes[bus] = Home(
                bus=bus,
                size=scale,
                delay_h=rng.normal(0, 0.8),
                solar_w=rng.uniform(*SOLAR_W) * bool(scale and solar_rank[place] < self.solar_share),
                facing_west=rng.random(),
                car_from_day=inf if not scale else -inf if car_rank[place] < self.car_share else new_car,
                empty_days=range(leaving, leaving + ceil(days / 3) * bool(empty_rank[place] < self.empty_share)),
            )
        return homes

    def days(self, homes: Sequence[Home], step_s: int, start_h: float, rng: np.random.Generator) -> Iterator[Array]:
        """Volt-amperes for each 24 hours, from those before the start on: a row per step and a column per home."""
        steps = DAY_S // step_s
        skipped = int(start_h * HOUR_S // step_s)
        calendar_days = self._calendar_days(homes, step_s, rng)
        today = next(calendar_days)
        for day, tomorrow in enumerate(calendar_days, -1):
            load = np.vstack([today[skipped:], tomorrow[:skipped]]) if skipped else today
            if self.idle_days:
                load[: max(0, ceil((self.idle_days - day) * steps))] = 0
            yield load
            today = tomorrow

    def _calendar_days(self, homes: Sequence[Home], step_s: int, rng: np.random.Generator) -> Iterator[Array]:
        sizes, delay_h, solar_w, west, car_from_day = np.array(
            [(home.size, home.delay_h, home.solar_w, home.facing_west, home.car_from_day) for home in homes]
        ).T
        watts, steps = appliances.ratings(len(homes), rng), DAY_S // step_s
        weather, clouds = Wander(1, WEATHER_DAYS, 1, rng), Wander(1, CLOUDS_S, step_s, rng)
        clear_sky, roofs_w = _clear_sky(steps), solar_w * np.array([1 - west, west])
        uses = appliances.by_fridges(sizes, rng)
        for day in count(-1):
            dullness = weather.take(1)[0, 0]
            season = self.seasonal_ratio ** (-np.cos(np.pi * day / self.season_days) / 2)
            occupied = np.array([day not in home.empty_days for home in homes])
            activity = sizes * occupied * season * np.exp(WEATHER_SPREAD * dullness)
            uses = uses.remaining().joined(
                appliances.by_residents(watts, activity, delay_h, rng),
                appliances.by_fridges(sizes, rng),
                appliances.by_cars(occupied & (car_from_day <= day), rng),
            )
            # Whole volt-amperes add up without rounding, so that what is switched off leaves nothing behind.
            changes = np.zeros((steps + 1, len(homes)), np.complex64)
            changes[0] = np.round(STANDBY_VA * sizes)
            for times_s, sign in ((uses.start_s, 1), (uses.stop_s, -1)):
                rows = np.clip(np.ceil(times_s / step_s), 0, steps).astype(np.intp)
                np.add.at(changes.ravel(), rows * len(homes) + uses.home, np.round(sign * uses.va).astype(np.complex64))
            load = np.cumsum(changes[:-1], axis=0)
            load.real -= (clear_sky * expit(0.6 - dullness + 1.2 * clouds.take_at_once(steps))) @ roofs_w
            yield load


def _clear_sky(steps: int) -> Real:
    """The share of their full output that a south-east and a south-west roof give at an equinox."""
    from_noon = (np.arange(steps)[:, None] / steps - 0.5) * 2 * np.pi
    incidence = np.cos(from_noon - np.array(ROOF_AZIMUTHS_RAD))
    return np.asarray(np.sqrt(np.maximum(0, np.cos(from_noon))) * np.maximum(0, incidence))

"""When each channel's readings were really taken, and the common intervals that all are brought to."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index, Real
from monitor.measurement.timing.history import History

VOLTAGE, POWER = range(2)
MAX_COMMON_PERIODS = 3
"""A row spans a whole number of voltage and of power readings, if that takes no more of the slower than this."""


class Intervals(NamedTuple):
    """All channels' means over the same intervals."""

    period_s: float
    ends_s: Real
    values: Real
    """Shape (intervals, channels, 3): volts, watts and vars. A gap is bridged, or has the channel's mean."""
    missing: Real
    """Shape (intervals, channels, 2): the fraction that no voltage covers, and that no power does."""


@dataclass(frozen=True, eq=False)
class TimeBase:
    """A reading stamped `t` stands for the period of its channel that ends at `t + shift + drift·(t − origin)`.

    A spot value stands for the period around its instant. Arrays of two rows have the voltage's and then the power's.
    """

    period_s: float
    origin_s: float
    """The length of the common intervals, and the end of one of them."""
    periods_s: Real
    shifts_s: Real
    """Shape (2, channels), both."""
    drifts: Real
    """Seconds a second, for each channel."""
    fractions: Real
    """For each channel, the fraction of its period by which its voltage's stamps follow the intervals' ends."""

    @classmethod
    def as_stamped(cls, history: History, like: "TimeBase | None" = None) -> "TimeBase":
        """With every clock taken to be right, and the intervals of most power readings, or of another time base."""
        both = history.voltage, history.power
        periods = np.array([series.periods_s() for series in both])
        usual = [float(np.quantile(one[one > 0], 0.5, method="lower")) if (one > 0).any() else 0.0 for one in periods]
        period_s = _common_period(min(usual) or max(usual) or 1, max(usual) or 1)
        periods = np.where(periods > 0, periods, [[one or period_s] for one in usual])
        stamps = np.concatenate([series.time_s[-series.counts.max(initial=0) * 4 :] for series in both])
        middle_s = (history.times_ns[0] + history.times_ns[-1]) / 2e9
        places, counts = np.unique(np.round((stamps - middle_s) % period_s, 3), return_counts=True)
        origin_s = middle_s + (places[counts.argmax()] if len(places) else 0)
        period_s, origin_s = (like.period_s, like.origin_s) if like else (period_s, origin_s)
        turns = np.exp(2j * np.pi * (both[0].time_s - origin_s) / periods[VOLTAGE, both[0].channel])
        fractions = np.round(np.angle([one.sum() for one in both[0].each(turns)]) / (2 * np.pi), 4) % 1
        return cls(period_s, origin_s, periods, np.zeros(periods.shape), np.zeros(periods.shape[1]), fractions)

    @property
    def channels(self) -> int:
        return len(self.drifts)

    @property
    def reach_s(self) -> float:
        """How long before its end the readings that an interval rests on may be stamped."""
        return float(self.period_s + 3 * self.periods_s.max() + self.shifts_s.max())

    def wait_s(self, most_s: float) -> float:
        """How long after its end the last reading of an interval is stamped, but for clocks that are further ahead."""
        aligned = (abs(self.fractions - 0.5) > 0.49).all() and np.allclose(
            np.remainder(self.period_s, self.periods_s), 0
        )
        ahead_s = -self.shifts_s[self.shifts_s >= -most_s].min(initial=0)
        return float(ahead_s + (0 if aligned else np.median(self.periods_s, axis=1).max()))

    def of_channels(self, places: Index) -> "TimeBase":
        by_channel = (self.periods_s, self.shifts_s, self.drifts, self.fractions)
        return TimeBase(self.period_s, self.origin_s, *(values[..., places] for values in by_channel))

    def following(self, earlier: "TimeBase") -> "TimeBase":
        """With the clocks that were found for an earlier history's channels."""
        more, elapsed_s = self.channels - earlier.channels, self.origin_s - earlier.origin_s
        shifts_s = np.pad(earlier.shifts_s + earlier.drifts * elapsed_s, ((0, 0), (0, more)))
        return replace(self, shifts_s=shifts_s, drifts=np.pad(earlier.drifts, (0, more)))

    @property
    def synchronous(self) -> bool:
        """Whether all readings are of the common intervals as they are stamped."""
        one_period = np.allclose(self.periods_s, self.period_s, rtol=0.01)
        together = (abs(self.fractions - 0.5) > 0.49).all()
        return bool(one_period and together and not self.shifts_s.any() and not self.drifts.any())

    @property
    def interpolated(self) -> Real:
        """For each channel, about what part of its power in a common interval is taken from readings of other times."""
        periods_s = self.periods_s[POWER]
        apart = (self.fractions * self.periods_s[VOLTAGE] + self.shifts_s[POWER]) / periods_s % 1
        apart = np.where(self.periods_s[VOLTAGE] == periods_s, apart, self.shifts_s[POWER] / periods_s % 1)
        edges = np.where(self.drifts == 0, np.minimum(apart, 1 - apart), 1 / 4)
        return np.asarray(np.maximum(edges, 1 - self.period_s / periods_s))

    @property
    def between(self) -> Real:
        """For each channel, by about what part of its period its clock is from the nearest of the common instants."""
        apart = (self.fractions + self.shifts_s[VOLTAGE] / self.periods_s[VOLTAGE]) % 1
        return np.asarray(np.where(self.drifts == 0, np.minimum(apart, 1 - apart), 1 / 4))

    @property
    def misalignment(self) -> float:
        """Of the usual channel's voltage and power: 0 if they are of the same intervals, and 1 half a period apart."""
        apart = (self.shifts_s[POWER] - self.shifts_s[VOLTAGE]) / self.periods_s[POWER] % 1
        return float(np.median(4 * apart * (1 - apart)))

    def shifted(self, by_s: Real) -> "TimeBase":
        return replace(self, shifts_s=self.shifts_s + by_s)

    def intervals(self, history: History, after_s: float | None = None, until_s: float | None = None) -> Intervals:
        """Those that end after the one time and by the other; by default, all that the history spans."""
        after_s = history.times_ns[0] / 1e9 - self.period_s / 2 if after_s is None else after_s
        until_s = history.times_ns[-1] / 1e9 + self.period_s / 4 if until_s is None else until_s
        first, last = (int(np.floor((time_s - self.origin_s) / self.period_s + 1e-6)) for time_s in (after_s, until_s))
        edges_s, parts = self.period_s * np.arange(first, max(first, last) + 1, dtype=np.float64), []
        more = len(history.channels) - self.channels  # Those that have joined since are in no row yet.
        known = np.minimum(np.arange(self.channels + more), self.channels - 1)
        drifts = self.drifts[known]
        for series, periods_s, shifts_s in zip(
            (history.voltage, history.power), self.periods_s[:, known], self.shifts_s[:, known], strict=True
        ):
            time_s = (series.time_s - self.origin_s) * (1 + drifts[series.channel]) + shifts_s[series.channel]
            parts.append(series.interval_means(time_s, periods_s, edges_s))
        values, missing = zip(*parts, strict=True)
        return Intervals(
            self.period_s, self.origin_s + edges_s[1:], np.concatenate(values, axis=2), np.stack(missing, axis=2)
        )


def _common_period(shorter_s: float, longer_s: float) -> float:
    """
    >>> _common_period(600, 900), _common_period(300, 900), _common_period(420, 900)
    (1800, 900, 900)
    """
    ratio = Fraction(longer_s / shorter_s).limit_denominator(MAX_COMMON_PERIODS)
    return longer_s * ratio.denominator if abs(ratio * shorter_s / longer_s - 1) < 0.01 else longer_s

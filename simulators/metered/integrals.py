"""The true values' integrals over time, from which any mean, spot value or energy is a difference."""

import numpy as np

from monitor.core.arrays import Array, Real
from monitor.core.clock import DAY_S

KEPT_DAYS = 3
"""A day's stamps may stand for true times on the day before and the day after."""


class Integrals:
    """Holds the last three days of a stream that begins a day before time 0.

    A step's value holds from half a step before its instant to half a step after. A mean over one step is then the
    linear interpolation between instants, and serves as the spot value.
    """

    def __init__(self, step_s: int, quantities: int, channels: int) -> None:
        self._step_s, self._steps = step_s, DAY_S // step_s
        self._sums = np.zeros((quantities, KEPT_DAYS * self._steps, channels))
        self._days = 0

    def add(self, quantities: list[Array]) -> None:
        """The next day of each quantity: a row per step and a column per channel."""
        first = self._days % KEPT_DAYS * self._steps
        for sums, values in zip(self._sums, quantities, strict=True):
            today = sums[first : first + self._steps]
            today[:] = values
            today[0] += sums[first - 1]
            np.cumsum(today, axis=0, out=today)
        self._days += 1

    def at(self, times_s: Real) -> Real:
        """In value × seconds. The times have a column per channel, and the result an outer axis of quantities."""
        position = times_s / self._step_s + self._steps - 0.5
        row, columns = np.floor(position).astype(np.intp), np.arange(times_s.shape[-1])
        before, after = (self._sums[:, (row + ahead) % self._sums.shape[1], columns] for ahead in (0, 1))
        return np.asarray(self._step_s * (before + (position - row) * (after - before)))

    def mean(self, start_s: Real, stop_s: Real) -> Real:
        return (self.at(stop_s) - self.at(start_s)) / (stop_s - start_s)

    def spot(self, times_s: Real) -> Real:
        return self.mean(times_s - self._step_s / 2, times_s + self._step_s / 2)

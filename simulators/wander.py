"""Correlated noise: the one random process behind loads, clouds, the supply and device errors."""

import numpy as np

from monitor.core.arrays import Real


class Wander:
    """Independent Ornstein–Uhlenbeck processes of unit variance, sampled exactly at any period.

    Samples `correlation_s` apart correlate by 1/e, and zero gives white noise. The values do not depend on how
    many are taken at a time.
    """

    def __init__(self, width: int, correlation_s: float, period_s: float, rng: np.random.Generator) -> None:
        self._rng = rng.spawn(1)[0]
        self._correlation = float(np.exp(-period_s / correlation_s)) if correlation_s else 0.0
        self._last = self._rng.standard_normal(width)

    def take(self, count: int) -> Real:
        """The next `count` samples, a row each."""
        samples: Real = np.sqrt(1 - self._correlation**2) * self._rng.standard_normal((count, len(self._last)))
        if self._correlation:
            last = self._last
            for row in samples:
                row += self._correlation * last
                last = row
            self._last = last.copy()
        return samples

    def take_at_once(self, count: int) -> Real:
        """As `take` up to rounding, with no loop. The samples may span some hundreds of correlation times at most."""
        innovations = np.sqrt(1 - self._correlation**2) * self._rng.standard_normal((count, len(self._last)))
        decay = self._correlation ** np.arange(1.0, count + 1)[:, None]
        samples: Real = decay * (self._last + np.cumsum(innovations / decay, axis=0))
        self._last = samples[-1].copy()
        return samples

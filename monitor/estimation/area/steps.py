"""The steps of an area's voltages and currents from row to row.

Steps are used since a meter's fixed error drops out of them, and the daily rhythm that all homes share nearly does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import MAX_ALTERNATIONS, STRONG_SIGMA
from monitor.measurement.timing.area import AreaRows

MIN_STEP_PU = 2e-5
"""The least noise of a step: that of a meter that rounds to a hundredth of a volt."""


@dataclass(frozen=True, eq=False)
class Steps:
    """Shapes are (meters, steps), in single precision, with zero for what was not read."""

    volts: Array
    read: Mask
    currents: Array
    """Shape (meters, 2, steps)."""
    drawn: Mask
    """Where the active current was read."""

    @classmethod
    def of(cls, rows: AreaRows) -> "Steps":
        volts, currents = np.diff(rows.volts, axis=0).T.copy(), np.diff(rows.currents, axis=0).transpose(1, 2, 0).copy()
        read, drawn = np.isfinite(volts), np.isfinite(currents[:, 0])
        return cls(np.nan_to_num(volts, copy=False), read, np.nan_to_num(currents, copy=False), drawn)

    def weighted(self, weights: Array) -> "Steps":
        return Steps(self.volts * weights, self.read, self.currents * weights, self.drawn)

    def last(self, count: int) -> "Steps":
        return Steps(*(values[..., -count:] for values in (self.volts, self.read, self.currents, self.drawn)))

    @cached_property
    def counts(self) -> Index:
        return np.asarray(np.count_nonzero(self.read, axis=1))

    @cached_property
    def has_power(self) -> Mask:
        """The meters whose active current comes with most of their voltages, and varies."""
        both = np.count_nonzero(self.read & self.drawn, axis=1)
        return np.asarray((2 * both > self.counts) & self.currents[:, 0].any(axis=1))

    def mean(self, weights: Array, volts: Array | None = None) -> Array:
        """Shape (..., steps): of the voltages that were read, for each row of weights."""
        weights = weights.astype("f")
        total = abs(weights) @ self.read
        whole = abs(weights).sum(axis=-1, keepdims=True) / np.maximum(total, 1e-30)
        return np.asarray(weights @ (self.volts if volts is None else volts) * np.where(total > 0, whole, 0))

    def loadings(self, signals: Array, volts: Array) -> Array:
        """Shape (meters, signals): the regression of each of these voltages on the signals (signals, steps)."""
        basis = linalg.orth(signals.T.astype(float), 1e-4).T.astype("f") if signals.any() else signals[:0]
        count = len(basis)
        products = (basis[:, None] * basis).reshape(count**2, signals.shape[1])
        grams = (self.read @ products.T).reshape(len(volts), count, count)
        found = np.linalg.solve(grams + 1e-3 * np.eye(count, dtype="f"), (volts @ basis.T)[..., None])[..., 0]
        return np.asarray(found @ np.linalg.pinv(signals.astype(float) @ basis.T), "f")

    def less(self, signals: Array) -> Array:
        """Each voltage less its regression on these signals."""
        return np.asarray((self.volts - self.loadings(signals, self.volts) @ signals) * self.read)


def scales(values: Array, read: Mask) -> Real:
    """Each row's standard deviation, with its outliers held to three of those."""
    counts = np.maximum(np.count_nonzero(read, axis=1), 1)
    squares = values**2
    variance = squares.sum(axis=1) / counts
    for _ in range(MAX_ALTERNATIONS):
        variance = np.minimum(squares, (STRONG_SIGMA**2 * variance[:, None]).astype("f")).sum(axis=1) / counts
    return np.asarray(np.sqrt(variance), float)


def standardised(values: Array, read: Mask, least: float = MIN_STEP_PU) -> Array:
    """To unit variance, and clipped so that no few steps decide a correlation."""
    scaled = np.clip(values / np.maximum(scales(values, read), least).astype("f")[:, None], -STRONG_SIGMA, STRONG_SIGMA)
    variance = sum_squares(scaled, axis=1) / np.maximum(np.count_nonzero(read, axis=1), 1)
    return np.asarray(scaled / np.sqrt(np.maximum(variance, 1e-9)).astype("f")[:, None])

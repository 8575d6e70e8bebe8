"""The steps of an area's voltages and currents from row to row, and the part of them that the supply gives to many.

Steps are used since a meter's fixed error drops out of them, and the daily rhythm that all homes share nearly does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import MAX_ALTERNATIONS, MIN_DOF, POOR_FIT_RATIO, STRONG_SIGMA
from monitor.measurement.timing.area import AreaRows

MIN_STEP_PU = 2e-5
"""The least noise of a step: that of a meter that rounds to a hundredth of a volt."""
MAX_FACTORS = 24
MIN_FACTOR_METERS = 25
"""A pattern that fewer meters share may be one transformer's."""
MAX_TRANSFORMER_METERS = 600
"""And one that more share is none."""
MAX_TRUNK_STEP_PU = 8e-4
"""In between, the size of its usual step tells. The load of hundreds of homes moves a medium-voltage trunk by less
than this, and that of a street moves its cable by several times more."""
MIN_FACTOR_TRANSFORMERS = 8
"""Or the records tell, if they have its meters on so many transformers."""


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


def supply_weights(steps: Steps) -> Real:
    """Of the mean voltage that best stands for the supply: a meter counts less the more its own loads move it."""
    weights = (steps.counts > MIN_DOF) * steps.volts.any(axis=1) * 1.0
    used = weights > 0
    for _ in range(MAX_ALTERNATIONS if used.any() else 0):
        spread = scales((steps.volts - steps.mean(weights / weights.sum())) * steps.read, steps.read)
        weights = used / np.maximum(spread, max(np.quantile(spread[used], 0.1), MIN_STEP_PU)) ** 2
    return np.asarray(weights / (weights.sum() or 1))


def with_neighbouring_rows(supply: Array) -> Array:
    """Shape (3, steps). A meter that reads at another instant sees part of the supply's steps a row early or late."""
    return np.array([supply, np.r_[0, supply[:-1]], np.r_[supply[1:], 0]], "f")


def principal_components(scaled: Array, count: int) -> tuple[Array, Array]:
    """By subspace iteration: up to so many left singular vectors, and up to twice as many singular values."""
    basis = np.random.default_rng(0).standard_normal((scaled.shape[1], min(2 * count, *scaled.shape)), "f")
    for _ in range(2 * MAX_ALTERNATIONS):
        basis = np.linalg.qr(scaled.T @ (scaled @ basis))[0]
    patterns, sizes, _ = np.linalg.svd(scaled @ basis, full_matrices=False)
    return patterns[:, :count], sizes


def trunk_factors(steps: Steps, volts: Array, recorded: Index) -> Real:
    """Shape (factors, meters): weights that give the further patterns which the trunk adds to many transformers.

    They are principal components of the `volts`, from which the supply has been taken. Such are the differences between
    phases, a regulator's steps and the sun. `recorded` is each meter's transformer, or −1.
    """
    scaled, spread = standardised(volts, steps.read), np.maximum(scales(volts, steps.read), MIN_STEP_PU)
    patterns, sizes = principal_components(scaled, MAX_FACTORS)
    count, stands_out = patterns.shape[1], sizes[: patterns.shape[1]] ** 2 > POOR_FIT_RATIO * np.median(sizes) ** 2
    shares, weights = patterns.astype(float) ** 2, patterns.T / spread
    meters = 1 / sum_squares(shares, axis=0)
    signals = steps.mean(weights, volts)
    amplitudes = (
        np.quantile(abs(signals), 0.68, axis=1) * np.sqrt(shares.T @ (shares * spread[:, None] ** 2)).diagonal()
    )
    on_record = np.array([np.bincount(recorded + 1, share)[1:] for share in shares.T]).reshape(count, -1)
    transformers = on_record.sum(axis=1) ** 2 / (sum_squares(on_record, axis=1) + 1e-30)
    of_the_trunk = (amplitudes < MAX_TRUNK_STEP_PU) | (meters > MAX_TRANSFORMER_METERS)
    of_the_trunk |= transformers > MIN_FACTOR_TRANSFORMERS
    return np.asarray(weights[of_the_trunk & (meters > MIN_FACTOR_METERS) & stands_out])

"""Second moments of rows, and their rolling sum in fixed memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from monitor.core.algebra import adjoint
from monitor.core.arrays import Array, Index

BATCH_ROWS = 64
"""Rows gathered for one update of an estimator: enough that BLAS, not Python, sets the pace."""
WINDOW_BLOCKS = 4
"""Full blocks in a window, which therefore slides by a quarter of its length, and is refitted as often."""


class Imputation(NamedTuple):
    """The columns of a row that were imputed, and the covariance of their errors."""

    columns: Index
    covariance: Array


def imputation_covariance(imputations: Iterable[Imputation | None], like: Array) -> Array:
    """Their covariances summed, shape (columns, columns) for rows `like` these; a bare zero if there are none."""
    present = [imputation for imputation in imputations if imputation]
    total = np.zeros((like.shape[1],) * 2 if present else (), like.dtype)
    for columns, covariance in present:
        total[columns[:, None], columns] += covariance
    return total


def in_blocks(rows: Array, block: int) -> Array:
    """The means of each `block` rows, scaled so that white noise keeps its variance."""
    starts = np.arange(0, len(rows), block)
    return np.asarray(np.add.reduceat(rows, starts) / np.sqrt(np.diff(starts, append=len(rows)))[:, None])


@dataclass(frozen=True, eq=False)
class Moments:
    """Uncentred second moments of `count` rows `x`. Each matrix has shape (columns, columns)."""

    count: int
    gram: Array
    """`Σ xᴴx`."""
    step_gram: Array
    """The same of each row less the one before, from which the noise's autocorrelation follows."""
    imputation_cov: Array
    """See `imputation_covariance`. It tells how much of the rows only repeats the model that imputed them."""

    @classmethod
    def of(cls, rows: Array, imputations: Iterable[Imputation | None] = (), before: Array | None = None) -> "Moments":
        steps = np.diff(rows, axis=0, prepend=rows[:1] if before is None else before[None])
        return cls(len(rows), adjoint(rows) @ rows, adjoint(steps) @ steps, imputation_covariance(imputations, rows))

    def __add__(self, other: "Moments") -> "Moments":
        imputed = np.asarray(self.imputation_cov + other.imputation_cov)
        return Moments(self.count + other.count, self.gram + other.gram, self.step_gram + other.step_gram, imputed)

    def rows(self, rho: float = 0) -> Array:
        """As few rows as have these moments. Any linear fit gives the same on them as on the rows themselves.

        With `rho` they stand for `(x[t] − ρ·x[t−1]) / √(1 − ρ²)`, in which AR(1) noise of that coefficient is white
        and keeps its variance.
        """
        gram = ((1 - rho) ** 2 * self.gram + rho * self.step_gram) / (1 - rho**2)
        scale = np.sqrt(gram.diagonal().real)
        divisor = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(gram / np.outer(divisor, divisor))
        rows: Array = np.sqrt(np.maximum(values, 0))[:, None] * adjoint(vectors) * scale
        return rows[-self.count :]


@dataclass
class RollingCovariance:
    """The moments of about the last `window` rows, or of all, kept as a ring of blocks so that nothing is subtracted.

    >>> rolling = RollingCovariance()
    >>> for row in np.eye(2):
    ...     rolling.add(row)
    >>> rolling.moments().gram.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    window: float = np.inf
    blocks: list[Moments] = field(default_factory=list)
    batch: list[Array] = field(default_factory=list)
    imputations: list[Imputation | None] = field(default_factory=list)
    last: Array | None = None

    @property
    def count(self) -> int:
        return len(self.batch) + sum(block.count for block in self.blocks)

    def add(self, row: Array, imputation: Imputation | None = None) -> None:
        self.batch.append(row)
        self.imputations.append(imputation)
        if len(self.batch) >= BATCH_ROWS:
            self._flush()

    def extend(self, moments: Moments) -> None:
        if self.blocks and self.blocks[-1].count * WINDOW_BLOCKS < self.window:
            self.blocks[-1] += moments
        else:
            self.blocks = [*self.blocks[-WINDOW_BLOCKS:], moments]

    def moments(self) -> Moments:
        """The sum over the window, which must not be empty."""
        self._flush()
        return reduce(add, self.blocks)

    def _flush(self) -> None:
        if self.batch:
            self.extend(Moments.of(np.array(self.batch), self.imputations, self.last))
            self.last, self.batch, self.imputations = self.batch[-1], [], []

"""Rolling second moments in fixed memory."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from monitor.grid.algebra import adjoint
from monitor.grid.arrays import Array, Index

BATCH = 64
"""Rows gathered for one matrix product: enough that BLAS, not Python, sets the pace."""
BLOCKS = 4
"""Full blocks in a window, which therefore slides by a quarter of its length."""


class Fill(NamedTuple):
    """The columns of a row that were filled in, and the covariance of their errors."""

    columns: Index
    covariance: Array


def summed(fills: Iterable[Fill | None], like: Array) -> Array:
    """The fills' covariances in their places in a matrix for rows `like` these, or a bare zero if there are none."""
    present = [fill for fill in fills if fill]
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
    """Uncentred moments of rows `x`: `gram = Σ xᴴx`, and `steps`, the same of each row less the one before."""

    count: int
    gram: Array
    steps: Array
    fills: Array
    """See `summed`: it tells how much of the rows is the echo of an earlier model."""

    @classmethod
    def of(cls, rows: Array, fills: Iterable[Fill | None] = (), before: Array | None = None) -> "Moments":
        steps = np.diff(rows, axis=0, prepend=rows[:1] if before is None else before[None])
        return cls(len(rows), adjoint(rows) @ rows, adjoint(steps) @ steps, summed(fills, rows))

    def __add__(self, other: "Moments") -> "Moments":
        count, gram = self.count + other.count, self.gram + other.gram
        return Moments(count, gram, self.steps + other.steps, self.fills + other.fills)

    def rows(self, memory: float = 0) -> Array:
        """As few rows as have these moments. Any linear fit gives the same on them as on the rows themselves.

        With `memory` ρ they stand for `(x[t] − ρ·x[t−1]) / √(1 − ρ²)`, in which noise that correlates by ρ from one
        row to the next is white and keeps its variance.
        """
        gram = ((1 - memory) ** 2 * self.gram + memory * self.steps) / (1 - memory**2)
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
    blocks: deque[Moments] = field(default_factory=lambda: deque(maxlen=BLOCKS + 1))
    batch: list[Array] = field(default_factory=list)
    fills: list[Fill | None] = field(default_factory=list)
    last: Array | None = None

    @property
    def count(self) -> int:
        return len(self.batch) + sum(block.count for block in self.blocks)

    def add(self, row: Array, fill: Fill | None = None) -> None:
        self.batch.append(row)
        self.fills.append(fill)
        if len(self.batch) >= BATCH:
            self._flush()

    def extend(self, moments: Moments) -> None:
        if self.blocks and self.blocks[-1].count * BLOCKS < self.window:
            self.blocks[-1] += moments
        else:
            self.blocks.append(moments)

    def moments(self) -> Moments:
        """The sum over the window, which must not be empty."""
        self._flush()
        return reduce(add, self.blocks)

    def _flush(self) -> None:
        if self.batch:
            self.extend(Moments.of(np.array(self.batch), self.fills, self.last))
            self.last, self.batch, self.fills = self.batch[-1], [], []

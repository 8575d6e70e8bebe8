"""The small pieces of linear algebra that every layer needs."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from monitor.core.arrays import Array

ROUNDING = 1e-13
"""The share of a diagonal that sums of products may have lost; adding it keeps a singular matrix factorable."""


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose, of one matrix or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2)


def sum_squares(values: Array, axis: int | None = None) -> Array:
    """The sum of squared magnitudes."""
    return np.asarray((values * values.conj()).real.sum(axis=axis))


def gram(matrix: Array) -> Array:
    """`AᴴA`, at half the cost of a general product. numpy sees that by itself only in a real matrix.

    >>> gram(np.array([[1, 1j], [2, 0]])).tolist() == [[5, 1j], [-1j, 1]]
    True
    """
    if matrix.dtype.kind != "c" or not matrix.size:
        return np.asarray(adjoint(matrix) @ matrix)
    lower = blas.zherk(1.0, matrix.T).T
    whole = lower + adjoint(lower)
    whole.flat[:: len(whole) + 1] /= 2
    return np.asarray(whole)


def between(matrix: Array, a: Any, b: Any) -> Array:
    """The quadratic form of `eₐ − e_b`: of an impedance matrix, the impedance between two nodes. All may be stacks."""
    return np.asarray(matrix[..., a, a] + matrix[..., b, b] - matrix[..., a, b] - matrix[..., b, a])


def reals_in(values: Array) -> int:
    """How many real numbers each entry holds, and so how many degrees of freedom."""
    return 2 if values.dtype.kind == "c" else 1


def _lapack(name: str, *arrays: Array) -> Any:
    return getattr(lapack, ("z" if any(array.dtype.kind == "c" for array in arrays) else "d") + name)


class Cholesky:
    """A factored Hermitian matrix that is positive definite, or is so but for rounding."""

    def __init__(self, matrix: Array) -> None:
        self.lower: Array
        # LAPACK directly: on a small matrix the wrappers cost more than the work, and on a large one their copies do.
        lift, factor = ROUNDING, _lapack("potrf", matrix)
        while True:
            lifted = np.array(matrix, order="F")
            np.fill_diagonal(lifted, matrix.diagonal() * (1 + lift))
            self.lower, failed = factor(lifted, lower=True, overwrite_a=True)
            if not failed:
                return
            if (lift := 100 * lift) > 1:
                raise np.linalg.LinAlgError("the matrix is not positive definite")

    def whiten(self, values: Array) -> Array:
        """`L⁻¹·values`, whose rows have unit covariance if the matrix was theirs."""
        return np.asarray(_lapack("trtrs", self.lower, values)(self.lower, values, lower=True)[0])

    def solve(self, values: Array) -> Array:
        return np.asarray(_lapack("potrs", self.lower, values)(self.lower, values, lower=True)[0])

    def inverse(self, start: int = 0) -> Array:
        """The matrix's inverse, from this row and column on."""
        half = _lapack("potri", self.lower)(self.lower[start:, start:], lower=True)[0]
        half += adjoint(np.tril(half, -1))
        return np.asarray(half)

    def log_det(self) -> float:
        return 2 * float(np.log(self.lower.diagonal().real).sum())

"""Admittance matrices, and the small pieces of linear algebra that every layer needs."""

import numpy as np
from scipy import linalg

from monitor.grid.arrays import Array, Index

ROUNDING = 1e-13
"""The share of a diagonal that sums of products may have lost; adding it keeps a singular matrix factorable."""


def laplacian(size: int, ends: Index, siemens: Array) -> Array:
    """The admittance matrix of lines with no shunts.

    >>> laplacian(2, np.array([[0, 1]]), np.array([2.0])).tolist()
    [[2.0, -2.0], [-2.0, 2.0]]
    """
    matrix = np.zeros((size, size), siemens.dtype)
    np.add.at(matrix, (ends[:, 0], ends[:, 1]), -siemens)
    matrix += matrix.T
    matrix[np.diag_indices(size)] = -matrix.sum(axis=1)
    return matrix


def kron_reduce(admittance: Array, kept: Index) -> Array:
    """The admittance matrix seen from the `kept` buses, when the others draw no current.

    >>> chain = laplacian(3, np.array([[0, 1], [1, 2]]), np.array([2.0, 2.0]))
    >>> kron_reduce(chain, np.array([0, 2])).tolist()
    [[1.0, -1.0], [-1.0, 1.0]]
    """
    gone = np.setdiff1d(np.arange(len(admittance)), kept)
    through = np.linalg.solve(admittance[np.ix_(gone, gone)], admittance[np.ix_(gone, kept)])
    reduced: Array = admittance[np.ix_(kept, kept)] - admittance[np.ix_(kept, gone)] @ through
    return reduced


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose, of one matrix or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2)


def energy(values: Array, axis: int | None = None) -> Array:
    """The sum of squared magnitudes."""
    return np.asarray((values * values.conj()).real.sum(axis=axis))


def reals_in(values: Array) -> int:
    """How many real numbers each entry holds, and so how many degrees of freedom."""
    return 2 if values.dtype.kind == "c" else 1


class Cholesky:
    """A factored Hermitian matrix that is positive definite, or is so but for rounding."""

    def __init__(self, matrix: Array) -> None:
        lift = ROUNDING
        while True:
            lifted = matrix.copy()
            lifted.flat[:: len(matrix) + 1] *= 1 + lift
            try:
                self.lower: Array = np.linalg.cholesky(lifted)
            except np.linalg.LinAlgError:
                if lift > 1:
                    raise
                lift *= 100
            else:
                return

    def whiten(self, values: Array) -> Array:
        """`L⁻¹·values`, whose rows have unit covariance if the matrix was theirs."""
        return linalg.solve_triangular(self.lower, values, lower=True, check_finite=False)

    def solve(self, values: Array) -> Array:
        return linalg.cho_solve((self.lower, True), values, check_finite=False)

    def inverse(self) -> Array:
        return self.solve(np.eye(len(self.lower), dtype=self.lower.dtype))

    def log_det(self) -> float:
        return 2 * float(np.log(self.lower.diagonal().real).sum())

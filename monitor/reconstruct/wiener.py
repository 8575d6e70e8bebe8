"""The Wiener filter estimate of the admittance matrix. Equation numbers are those of the Wiener filter paper."""

import numpy as np

from monitor.grid.algebra import adjoint
from monitor.grid.arrays import Array


def well_conditioned_filter(voltages: Array, currents: Array, rank: int) -> Array:
    """`Y` with `current = Y·voltage`, from the `rank` strongest directions of the joint covariance (equation 14).

    `voltages` and `currents` have a row per snapshot. The truncation is total least squares, so each column must be
    scaled to the same noise.
    """
    joint = np.c_[currents, voltages]
    directions = np.linalg.eigh(joint.T @ joint.conj())[1][:, -rank:]
    of_currents, of_voltages = directions[: currents.shape[1]], directions[currents.shape[1] :]
    return np.asarray(of_currents @ np.linalg.solve(adjoint(of_voltages) @ of_voltages, adjoint(of_voltages)))


def nearest_laplacian(admittance: Array) -> Array:
    """The symmetric matrix with zero row sums that is nearest in the Frobenius norm (problem 2).

    It is `J·(Y + Yᵀ)/2·J` with `J = I − 11ᵀ/n`. The paper's proposition 2 gives another matrix, which is not nearest.

    >>> nearest_laplacian(np.array([[3.0, -1.0], [-3.0, 1.0]])).tolist()
    [[2.0, -2.0], [-2.0, 2.0]]
    """
    symmetric = (admittance + admittance.T) / 2
    return np.asarray(symmetric - symmetric.mean(axis=0) - symmetric.mean(axis=1, keepdims=True) + symmetric.mean())

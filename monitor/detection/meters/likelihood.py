"""The cost of what a hypothesis leaves of the whitened steps: minus twice the log of a heavy-tailed likelihood."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Real
from monitor.core.thresholds import DECISIVE_CHI2, MAX_ALTERNATIONS, MIN_DOF
from monitor.estimation.meters.regression import MAX_IMPUTED

UPPER_QUARTILE_CHI2 = 1.32
"""Of a chi-square with one degree of freedom."""


class Left(NamedTuple):
    chi_square: Real
    """For each row."""
    cost: float
    noise: float = 1
    """The largest variance that was allowed in a direction."""


@dataclass(frozen=True, eq=False)
class Gaps:
    """Whitens each row again, for the readings that it lacks."""

    directions: Real
    """Shape (rows, whitened, gaps)."""
    shrinkage: Real

    @classmethod
    def of(cls, signatures: Real, variance: Real) -> "Gaps":
        """From each column's signature, and the variance (rows, columns) of what stands in for its reading."""
        most = int(np.clip(np.count_nonzero(variance, axis=1).max(initial=0), 1, MAX_IMPUTED))
        columns = np.argsort(-variance * sum_squares(signatures, axis=0), axis=1)[:, :most]
        errors = signatures.T[columns] * np.sqrt(np.take_along_axis(variance, columns, axis=1))[..., None]
        directions, sizes, _ = np.linalg.svd(errors.swapaxes(1, 2), full_matrices=False)
        return cls(directions, 1 - (1 + sizes**2) ** -0.5)

    def __call__(self, values: Real) -> Real:
        """Of shape (..., rows, whitened)."""
        along = (values[..., None, :] @ self.directions) * self.shrinkage[:, None]
        return np.asarray(values - (along @ self.directions.swapaxes(1, 2))[..., 0, :])


def left_of(residuals: Real, signatures: Real | None = None) -> Left:
    """With noise of any size, and any few outliers, along these signatures.

    Unmetered currents and lost readings act through a changed impedance too, so each change brings noise of its own.
    """
    rest, size = sum_squares(residuals, axis=1), residuals.shape[1]
    if signatures is None:
        return with_noise(rest, np.zeros((len(rest), 0)), size)
    directions, lengths, _ = np.linalg.svd(signatures, full_matrices=False)
    along = residuals @ directions[:, lengths > 1e-6 * lengths[0]]
    if along.shape[1] > 1:
        along = along @ np.linalg.eigh(along.T / (rest + 1) @ along)[1]
    return with_noise(rest - sum_squares(along, axis=1), along**2, size)


def with_noise(rest: Real, squares: Real, size: int) -> Left:
    """`squares` (rows, directions) have a variance of their own; `rest` is the other directions' chi-square."""
    variance = np.maximum(np.sort(squares, axis=0)[3 * len(rest) // 4] / UPPER_QUARTILE_CHI2, 1)
    left = np.maximum(rest, 0) + np.minimum(squares / variance, DECISIVE_CHI2).sum(axis=1)
    return Left(
        left,
        float((MIN_DOF + size) * np.log1p(left / MIN_DOF).sum() + len(left) * np.log(variance).sum()),
        variance.max(initial=1),
    )


def fitted(residuals: Real, effects: Real) -> tuple[Real, Real, Real]:
    """By reweighted least squares: the sizes of these effects (values, rows, whitened), their deviations, and the
    residuals that they leave."""
    normal, score = np.einsum("arw,brw->rab", effects, effects), np.einsum("arw,rw->ra", effects, residuals)
    left = total = sum_squares(residuals, axis=1)
    for _ in range(2 * MAX_ALTERNATIONS):
        weights = (MIN_DOF + residuals.shape[1]) / (MIN_DOF + left)
        information = np.tensordot(weights, normal, 1)
        covariance = np.linalg.inv(information + (1e-9 * information.trace() + 1e-30) * np.eye(len(effects)))
        sizes = covariance @ (weights @ score)
        left = np.maximum(total - 2 * score @ sizes + normal @ sizes @ sizes, 0)
    # A sandwich estimate, and at least twice the nominal variance, since successive steps share a row.
    influence = weights[:, None] * (score - normal @ sizes) @ covariance
    std = np.sqrt(2 * np.maximum(covariance.diagonal(), sum_squares(influence, axis=0)))
    return sizes, std, residuals - np.tensordot(sizes, effects, 1)

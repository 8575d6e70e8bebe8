"""Hold a row against a model: fill what is missing, and find what is bad."""

from dataclasses import dataclass

import numpy as np

from monitor.estimate.covariance import Fill
from monitor.grid.algebra import adjoint, energy, reals_in
from monitor.grid.arrays import Array, Index, Mask, Real


@dataclass(frozen=True, eq=False)
class Sample:
    """A row with guesses in its gaps. `doubt` is each column's variance beyond its noise."""

    row: Array
    doubt: Real
    gaps: Mask

    def doubting(self, columns: slice | Index, variance: float | Real) -> "Sample":
        """With more than the usual noise on these readings."""
        doubt = self.doubt.copy()
        doubt[columns] += variance
        return Sample(self.row, doubt, self.gaps)

    def scaled(self, weight: float) -> "Sample":
        """The laws are linear, so this is the same sample with its noise divided by `weight`."""
        return Sample(weight * self.row, weight**2 * self.doubt, self.gaps)

    def without(self, column: int | Index, guess: "Sample") -> "Sample":
        """With those readings set aside. Their guesses are doubted widely: a fault may have spoiled those too."""
        row, doubt, gaps = self.row.copy(), self.doubt.copy(), self.gaps.copy()
        row[column], doubt[column], gaps[column] = guess.row[column], 100 * guess.doubt[column], True
        return Sample(row, doubt, gaps)


@dataclass(frozen=True, eq=False)
class Mended:
    """A sample as it best fits a model."""

    row: Array
    """The readings as they came, with the gaps filled."""
    fitted: Array
    """With every doubted value at its likeliest."""
    chi_square: float
    freedom: float
    residual: Array
    """Whitened."""
    fill: Fill | None = None


@dataclass(frozen=True, eq=False)
class Screen:
    """Whitened constraints, shape (tests, columns). A column of them is the signature of an error in that reading."""

    constraints: Array

    def mend(self, sample: Sample) -> Mended:
        residual, reals = self.constraints @ sample.row, reals_in(sample.row)
        unsure = sample.doubt.nonzero()[0]
        if not len(unsure):
            return Mended(sample.row, sample.row, np.vdot(residual, residual).real, reals * len(residual), residual)
        signatures, trust = self.constraints[:, unsure], 1 / sample.doubt[unsure]
        covariance = _posterior(signatures, trust)
        shift = covariance @ (residual @ signatures.conj())
        row = sample.row.copy()
        row[unsure] -= shift
        residual -= signatures @ shift
        chi_square = np.vdot(residual, residual).real + np.vdot(shift, trust * shift).real
        freedom = reals * (len(residual) - len(unsure) + covariance.diagonal().real @ trust)
        gaps = sample.gaps[unsure]
        fill = Fill(unsure[gaps], covariance[gaps][:, gaps])
        return Mended(np.where(sample.gaps, row, sample.row), row, chi_square, freedom, residual, fill)

    def blame(self, sample: Sample) -> Real:
        """For each column, how far the chi-square would fall were that reading set aside as well."""
        unsure = sample.doubt.nonzero()[0]
        full = energy(self.constraints, axis=0)
        shared = adjoint(self.constraints[:, unsure]) @ self.constraints
        covariance = _posterior(self.constraints[:, unsure], 1 / sample.doubt[unsure])
        left = full - (shared.conj() * (covariance @ shared)).real.sum(axis=0)
        pull = (self.constraints @ self.mend(sample).fitted) @ self.constraints.conj()
        testable = (left > 1e-9 * full) & ~sample.gaps
        return np.asarray(np.divide(abs(pull) ** 2, left, out=np.zeros(len(left)), where=testable))


def _posterior(signatures: Array, trust: Real) -> Array:
    information = adjoint(signatures) @ signatures
    information.flat[:: len(trust) + 1] *= 1 + 1e-12
    information.flat[:: len(trust) + 1] += trust
    return np.linalg.inv(information)

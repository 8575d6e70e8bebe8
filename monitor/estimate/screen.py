"""Hold a row against a model: fill what is missing, and find what is bad."""

from dataclasses import dataclass

import numpy as np

from monitor.estimate.covariance import Fill
from monitor.estimate.layout import Layout
from monitor.grid.algebra import adjoint, energy, reals_in
from monitor.grid.arrays import Array, Index, Mask, Real

UNKNOWN_VOLTAGE = 0.1
"""The doubt of a voltage that is missing, as a share of the nominal one."""
UNKNOWN_CURRENT = 0.5
"""The doubt of a missing current beyond its usual swing, as a share of its last value."""
BALANCE = 0.005
"""The doubt of the root's current while another is filled, as a share of it. Were the balance trusted in full, the
fills would copy the errors in the current gains, and then seem to confirm them."""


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


@dataclass
class Guesser:
    """A first guess at any missing value: the mean of the other voltages, or the current's last value."""

    layout: Layout
    last: Array
    usual: Real
    swing: Real
    """Each column's median size, and the square of the distance from it within which nine values in ten lie."""

    @classmethod
    def of(cls, layout: Layout, rows: Array) -> "Guesser":
        """From rows that may have gaps and wild values."""
        centre, spread = np.zeros(layout.width, rows.dtype), np.zeros(layout.width)
        for column, values in enumerate(rows.T):
            if len(seen := values[np.isfinite(values)]):
                centre[column] = seen[np.argsort(abs(seen))[len(seen) // 2]]
                spread[column] = np.quantile(abs(seen - centre[column]), 0.9) ** 2
        return cls(layout, centre, abs(centre), spread + 1e-6 * (spread[layout.meters :].mean() or 1))

    @property
    def mean_square(self) -> Real:
        return np.asarray(self.usual**2 + self.swing / 3)

    def remember(self, row: Array) -> None:
        np.copyto(self.last, row, where=row == row)

    def guess(self, row: Array) -> Sample:
        """Every column as it would be guessed were it missing."""
        voltages = row[: self.layout.meters]
        seen = voltages[voltages == voltages]
        guess, doubt = self.last.copy(), self.swing + UNKNOWN_CURRENT**2 * abs(self.last) ** 2
        guess[: len(voltages)] = np.sort(seen)[len(seen) // 2] if len(seen) else self.layout.volts
        doubt[: len(voltages)] = (UNKNOWN_VOLTAGE * self.layout.volts) ** 2
        return Sample(guess, doubt, np.ones(len(row), bool))

    def sample(self, row: Array) -> Sample:
        missing = row != row
        if not missing.any():
            return Sample(row, np.zeros(len(row)), missing)
        guess = self.guess(row)
        row, doubt = np.where(missing, guess.row, row), guess.doubt * missing
        if missing[self.layout.loads].any():
            doubt[self.layout.heads] += BALANCE**2 * abs(row[self.layout.heads]) ** 2
        return Sample(row, doubt, missing)

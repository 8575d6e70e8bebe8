"""Each channel's noise level, from what a model leaves unexplained."""

from dataclasses import dataclass, replace

import numpy as np

from monitor.estimate.layout import Layout
from monitor.grid.algebra import Cholesky, adjoint, energy, reals_in
from monitor.grid.arrays import Array, Mask, Real

RESOLUTION = 1e-7
"""No channel is believed to be finer than this share of its size: below it lies the rounding of the moments."""
CURRENT_NOISE = 3e-4
"""Where the search for a current's relative noise starts; it stays there only if it is too small to matter."""
LINEARISED = 0.002
"""The share by which currents from magnitudes fail to balance, since the angles between buses are neglected."""
POOLING = 10
"""Readings' worth of belief that a voltage is as noisy as the median one, which steadies a start on few snapshots."""
ROUNDS = 20
MOST_MEMORY = 0.99
MOST_TAKEN = 0.97


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent noise on every column of a row, currents too."""

    variance: Real
    """For each column, of each of its real numbers."""
    memory: float = 0
    """The correlation from one snapshot to the next."""
    echo: Array | None = None
    """A covariance between columns that discounts what filled values only repeat of an earlier model."""
    reach: Mask | None = None
    """Shape (constraints, columns): where each column's noise acts, if not everywhere."""

    def acting(self, constraints: Array) -> Array:
        return constraints if self.reach is None else constraints * self.reach[: len(constraints)]

    def covariance(self, constraints: Array) -> Cholesky:
        """Of `constraints @ row`, where the constraints give zero on a noiseless row."""
        acting = self.acting(constraints)
        covariance = acting * self.variance @ adjoint(acting)
        return Cholesky(
            covariance if self.echo is None else covariance + constraints @ self.echo @ adjoint(constraints)
        )

    def allowing_for(self, fills: Array, constraints: Array) -> "Noise":
        """For rows whose filled values had errors of this mean covariance.

        A fill takes the noise out of the residual along its signature, and with it what could be learned there. So
        the noise was underrated by the share so taken, and the information is that of the share that is left.
        """
        whitened = self.whiten(constraints)
        taken, modes = np.linalg.eigh(whitened @ fills @ adjoint(whitened))
        taken, signatures = np.clip(taken, 0, MOST_TAKEN), adjoint(modes) @ whitened
        hidden = taken @ abs(signatures) ** 2 / (energy(signatures, axis=0) + 1e-300)
        repeated = signatures @ fills
        echo = fills + adjoint(repeated) / (1 - taken) @ repeated
        return replace(self, variance=self.variance / (1 - hidden), echo=echo)

    def whiten(self, constraints: Array) -> Array:
        """The same constraints, mixed so that each real number they give has unit variance."""
        return self.covariance(constraints).whiten(constraints)

    def worth(self, count: int) -> float:
        """The weight of each of `count` successive snapshots, as a share of an independent one's."""
        return (1 + (count - 1) * (1 - self.memory) / (1 + self.memory)) / count


def likeliest_noise(layout: Layout, constraints: Array, rows: Array, count: int, spare: float) -> Noise:
    """The noise under which the residuals `rows @ constraintsᵀ` are likeliest.

    `rows` stand for `count` snapshots, of which the model's coefficients left `spare` degrees of freedom. Each round
    scales a column's variance by the residual seen along its signature over the residual expected there.
    """
    voltages, size = slice(layout.meters), energy(rows, axis=0) / count
    floor = RESOLUTION**2 * np.maximum(size, size[layout.meters :].mean() or 1)
    if layout.physics == "magnitude":
        floor[layout.heads] = LINEARISED**2 * size[layout.heads]
    residual = rows @ constraints.T
    if len(residual) > len(constraints):
        residual = np.asarray(np.linalg.qr(residual, mode="r"))
    samples = spare * reals_in(rows)
    variance = CURRENT_NOISE**2 * size + floor
    variance[voltages] = floor[voltages] + energy(residual[:, : len(layout.contrasts)]) / samples / layout.meters
    # A smart meter's power may be an average. Then it misleads about the voltages, and yet balances the head meter's.
    balance = np.arange(len(constraints))[:, None] >= len(layout.contrasts)
    reach = ~(balance & layout.loads) if layout.physics == "magnitude" and balance.any() else None
    for _ in range(ROUNDS):
        noise = Noise(variance, reach=reach)
        covariance = noise.covariance(constraints)
        signatures = covariance.whiten(noise.acting(constraints))
        expected = energy(signatures, axis=0) * samples
        seen = energy(covariance.whiten(residual.T).T @ signatures.conj(), axis=0)
        variance = variance * np.divide(seen, expected, out=np.ones(len(seen)), where=expected > 0)
        pooled = samples * variance[voltages] + POOLING * np.median(variance[voltages])
        variance[voltages] = pooled / (samples + POOLING)
        variance = np.maximum(variance, floor)
    return Noise(variance, reach=reach)


def noise_memory(whitened: Array, gram_rows: Array, steps: Array) -> float:
    """The residuals' correlation between successive snapshots: one less half their steps' share of their energy.

    `whitened` are constraints on rows whose moments are those of `gram_rows`, and whose steps' are `steps`.
    """
    total = float(energy(gram_rows @ whitened.T))
    stepped = float(((whitened.conj() @ steps) * whitened).real.sum())
    return float(np.clip(1 - stepped / (2 * total), 0, MOST_MEMORY)) if total > len(whitened) else 0

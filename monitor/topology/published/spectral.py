"""The MAP estimate of the admittance matrix for stationary currents, on a grid whose lines share one ratio of x to r.

Equations as in Stanojev, Werner, Low and Hug, "Tractable Identification of Electric Distribution Networks".
"""

import numpy as np
from scipy.optimize import brentq

from monitor.core.algebra import adjoint, reals_in, sum_squares
from monitor.core.arrays import Array, Real
from monitor.topology.published.admittance import MAX_ERROR_FRACTION, Signals, answer_from
from monitor.topology.published.interface import MethodInput, MethodResult
from monitor.topology.published.wiener import nearest_laplacian

CHANCE_DISTANCE_RATIO = 2
"""N stationary snapshots of n buses lie about √(n/N) from diagonal; this many times that is no longer chance."""


def spectral(measurements: MethodInput) -> MethodResult:
    """Eigenvectors from the voltages alone, eigenvalues by MAP, then the post-filter."""
    signals, contrasts = Signals.of(measurements), measurements.metering.contrasts
    modes = contrasts.T @ eigenvectors(signals.voltages @ contrasts.T)
    voltages, currents = signals.voltages @ modes.conj(), signals.currents @ modes.conj()
    samples = signals.count * reals_in(voltages)
    voltage_noise, current_noise = np.array([signals.voltage_variance, signals.current_variance]) @ abs(modes) ** 2
    unexplained = _unexplained(voltages, currents, samples * voltage_noise) / samples
    volts, amps = np.sqrt(voltage_noise), np.sqrt(np.maximum(current_noise, unexplained))
    # The prior's scale is that of the magnitudes which the covariances alone give, |λ|² = Λ_I/Λ_V.
    prior_variance = np.mean(
        sum_squares(currents, axis=0) / np.maximum(sum_squares(voltages, axis=0), samples * voltage_noise)
    )
    ridge = reals_in(voltages) * (amps / volts) ** 2 / prior_variance
    values = amps / volts * map_eigenvalues(voltages / volts, currents / amps, ridge)

    distance = distance_from_diagonal(adjoint(currents) @ currents)
    spread = float(np.sqrt(np.mean(np.angle(values * values.sum().conj()) ** 2)))
    doubts = []
    if distance > max(MAX_ERROR_FRACTION, CHANCE_DISTANCE_RATIO * np.sqrt(len(modes) / signals.count)):
        doubts.append(
            f"The currents are not stationary, as this method assumes: {distance:.0%} of their covariance lies off "
            "the voltages' eigenvectors."
        )
    if spread > MAX_ERROR_FRACTION:  # an error of so many radians is as large a relative error
        doubts.append(
            f"The eigenvalues' angles spread by {np.degrees(spread):.0f}°, so the lines do not seem to share one "
            "ratio of x to r, as this method assumes."
        )
    diagnostics = {"stationarity_distance": distance, "angle_spread_rad": spread}
    return answer_from(measurements, signals, nearest_laplacian(modes * values @ adjoint(modes)), doubts, diagnostics)


def eigenvectors(voltages: Array) -> Array:
    """`W`: those of the voltages' covariance, which are the admittance matrix's (proposition 1)."""
    return np.asarray(np.linalg.svd(voltages.T, full_matrices=False)[0])


def map_eigenvalues(voltages: Array, currents: Array, ridge: Real) -> Array:
    """The λ of problem 6 with β = `ridge` > 0, from a column per mode of the measured v and φ, scaled to one noise.

    The paper alternates between problems 7 and 8, which takes about |λ|² rounds. Here v is eliminated, which leaves
    `‖φ − λv‖² / (1 + |λ|²) + β|λ|²` for each mode. Its minimum has the angle of `c = vᴴφ`, and its magnitude m is
    the one positive root of `|c|·(m² − 1) + (‖v‖² − ‖φ‖²)·m + β·m·(1 + m²)²`.

    >>> voltages = np.array([[1.0], [2.0]])
    >>> map_eigenvalues(voltages, 3j * voltages, ridge=np.array([1e-12])).round(6).tolist()
    [3j]
    """

    def magnitude(cross: float, excess: float, beta: float) -> float:
        def slope(m: float) -> float:
            return cross * (m**2 - 1) + excess * m + beta * m * (1 + m**2) ** 2

        return float(brentq(slope, 0, 2 + abs(excess) / cross, maxiter=1000)) if cross else 0

    crosses = (voltages.conj() * currents).sum(axis=0)
    excesses = sum_squares(voltages, axis=0) - sum_squares(currents, axis=0)
    return np.asarray(np.array(list(map(magnitude, abs(crosses), excesses, ridge))) * np.exp(1j * np.angle(crosses)))


def distance_from_diagonal(matrix: Array) -> float:
    """The paper's `dist_W`, of a matrix already in the basis W: the share of its norm that is off the diagonal."""
    return float(np.linalg.norm(matrix - np.diag(matrix.diagonal())) / np.linalg.norm(matrix))


def _unexplained(voltages: Array, currents: Array, voltage_noise: Real) -> Real:
    """The energy of each mode's current that neither its voltage nor the energy of that voltage's noise accounts for.

    It counts as noise. Else a current that is not stationary would be blamed on the voltage, and λ grow without bound.
    """
    shared = abs((voltages.conj() * currents).sum(axis=0)) ** 2
    signal = sum_squares(voltages, axis=0) - voltage_noise
    explained = np.divide(shared, signal, out=np.zeros(len(signal)), where=signal > voltage_noise)
    return np.asarray(sum_squares(currents, axis=0) - explained)

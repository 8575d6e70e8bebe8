"""The Wiener filter estimate of the admittance matrix.

Equations as in Stanojev, Werner, Low and Hug, "Tractable Identification of Electric Distribution Networks".
Voltages and currents have a row per snapshot and are centred, and a filter is the `Y` of `current = Y·voltage`.
"""

import numpy as np

from monitor.core.algebra import Cholesky, reals_in
from monitor.core.arrays import Array
from monitor.topology.published.admittance import MAX_ERROR_FRACTION, Signals, answer_from, condition
from monitor.topology.published.interface import MethodInput, MethodResult, NoAnswerError


def wiener(measurements: MethodInput) -> MethodResult:
    """The filter that the tuning names, then the post-filter."""
    signals, tuning = Signals.of(measurements), measurements.tuning
    contrasts = measurements.metering.contrasts
    differences = signals.voltages @ contrasts.T
    diagnostics = {"condition_voltages": condition(differences), "condition_currents": condition(signals.currents)}
    if tuning.filter == "plain":
        estimate, doubts = plain_filter(differences, signals.currents) @ contrasts, shrinkage_doubts(signals)
    else:
        estimate, rank, diagnostics["condition_filter"] = noise_scaled_filter(signals, contrasts, tuning.rank)
        doubts, diagnostics["rank"] = rank_doubts(rank, len(contrasts)), float(rank)
    return answer_from(measurements, signals, nearest_laplacian(estimate), doubts, diagnostics)


def plain_filter(voltages: Array, currents: Array) -> Array:
    """`Σ_IV·Σ_V⁻¹` (equation 12), solved as the least squares that it is. Noise on the voltages shrinks it."""
    return np.asarray(np.linalg.lstsq(voltages, currents)[0].T)


def well_conditioned_filter(voltages: Array, currents: Array, rank: int) -> Array:
    """`X_I·(X_Vᴴ·X_V)⁻¹·X_Vᴴ`, where X holds the `rank` strongest directions of the joint covariance (equation 14).

    The truncation is total least squares, so each column must be scaled to the same noise.
    """
    _, of_currents, of_voltages = joint_spectrum(voltages, currents)
    return np.asarray(of_currents[:, :rank] @ np.linalg.pinv(of_voltages[:, :rank]))


def joint_spectrum(voltages: Array, currents: Array) -> tuple[Array, Array, Array]:
    """`S_Z` summed over the rows and strongest first, `X_I` and `X_V` (equation 13)."""
    directions, amplitudes, _ = np.linalg.svd(np.c_[currents, voltages].T, full_matrices=False)
    return amplitudes**2, directions[: currents.shape[1]], directions[currents.shape[1] :]


def rank_above_noise(powers: Array, count: int) -> int:
    """How many of a covariance's eigenvalues exceed the largest that `count` samples of unit noise would give.

    That is the edge of the Marchenko–Pastur law, `(1 + √(dimensions/count))²`.

    >>> rank_above_noise(np.array([50.0, 3.0, 1.2, 0.9]), count=100)
    2
    """
    return int((powers > (1 + np.sqrt(len(powers) / count)) ** 2).sum())


def noise_scaled_filter(signals: Signals, contrasts: Array, rank: int | None = None) -> tuple[Array, int, float]:
    """The well-conditioned filter in siemens, its L, and the condition number of the matrix that it inverts.

    It works on the voltage differences that `contrasts` span, so n buses have n − 1 directions and L = n keeps all.
    """
    if rank is not None and not 1 <= rank <= contrasts.shape[1]:
        raise NoAnswerError(f"The rank must be from 1 to the number of buses, {contrasts.shape[1]}, not {rank}.")
    weights = Cholesky(contrasts * signals.voltage_variance @ contrasts.T).whiten(contrasts)
    amps = np.sqrt(signals.current_variance)
    voltages, currents = signals.voltages @ weights.T, signals.currents / amps
    powers, _, of_voltages = joint_spectrum(voltages, currents)
    rank = min(rank or rank_above_noise(powers / signals.count / reals_in(voltages), signals.count), len(contrasts))
    if not rank:
        raise NoAnswerError("The voltages and currents vary by no more than their noise.")
    estimate = amps[:, None] * well_conditioned_filter(voltages, currents, rank) @ weights
    return estimate, rank, condition(of_voltages[:, :rank])


def rank_doubts(rank: int, full: int) -> list[str]:
    """On a filter that is blind in some directions."""
    return [f"The filter keeps {rank} of the grid's {full} directions, so it misses some lines."] * (rank < full)


def shrinkage_doubts(signals: Signals) -> list[str]:
    """On a fit that takes the voltages as exact: along each pattern it loses the share that is noise."""
    noise = np.sqrt(signals.voltage_variance * signals.count * reals_in(signals.voltages))
    share = min(float(np.linalg.norm(noise[:, None] * signals.sensitivity, 2)) ** 2, 1)
    doubt = f"Noise is {share:.0%} of the weakest voltage pattern, and least squares shrinks admittances by up to that."
    return [doubt] * (share > MAX_ERROR_FRACTION)


def nearest_laplacian(admittance: Array) -> Array:
    """The symmetric matrix with zero row sums that is nearest in the Frobenius norm (problem 2).

    It is `J·(Y + Yᵀ)/2·J` with `J = I − 11ᵀ/n`. The paper's proposition 2 gives another matrix, which is not nearest.

    >>> nearest_laplacian(np.array([[3.0, -1.0], [-3.0, 1.0]])).tolist()
    [[2.0, -2.0], [-2.0, 2.0]]
    """
    symmetric = (admittance + admittance.T) / 2
    return np.asarray(symmetric - symmetric.mean(axis=0) - symmetric.mean(axis=1, keepdims=True) + symmetric.mean())

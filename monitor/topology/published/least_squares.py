"""Constrained least squares for the admittance matrix: `min ‖V·Y − I‖` over symmetric `Y`.

Equations as in Yuan, Low, Ardakanian and Tomlin, "Inverse Power Flow Problem".
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy import linalg

from monitor.core.algebra import Cholesky, adjoint, sum_squares
from monitor.core.arrays import Array, Index, Real
from monitor.network.kron import laplacian
from monitor.topology.published.admittance import EPSILON, Signals, answer_from, condition, known_pairs
from monitor.topology.published.interface import MethodInput, MethodResult
from monitor.topology.published.wiener import shrinkage_doubts

Fixed = Mapping[tuple[int, int], complex]
"""The siemens of lines that are not to be estimated, by their entry above the diagonal; 0 for an open one."""

CONTRADICTION_RATIO = 2
"""Known lines that multiply the squared residual by more than this put more error into the fit than the noise does."""
CONVERGED_FRACTION = 1e-9
"""A round of the active set method that gains less than this share of the squared residual is the last."""


def least_squares(measurements: MethodInput) -> MethodResult:
    """The form that the tuning names, with known lines as constraints."""
    tuning = measurements.tuning
    signals = Signals.of(measurements, centred=not tuning.shunts)  # centring would take out the shunts' currents
    fixed: dict[tuple[int, int], complex] = {}
    for pair, line in known_pairs(measurements).items():
        if line.state == "open":
            fixed[pair] = 0
        elif (
            line.state == "closed" and line.r_ohm is not None and line.x_ohm is not None and (line.r_ohm or line.x_ohm)
        ):
            fixed[pair] = 1 / complex(line.r_ohm, line.x_ohm)
    solve = non_negative_least_squares if tuning.non_negative else constrained_least_squares
    admittance = solve(signals.voltages, signals.currents, shunts=tuning.shunts, fixed=fixed)
    diagnostics = {"condition_voltages": condition(signals.voltages @ measurements.metering.contrasts.T)}
    if tuning.shunts:
        diagnostics |= {
            "shunt_g_siemens": float(admittance.sum().real),
            "shunt_b_siemens": float(admittance.sum().imag),
        }
    doubts = shrinkage_doubts(signals)
    if fixed:
        free = constrained_least_squares(signals.voltages, signals.currents, shunts=tuning.shunts)
        with_records, without = (sum_squares(signals.misfit(one)) for one in (admittance, free))
        if with_records > CONTRADICTION_RATIO * without + signals.rounding:
            doubts.append("The known lines do not fit the readings, and holding to them distorts the other lines.")
    return answer_from(measurements, signals, admittance, doubts, diagnostics)


def constrained_least_squares(
    voltages: Array, currents: Array, *, shunts: bool = False, fixed: Fixed | None = None
) -> Array:
    """Problem 2, or with `shunts` remark 1, which frees the row sums. Both arrays have a row per snapshot.

    The normal equations are Sylvester's, `G·Y + Y·Gᵀ = VᴴI + (VᴴI)ᵀ` with `G = VᴴV`. With `V = U·diag(s)·Wᴴ` and
    `Y = W·X·Wᵀ` they fall apart into `(sₐ² + s_b²)·Xₐ_b = Cₐ_b + C_bₐ`, where `C = diag(s)·Uᴴ·I·conj(W)`.
    """
    size = voltages.shape[1]
    basis = np.eye(size) if shunts else linalg.null_space(np.ones((1, size)))
    left, amplitudes, right = np.linalg.svd(voltages @ basis, full_matrices=False)
    modes = basis @ adjoint(right)
    cross = amplitudes[:, None] * adjoint(left) @ currents @ modes.conj()
    compliance = 1 / (np.add.outer(amplitudes**2, amplitudes**2) + (EPSILON * amplitudes[0]) ** 2)
    admittance = modes @ ((cross + cross.T) * compliance) @ modes.T
    if not fixed:
        return np.asarray(admittance)

    def response(forces: Array) -> Array:
        """How Y yields to a Lagrange multiplier on each fixed entry."""
        force = adjoint(modes[ones]) * forces @ modes[others].conj()
        return np.asarray((force + force.T) * compliance)

    ones, others = np.array(list(fixed)).T
    coupling = np.array([(modes[ones] @ response(unit) * modes[others]).sum(axis=1) for unit in np.eye(len(fixed))]).T
    wanted = -np.array(list(fixed.values()))
    multipliers = Cholesky(coupling).solve(wanted - admittance[ones, others])
    return np.asarray(admittance + modes @ response(multipliers) @ modes.T)


def non_negative_least_squares(
    voltages: Array, currents: Array, *, shunts: bool = False, fixed: Fixed | None = None
) -> Array:
    """Problem 7: every line has `g − jb` siemens with g, b ≥ 0. Shunts may have either sign.

    An active set method. Each round fits the lines in use and the n that the gradient asks for most, so that the
    matrices grow with the number of lines and not with that of pairs.
    """
    size, fixed = voltages.shape[1], fixed or {}
    given = laplacian(size, np.array(list(fixed), np.intp).reshape(-1, 2), np.array(list(fixed.values()), complex))
    pairs = np.array([pair for pair in combinations(range(size), 2) if pair not in fixed], np.intp)
    ones, others = pairs.reshape(-1, 2).T
    drops = voltages - voltages.mean(axis=1, keepdims=True)
    gram, wanted = adjoint(drops) @ drops, currents - drops @ given
    reach = np.sqrt(
        abs(gram[ones, ones] + gram[others, others] - 2 * gram[ones, others].real) + EPSILON * gram.trace().real
    )
    # A free shunt explains whatever part of its bus's current follows that bus's voltage.
    own = voltages / np.sqrt(sum_squares(voltages, axis=0)) if shunts else np.zeros_like(voltages)

    def unexplained(admittance: Array) -> Array:
        residual = wanted - drops @ admittance
        return np.asarray(residual - own * (own.conj() * residual).sum(axis=0))

    lines, cost = np.zeros_like(given), np.inf
    target = adjoint(drops) @ unexplained(lines)
    while (now := sum_squares(residual := unexplained(lines))) < (1 - CONVERGED_FRACTION) * cost:
        cost, pull = float(now), _across(adjoint(drops) @ residual, ones, others) / reach
        gain = np.maximum(pull.real, -pull.imag)
        used = lines[ones, others] != 0
        used[np.argsort(np.where(used, np.inf, -gain))[:size]] = True
        if not used.any():
            break
        lines = _fit_lines(pairs[used], -lines[ones, others][used], gram, adjoint(drops) @ own, target)
    to_ground = (own.conj() * (wanted - drops @ lines)).sum(axis=0) / np.sqrt(sum_squares(voltages, axis=0) + 1e-300)
    return np.asarray(given + lines + np.diag(to_ground))


def _across(matrix: Array, ones: Index, others: Index) -> Array:
    """`aᵀ·matrix·a` for each line's incidence vector a."""
    return np.asarray(matrix[ones, ones] + matrix[others, others] - matrix[ones, others] - matrix[others, ones])


def _fit_lines(ends: Index, siemens: Array, gram: Array, overlap: Array, target: Array) -> Array:
    """A better Laplacian on these lines, with g, b ≥ 0. With A their incidence, the normal matrix is `AᵀGA ∘ AᵀA`."""
    incidence = (np.eye(len(gram))[ends[:, 0]] - np.eye(len(gram))[ends[:, 1]]).T
    by_shunts = incidence.T @ overlap * incidence.T
    normal = (incidence.T @ gram @ incidence) * (incidence.T @ incidence) - by_shunts @ adjoint(by_shunts)
    normal += EPSILON * gram.trace().real * np.eye(len(ends))
    pull = _across(target, *ends.T)
    real_normal = np.block([[normal.real, normal.imag], [-normal.imag, normal.real]])
    g, b = np.split(_descend(real_normal, np.r_[pull.real, -pull.imag], np.r_[siemens.real, -siemens.imag]), 2)
    return laplacian(len(gram), ends, g - 1j * b)


def _descend(normal: Real, pull: Real, start: Real) -> Real:
    """Lower `xᵀ·normal·x/2 − pullᵀ·x` from `start` ≥ 0 until x is the minimum over its own positive entries.

    Lawson and Hanson's inner loop, but it drops many entries a step. SciPy's `nnls` cannot start from a guess.
    """
    point, free = start, (start > 0) | (pull > normal @ start)
    while free.any():
        gradient, step = normal @ point - pull, np.zeros(len(point))
        step[free] = -Cholesky(normal[np.ix_(free, free)]).solve(gradient[free])
        if not (blocked := point + step < 0).any():
            return point + step
        room = np.divide(point, -step, out=np.full(len(point), np.inf), where=blocked)
        for length in np.quantile(room[blocked], [1, 1 / 2, 1 / 4, 1 / 8, 0], method="lower"):
            move = np.where(room <= length, -point, length * step)
            if move @ (gradient + normal @ move / 2) <= 0:
                break
        point, free = np.maximum(point + move, 0), free & (room > length)
    return point

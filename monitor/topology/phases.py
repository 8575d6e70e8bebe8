"""Which phase each single-phase meter is on, from magnitudes and power alone."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.cluster import hierarchy

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Index, Mask, Real
from monitor.core.reading import PHASES
from monitor.core.thresholds import DECISIVE_SIGMA, MAX_ITERATIONS
from monitor.estimation.moments import Moments
from monitor.estimation.regression import Regression, solve
from monitor.measurement.model import MeasurementModel


def with_phases(metering: MeasurementModel, moments: Moments, before: dict[str, int]) -> tuple[MeasurementModel, Mask]:
    """The measurement model with every meter's phase and the phases' order, and which meters' phases are guesses.

    Where no reading names a phase, the letters follow those that the buses had `before`.
    """
    rows = metering.uncentred(moments.rows())
    regression = solve(replace(metering, phase=np.zeros_like(metering.phase)), rows, moments.count)
    named = np.array([PHASES.index(label) if label else -1 for label in metering.labels])
    active, reactive = _slopes(regression)
    affinity = _affinity(regression, rows, moments.count, active)
    hints = np.where(named >= 0, named, [before.get(metering.buses[bus], -1) for bus in metering.meter_bus])
    phase = grouped(affinity, named, hints)
    gradient = np.sort(affinity @ np.eye(3)[phase], axis=1)
    uncertain = (gradient[:, -1] - gradient[:, -2] < DECISIVE_SIGMA * np.sqrt(2 * metering.meters / 3)) & (named < 0)
    # Through the mutual impedance a current acts differently on the phase that it leads and on the one that it lags.
    lead = np.sin(2 * np.pi / 3 * (phase - phase[:, None]))
    return replace(metering, phase=phase, rotation=1 if (lead * (active - reactive)).sum() >= 0 else -1), uncertain


def grouped(affinity: Real, named: Index, hints: Index) -> Index:
    """Each meter's phase, from the evidence that each two share one. Those that are `named` keep theirs; −1 is none."""
    starts = [lettered(groups, hints) for groups in _first_groupings(affinity)] + [np.maximum(hints, 0)]
    settled = (_settled(affinity, start, named) for start in starts)
    phase = max(settled, key=lambda phase: _separation(affinity, phase))
    return lettered(phase, hints) if (named < 0).all() else phase


def by_angle(plane: Real) -> Index:
    """Points (count, 2) in three sectors of 120 degrees, turned to fit them best."""
    points = plane @ [1, 1j]
    angle = np.angle(points) - np.angle((points**3).sum()) / 3
    return np.asarray(np.round(angle / (2 * np.pi / 3)).astype(np.intp) % 3)


def _slopes(regression: Regression) -> tuple[Real, Real]:
    """How each voltage falls with each meter's active and reactive current, beyond the median's, in deviations."""
    metering, meters = regression.metering, regression.metering.meters
    slopes = regression.slopes[:, meters:]
    spread = np.sqrt(np.outer(regression.noise.variance[:meters], regression.leverage(np.eye(metering.width)[meters:])))
    scores = (slopes - np.median(slopes, axis=0)) / np.where(spread > 0, spread, np.inf)
    return scores[:, :meters], scores[:, meters:] if metering.reactive else np.zeros((meters, meters))


def _affinity(regression: Regression, rows: Real, count: int, active: Real) -> Real:
    """For each two meters, the evidence that they share a phase, in deviations. Three things speak for it.

    What the currents leave of their voltages is the same supply voltage; each one's current lowers the other's
    voltage; and the one's current shows in the other's, if that is the head meter.
    """
    metering, meters = regression.metering, regression.metering.meters
    residual = rows @ regression.slopes.T
    size = np.sqrt(sum_squares(residual, axis=0)) + 1e-100
    shared = residual.T @ residual / np.outer(size, size) + 1 / (meters - 1)
    affinity = np.sqrt(max(count - len(regression.prior), 1)) * shared + _tempered(active + active.T) / np.sqrt(2)
    balance = regression.constraints[len(metering.contrasts) :]
    for head, constraint in zip(metering.head_columns[: len(balance)] - meters, balance, strict=True):
        variance = (
            sum_squares(rows @ constraint) / count * regression.leverage(np.eye(metering.width)[meters : 2 * meters])
        )
        share = (constraint[meters : 2 * meters] - 0.5) / np.sqrt(np.where(variance > 0, variance, np.inf))
        affinity[head] += np.sqrt(meters) * share
        affinity[:, head] += np.sqrt(meters) * share
    np.fill_diagonal(affinity, 0)
    return np.asarray(affinity)


def _tempered(scores: Real) -> Real:
    """Neighbours' scores grow without bound, and must not drown the small ones that join a phase's branches."""
    return np.asarray(DECISIVE_SIGMA * np.arcsinh(scores / DECISIVE_SIGMA))


def _separation(affinity: Real, phase: Index) -> float:
    """The point-biserial correlation of two meters' affinity with their sharing a phase, but for a constant factor.

    A plain sum would take zero for the border between the two, which holds only for phases of about the same size.
    """
    pairs = np.triu_indices(len(phase), 1)
    same = phase[pairs[0]] == phase[pairs[1]]
    return float(affinity[pairs] @ (same - same.mean()) / (same.std() or 1))


def _first_groupings(affinity: Real) -> list[Index]:
    """By average linkage into three and into two, and by the angle in the plane of the two leading eigenvectors."""
    distance = (affinity.max() - affinity)[np.triu_indices(len(affinity), 1)]
    linkage = hierarchy.linkage(distance, "average")
    linked = [hierarchy.fcluster(linkage, count, "maxclust").astype(np.intp) - 1 for count in (3, 2)]
    return [*linked, by_angle(np.linalg.eigh(affinity)[1][:, -2:])]


def lettered(groups: Index, hints: Index) -> Index:
    """The groups renumbered to agree with as many of the hints as can be."""
    return max((np.array(order)[groups] for order in permutations(range(3))), key=lambda phase: (phase == hints).sum())


def _settled(affinity: Real, start: Index, named: Index) -> Index:
    """Move each meter in turn to the phase that pulls it most."""
    phase = np.where(named >= 0, named, start)
    for _ in range(MAX_ITERATIONS):
        before = phase.copy()
        for meter in np.flatnonzero(named < 0):
            phase[meter] = np.bincount(phase, affinity[meter], 3).argmax()
        if (phase == before).all():
            break
    return phase

"""The part of an area's voltage steps that many transformers share: the supply's, its phases', and the trunk's."""

from typing import NamedTuple

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import MAX_ALTERNATIONS, MAX_ITERATIONS, MIN_DOF, POOR_FIT_RATIO
from monitor.estimation.area.steps import MIN_STEP_PU, Steps, scales, standardised

MAX_FACTORS = 24
MIN_FACTOR_METERS = 25
"""A pattern that fewer meters share may be one transformer's."""
MAX_STREET_METERS = 120
"""And one that more share is none, since a larger station has several feeders, each with patterns of its own."""
MAX_TRUNK_STEP_PU = 8e-4
"""In between, the size of its usual step tells. The load of a lateral's homes moves a medium-voltage line by less
than this, and that of a street moves its cable by several times more."""
MIN_FACTOR_TRANSFORMERS = 8
"""Or the records tell, if they have its meters on so many transformers."""
USUAL_LEVEL_RATIO = 1.3
"""Of the voltages' local steps at a busy hour to their median."""
MIN_ALIKE_RATIO = 0.75
"""Of the lower quartile to the median. Less is left where the mean voltages hold much of a few streets' own drops."""
MIN_PHASE_METERS = 6
"""With fewer on a phase, their mean voltage is more their own than the supply's."""
SUPPLY_SIGNALS = 3


class Shared(NamedTuple):
    signals: Array
    """Shape (signals, steps): the supply in the same row, the one before and the one after; its phases; the trunk."""
    weights: Real
    """Shape (signals − 2, meters): of the voltages in each, but for those of other rows."""
    phases: Array
    """Shape (meters, 2 or 0): the part of the supply's phases in each voltage, as a point in their plane."""
    step_weights: Array

    @classmethod
    def of(cls, steps: Steps, source: Steps, phase: Index, recorded: Index) -> "Shared":
        """The signals are means of the `source`'s voltages.

        Each meter has a first guess of its `phase`, and its `recorded` transformer or −1.
        """
        supply = supply_weights(steps)
        signals = with_neighbouring_rows(source.mean(supply))
        volts = source.less(signals)
        by_phase = phase_weights(steps, phase)
        contrasts = steps.mean(by_phase, volts)
        points = steps.loadings(contrasts, volts) @ np.linalg.qr(contrasts.T)[1].T
        if not _alike(np.linalg.norm(points[heard := steps.counts > MIN_DOF], axis=1), phase[heard]):
            by_phase, contrasts, points = by_phase[:0], contrasts[:0], points[:, :0]
        signals = np.r_[signals, contrasts]
        weights = step_weights(steps, volts := steps.less(signals))
        factors = trunk_factors(steps, volts * weights, recorded)
        patterns = steps.mean(factors, volts if source is steps else source.less(signals))
        return cls(np.r_[signals, patterns], np.r_[supply[None], by_phase, factors], points, weights)


def supply_weights(steps: Steps, among: Mask | bool = True) -> Real:
    """Of the mean voltage that best stands for the supply: a meter counts less the more its own loads move it."""
    used = (steps.counts > MIN_DOF) & steps.volts.any(axis=1) & among
    weights, volts, read = used * 1.0, steps.volts[used], steps.read[used]
    for _ in range(MAX_ALTERNATIONS if used.any() else 0):
        spread = scales((volts - steps.mean(weights / weights.sum())) * read, read)
        weights[used] = 1 / np.maximum(spread, max(np.quantile(spread, 0.1), MIN_STEP_PU)) ** 2
    return np.asarray(weights / (weights.sum() or 1))


def phase_weights(steps: Steps, phase: Index) -> Real:
    """The same for the two differences between its phases. A few wrong meters leave their span as it is."""
    if np.bincount(phase, minlength=3).min() < MIN_PHASE_METERS:
        return np.zeros((0, len(phase)))
    each = np.array([supply_weights(steps, phase == one) for one in range(3)])
    return np.asarray(each[1:] - each[0])


def _alike(sizes: Real, phase: Index) -> bool:
    """Whether signals move a phase's voltages about alike, as the supply does. A street's loads move its end most."""
    ratios = [sizes[phase == one] / (np.median(sizes[phase == one]) or np.inf) for one in np.unique(phase)]
    return bool(ratios and np.quantile(np.concatenate(ratios), 1 / 4) > MIN_ALIKE_RATIO)


def step_weights(steps: Steps, rest: Array) -> Array:
    """Less than one for the steps at which much is left of most voltages, when the supply has been taken out.

    Meters whose clocks differ each see another part of a tap change, and those whose clocks agree would seem linked.
    """
    sizes = np.minimum(abs(rest) / np.maximum(scales(rest, steps.read), MIN_STEP_PU).astype("f")[:, None], MIN_DOF)
    level = sizes.sum(axis=0) / np.maximum(steps.read.sum(axis=0), 1)
    usual = np.median(level[level > 0]) if level.any() else 1
    return np.asarray(np.minimum(1, USUAL_LEVEL_RATIO * usual / np.maximum(level, 1e-9)) ** 2, "f")


def with_neighbouring_rows(supply: Array) -> Array:
    """Shape (3, steps). A meter that reads at another instant sees part of the supply's steps a row early or late."""
    return np.array([supply, np.r_[0, supply[:-1]], np.r_[supply[1:], 0]], "f")


def principal_components(scaled: Array, count: int) -> tuple[Array, Array]:
    """By subspace iteration: up to so many left singular vectors, and up to twice as many singular values."""
    basis = np.random.default_rng(0).standard_normal((scaled.shape[1], min(2 * count, *scaled.shape)), "f")
    for _ in range(2 * MAX_ALTERNATIONS):
        basis = np.linalg.qr(scaled.T @ (scaled @ basis))[0]
    patterns, sizes, _ = np.linalg.svd(scaled @ basis, full_matrices=False)
    return patterns[:, :count], sizes


def trunk_factors(steps: Steps, volts: Array, recorded: Index) -> Real:
    """Shape (factors, meters): weights that give the further patterns which the trunk adds to many transformers.

    They are principal components of the `volts`, from which the supply has been taken. Such are a lateral's load, a
    regulator's steps and the sun. `recorded` is each meter's transformer, or −1.
    """
    scaled, spread = standardised(volts, steps.read), np.maximum(scales(volts, steps.read), MIN_STEP_PU)
    patterns, sizes = principal_components(scaled, MAX_FACTORS)
    count = np.count_nonzero(sizes[: patterns.shape[1]] ** 2 > POOR_FIT_RATIO * np.median(sizes) ** 2)
    if not count:
        return np.zeros((0, len(volts)))
    loadings = _varimax(patterns[:, :count] * sizes[:count].astype(float))
    shares, weights = loadings**2 / sum_squares(loadings, axis=0), np.linalg.pinv(loadings) / spread
    meters, usual_steps = 1 / sum_squares(shares, axis=0), np.quantile(abs(steps.mean(weights, volts)), 0.68, axis=1)
    amplitudes = usual_steps * np.sqrt((shares * (loadings * spread[:, None]) ** 2).sum(axis=0))
    on_record = np.array([np.bincount(recorded + 1, share)[1:] for share in shares.T]).reshape(len(weights), -1)
    transformers = on_record.sum(axis=1) ** 2 / (sum_squares(on_record, axis=1) + 1e-30)
    of_the_trunk = (amplitudes < MAX_TRUNK_STEP_PU) | (meters > MAX_STREET_METERS)
    of_the_trunk |= transformers > MIN_FACTOR_TRANSFORMERS
    return np.asarray(weights[of_the_trunk & (meters > MIN_FACTOR_METERS)])


def _varimax(patterns: Real) -> Real:
    """Rotated so that each has as few meters as it can. Streets of about one size come out of the SVD mixed."""
    rotated = patterns
    for _ in range(2 * MAX_ITERATIONS):
        left, _, right = np.linalg.svd(patterns.T @ (rotated**3 - rotated * np.mean(rotated**2, axis=0)))
        rotated = patterns @ left @ right
    return rotated

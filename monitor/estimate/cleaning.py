"""Clean a first batch of rows, when there is no model yet to screen them by."""

from typing import NamedTuple

import numpy as np

from monitor.estimate.covariance import Fill
from monitor.estimate.guesser import Guesser
from monitor.estimate.layout import Layout
from monitor.estimate.noise import RESOLUTION
from monitor.estimate.regression import LEAST_SPARE, Regression, regressors, solve
from monitor.estimate.screen import Sample, Screen
from monitor.grid.algebra import energy, reals_in
from monitor.grid.arrays import Array, Real

ROUNDS = 60
MOST_LEVERAGE = 0.4
SETTLED = 0.97
"""The alternation ends when a round leaves this share of the noise variance."""
ABSURD = 10
"""One current of this many times the whole usual load is set aside at once: a regression would bend to fit it."""
WILD = 50
"""A reading is bad if it adds this many times its column's mean chi-square: seven deviations, for a real number."""
UNSTEADY = 5
"""One regression over a change leaves at least this many times the residual of one that stays on one side of it."""


class Cleaned(NamedTuple):
    samples: list[Sample]
    rows: Array
    fills: list[Fill | None]


def clean(layout: Layout, rows: Array) -> Cleaned:
    """The rows with gaps filled and wild readings replaced, by turns of regressing and mending."""
    guesser = Guesser.of(layout, rows)
    absurd = (abs(rows) > ABSURD * np.sqrt(guesser.mean_square[layout.loads]).sum()) & layout.loads
    samples = []
    for row, wrong in zip(rows, absurd, strict=True):
        sample = guesser.sample(row)
        samples.append(sample.without(np.flatnonzero(wrong), guesser.guess(row)) if wrong.any() else sample)
        guesser.remember(samples[-1].row, samples[-1].gaps)
    filled, before = np.array([sample.row for sample in samples]), np.inf
    if len(rows) < regressors(layout) + LEAST_SPARE:
        return Cleaned(samples, filled, [])
    for _ in range(ROUNDS):
        regression = solve(layout, filled, len(rows), stray=False)
        screen = regression.screen
        leverage = regression.leverage(filled)
        wild = _wild_readings(screen, filled, leverage, samples)
        for k, column in wild:
            samples[k] = samples[k].without(column, guesser.guess(rows[k]))
        doubted = [k for k, sample in enumerate(samples) if sample.gaps.any()]
        level = _level(regression)
        if not doubted or (not wild and level > SETTLED * before):
            break
        for k in doubted:  # the regression leans toward each row by its leverage, so the plain step falls short
            filled[k] += (screen.mend(samples[k]).row - filled[k]) / (1 - min(leverage[k], MOST_LEVERAGE))
        before = level
    return Cleaned(samples, filled, [screen.mend(samples[k]).fill for k in doubted])


def steady_count(layout: Layout, rows: Array) -> int:
    """How many of these clean rows, from the first on, one grid gave: all, half, or none that can be relied on."""
    if len(rows) // 2 < regressors(layout) + LEAST_SPARE:
        return len(rows)
    whole, first, second = (_left(layout, x) for x in (rows, *np.split(rows, [len(rows) // 2])))
    if whole < UNSTEADY * min(first, second):
        return len(rows)
    return len(rows) // 2 if first < UNSTEADY**0.5 * second else 0


def _left(layout: Layout, rows: Array) -> float:
    """The voltages' residual variance, summed. A change lies in few directions, which a geometric mean would hide."""
    differences = solve(layout, rows, len(rows), stray=False).constraints[: len(layout.contrasts)]
    floor = RESOLUTION**2 * energy(rows[0, : layout.meters])
    return float(energy(rows @ differences.T) / (len(rows) - regressors(layout)) + floor)


def _level(regression: Regression) -> float:
    """The geometric mean of the residuals' variances."""
    constraints = regression.constraints
    return float(np.exp(regression.noise.covariance(constraints).log_det() / len(constraints)))


def _wild_readings(screen: Screen, rows: Array, leverage: Real, samples: list[Sample]) -> list[tuple[int, int]]:
    """Row and column of each row's worst reading, where it stands far out of its column."""
    size = energy(screen.constraints, axis=0)
    pull = abs(rows @ screen.constraints.T @ screen.constraints.conj()) ** 2
    pull /= np.where(size > 0, size, np.inf) * np.maximum(1 - leverage, 1e-6)[:, None]
    pull[np.array([sample.gaps for sample in samples])] = 0
    # The upper quartile of a chi-square is 1.3 to 1.4 times its mean, and a few wild values do not move it.
    usual = np.maximum(np.quantile(pull, 0.75, axis=0) / 1.35, 0.1 * reals_in(rows))
    excess = pull / usual * reals_in(rows)
    return [(k, int(excess[k].argmax())) for k in np.flatnonzero(excess.max(axis=1) > WILD).tolist()]

"""The step in a series where one device took over from another, as an analysis of covariance.

With y the series, X the covariates and s = 0 before the exchange and 1 after it, y = a + d s + X b + e. The step is d.
The columns of X are chosen one by one, by forward selection on what varies within each side.
"""

from collections.abc import Sequence

import numpy as np

from monitor.core.arrays import Mask, Real

MIN_SAMPLES = 16
"""On each side. With fewer, the error of the step cannot itself be estimated."""
MAX_COVARIATES, SAMPLES_PER_COVARIATE = 24, 10
"""A few neighbours' voltages and the loads between them explain a voltage. More would begin to fit the noise."""
MAX_MISSING_FRACTION = 0.1
"""Of a covariate on either side. A sample that lacks a chosen one is lost."""
OUTLIER_SIGMAS, SIGMAS_PER_MAD = 5.0, 1.4826


def gain_step(series: Sequence[Real], covariates: Sequence[Real]) -> tuple[float, float]:
    """The step and its standard error, which is infinite if the samples do not give one.

    Each argument is a pair, before and after, with the shapes (samples,) and (samples, covariates). NaN is missing.

    >>> load = np.random.default_rng(0).normal(size=(200, 3))
    >>> load[100:] += 1
    >>> volts = 230 - load[:, 0] + 0.5 * (np.arange(200) >= 100)
    >>> np.round(gain_step([volts[:100], volts[100:]], [load[:100], load[100:]]), 3).tolist()
    [0.5, 0.0]
    """
    # An outage or the exchange itself gives values that would decide the choice of covariates.
    sound = [_ordinary(side - np.nanmedian(side)) for side in series]
    series, covariates = ([side[at] for side, at in zip(pair, sound, strict=True)] for pair in (series, covariates))
    usable = np.all([np.isnan(side).mean(axis=0) <= MAX_MISSING_FRACTION for side in covariates], axis=0)
    covariates = [side[:, usable] for side in covariates]
    chosen = _selected(*(np.concatenate([_centred(side) for side in pair]) for pair in (series, covariates)))
    values, after = np.concatenate(series), np.repeat([0.0, 1.0], list(map(len, series)))
    columns = _centred(np.concatenate(covariates)[:, chosen], missing=np.nan)
    design = np.column_stack([after, np.ones(len(values)), columns / np.nanstd(columns, axis=0)])
    kept = np.isfinite(design).all(axis=1)
    for last in (False, True):
        if min(after[kept].sum(), (1 - after[kept]).sum()) < MIN_SAMPLES / 2:
            return 0.0, np.inf
        inverse = np.linalg.pinv(design[kept])
        weights = inverse @ values[kept]
        residuals = values[kept] - design[kept] @ weights
        if not last:
            kept[kept] = _ordinary(residuals)
    return float(weights[0]), _standard_error(inverse[0], residuals, design.shape[1])


def _ordinary(deviations: Real) -> Mask:
    """Where most are zero, as with coarse rounding, the median gives no spread and the upper decile does."""
    median, decile = np.nanquantile(abs(deviations), [0.5, 0.9])
    return np.asarray(abs(deviations) <= OUTLIER_SIGMAS * max(SIGMAS_PER_MAD * median, decile / 2))


def _centred(values: Real, missing: float = 0.0) -> Real:
    return np.where(np.isnan(values), missing, values - np.nanmean(values, axis=0))


def _selected(values: Real, columns: Real) -> list[int]:
    """Forward selection, for as long as a column gains more than the risk inflation criterion asks."""
    chosen: list[int] = []
    floors = np.finfo(float).eps * (columns**2).sum(axis=0)
    while len(chosen) < min(MAX_COVARIATES, len(values) // SAMPLES_PER_COVARIATE, columns.shape[1]):
        squares = (columns**2).sum(axis=0)
        gains = (values @ columns) ** 2 / np.where(squares > floors, squares, np.inf)
        if gains[best := int(gains.argmax())] <= 2 * np.log(columns.shape[1] + 1) * np.mean(values**2):
            break
        direction = columns[:, best] / np.sqrt(squares[best])
        values = values - direction * (direction @ values)
        columns = columns - np.outer(direction, direction @ columns)
        chosen.append(best)
    return chosen


def _standard_error(influence: Real, residuals: Real, parameters: int) -> float:
    """Widened for residuals that follow each other, as those of a first-order autoregression do."""
    if not (squares := residuals @ residuals):
        return 0.0
    correlation = max(0.0, float(residuals[1:] @ residuals[:-1] / squares))
    variance = squares / max(1, len(residuals) - parameters) * (1 + correlation) / (1 - correlation)
    return float(np.sqrt(variance * (influence @ influence)))

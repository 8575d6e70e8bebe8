"""Voltage levels: the transformer ratio and phase shift that put every meter on a common footing."""

import numpy as np

from monitor.core.arrays import Array, Index, Real
from monitor.core.thresholds import MIN_DOF

LEVEL_GAP_RATIO = 1.15
"""Voltages further apart than this, with none between, are on different levels: no line drops so much."""
LEVEL_GAP_RAD = np.radians(15)
"""The same for angles: half of the smallest shift that a vector group has."""
NOMINAL_GAP_RATIO = 1.04
"""The gap among the many meters of an area, which must keep 208 V apart from 230 V."""


def usual_ratios(volts: Array, reference: int) -> Array:
    """Each column's usual voltage over the reference's, from rows with gaps."""
    relative = volts * (1 / np.where(abs(volts[:, [reference]]) > 0, volts[:, [reference]], np.inf))
    ratios = np.ones(volts.shape[1], volts.dtype)
    for meter, column in enumerate(relative.T):
        if len(seen := column[abs(column) > 0]):
            ratios[meter] = seen[np.argsort(abs(seen))[len(seen) // 2]]
    return ratios


def level_ratios(volts: Array, amps: Array, reference: int) -> Array:
    """For each meter, its level's voltage at no load over the reference's. Most grids have one level, and all ones."""
    usual = usual_ratios(volts, reference)
    turn = np.angle(usual * np.exp(1j * LEVEL_GAP_RAD))  # so that the cut at ±180° falls between two vector groups
    keys = np.c_[_runs(np.log(abs(usual)), np.log(LEVEL_GAP_RATIO)), _runs(turn, LEVEL_GAP_RAD)]
    level = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    ratios = np.ones(len(usual), usual.dtype)
    for other in set(level.tolist()) - {level[reference]}:
        ratios[level == other] = _no_load_ratio(volts, amps, usual, level, other, reference)
    return ratios


def common_levels(usual_v: Real) -> Real:
    """For each of these usual voltages the median of its level, with NaN left as it is.

    >>> common_levels(np.array([119.0, 238, 121, np.nan, 242, 207])).tolist()
    [120.0, 240.0, 120.0, nan, 240.0, 207.0]
    """
    found, known = usual_v.copy(), np.flatnonzero(np.isfinite(usual_v))
    level = _runs(np.log(usual_v[known]), np.log(NOMINAL_GAP_RATIO)) if len(known) else known
    for members in (known[level == one] for one in np.unique(level)):
        found[members] = np.median(usual_v[members])
    return found


def _runs(values: Real, gap: float) -> Index:
    """Number the runs of values that lie closer than `gap` to their neighbours."""
    order = values.argsort()
    return np.asarray(np.r_[0, np.cumsum(np.diff(values[order]) > gap)][order.argsort()])


def _no_load_ratio(volts: Array, amps: Array, usual: Array, level: Index, other: int, reference: int) -> Array:
    """Regress one of the level's voltages on the reference's and on each level's load, and keep the first slope."""
    members = np.flatnonzero(level == other)
    meter = members[abs(usual[members]).argmax()]
    drawn = np.nan_to_num(amps) * (np.arange(len(level)) != reference)
    loads = drawn @ (level[:, None] == np.unique(level))
    design = np.c_[volts[:, reference], loads if np.iscomplexobj(volts) else np.c_[loads.real, loads.imag]]
    steady = abs(volts[:, meter] - usual[meter] * volts[:, reference]) < (LEVEL_GAP_RATIO - 1) * abs(volts[:, meter])
    if steady.sum() < MIN_DOF * design.shape[1]:
        return np.asarray(usual[meter])
    ratio = np.linalg.lstsq(design[steady], volts[steady, meter], rcond=1e-9)[0][0]
    return np.asarray(ratio if abs(ratio / usual[meter] - 1) < (LEVEL_GAP_RATIO - 1) / 2 else usual[meter])

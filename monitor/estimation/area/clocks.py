"""The meters of an area whose stamps are off by whole intervals, as in another time zone or at an interval's start."""

import numpy as np
from scipy import fft

from monitor.core.arrays import Index
from monitor.core.thresholds import OVERWHELMING_SIGMA, STRONG_SIGMA
from monitor.estimation.area.links import STEPS_PER_DOF, Local
from monitor.estimation.area.steps import Steps, standardised
from monitor.estimation.area.supply import (
    MAX_STREET_METERS,
    principal_components,
    supply_weights,
    with_neighbouring_rows,
)

MAX_OFFSET_S = 14 * 3600
"""The furthest that a time zone is from UTC."""
MAX_LOPSIDED_FRACTION = 0.3
"""Of a voltage's covariance with its current: how far those with the next and the last may differ. Spots give 1."""


def late_rows(steps: Steps, period_s: float) -> Index:
    """For each meter, by how many rows its voltage follows the supply's: zero unless that is beyond doubt."""
    supply, count = steps.mean(supply_weights(steps)), steps.volts.shape[1]
    most = min(int(MAX_OFFSET_S / period_s), count // 4)
    lags, size = np.arange(-most, most + 1), fft.next_fast_len(count + most, real=True)
    own, common = standardised(steps.volts, steps.read), standardised(supply[None], supply[None] != 0)
    sums = fft.irfft(fft.rfft(own, size) * fft.rfft(common, size).conj(), size)[:, lags]
    best = sums.max(axis=1)
    clear = (best > OVERWHELMING_SIGMA * np.sqrt(STEPS_PER_DOF * steps.counts)) & (sums[:, most] < best / 4)
    return np.where(clear, lags[sums.argmax(axis=1)], 0)


def late_power_rows(steps: Steps) -> Index:
    """For each meter, by how many rows its current follows its voltage's fall: −1 if it is stamped at the start."""
    signals = with_neighbouring_rows(steps.mean(supply_weights(steps)))
    volts = standardised(steps.less(signals), steps.read)
    if len(volts) > MAX_STREET_METERS:  # The supply's phases are then among the two leading patterns.
        volts = standardised(
            steps.less(np.r_[signals, principal_components(volts, 2)[0].T @ volts / len(volts) * signals.std()]),
            steps.read,
        )
    active, lags = standardised(steps.currents[:, 0], steps.drawn, least=1e-3), np.array([0, -1, 1])
    sums = np.array([-np.einsum("ms,ms->m", volts, np.roll(active, -lag, axis=1)) for lag in lags])
    lead = (sums.max(axis=0) - sums[0].clip(0)) / np.sqrt(STEPS_PER_DOF * np.maximum(steps.counts, 1))
    return np.where((lead > STRONG_SIGMA) & (sums[0] < sums.max(axis=0) / 4), lags[sums.argmax(axis=0)], 0)


def voltages_are_means(local: Local) -> bool:
    """Whether most are of the same intervals as the powers. A spot value falls as much with the next one's current."""
    steps = local.steps
    if not steps.has_power.any():
        return True
    volts, active = local.scaled[steps.has_power], steps.currents[steps.has_power, 0]
    same, earlier, later = (np.einsum("ms,ms->m", volts, np.roll(active, lag, axis=1)) for lag in (0, 1, -1))
    return bool(abs(np.median((later - earlier) / np.maximum(abs(same), 1e-30))) < MAX_LOPSIDED_FRACTION)

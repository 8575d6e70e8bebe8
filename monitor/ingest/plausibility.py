"""Units that look wrong. Each is a doubt for a person to settle: nothing is converted on its strength."""

from collections.abc import Iterator, Sequence

import numpy as np

from monitor.core.arrays import Mask, Real
from monitor.core.reading import IM, VA, VM, Channel, P
from monitor.core.wording import listed

LOWEST_V = 50
"""No public grid runs lower, so a smaller number is in kV or per unit."""
LEAST_PEAK_W = 30
"""A connection in use passes this at some time; in kW, a home never does."""
PREFIX_RATIO = 300
"""A ratio past this is nearer to a prefix's 1,000 than to anything that voltage levels or power factors explain."""
MAX_POWER_FACTOR = 1.5
"""Power this far above volts times amperes is past any skew between the readings."""
LEVEL_TOLERANCE = 0.05
"""Voltages of one level agree to this share."""


def doubts(channels: Sequence[Channel], values: Real) -> Iterator[str]:
    """A sentence for each suspicion. `values` has the shape (snapshots, channels, fields)."""
    volts = _median(np.where(values[..., VM] > 0, values[..., VM], np.nan))
    relative = volts / _median(volts[:, None])
    apparent = values[..., VM] * values[..., IM]
    factor = _median(abs(values[..., P]) / np.where(apparent > 0, apparent, np.nan))
    peak_w = np.fmax.reduce(abs(values[..., P]))
    span_deg = np.degrees(np.fmax.reduce(values[..., VA]) - np.fmin.reduce(values[..., VA]))
    suspicions: dict[str, Mask] = {
        f"Voltage is under {LOWEST_V} V, as if in kV or per unit": volts < LOWEST_V,
        "Voltage is hundreds of times the others', as if in mV": (relative > PREFIX_RATIO)
        & (volts / relative > LOWEST_V),
        "Voltage is √3 times the others', as if line to line": abs(relative / np.sqrt(3) - 1) < LEVEL_TOLERANCE,
        f"Power never reaches {LEAST_PEAK_W} W, as if in kW": (peak_w > 0)
        & (peak_w < LEAST_PEAK_W)
        & (volts > LOWEST_V),
        "Power is far below voltage times current, as if in kW": (factor > 0) & (factor < 1 / PREFIX_RATIO),
        "Power exceeds voltage times current, as if summed over phases or in another unit": factor > MAX_POWER_FACTOR,
        "The angle wraps at 6.28 degrees, as if in radians": (span_deg > (1 - LEVEL_TOLERANCE) * 2 * np.pi)
        & (span_deg <= 2 * np.pi),
    }
    for suspicion, suspects in suspicions.items():
        if buses := list(dict.fromkeys(channels[at].bus for at in np.flatnonzero(suspects).tolist())):
            yield f"{suspicion}: {listed(buses)}."


def _median(columns: Real) -> Real:
    """A value that did occur, of each column; NaN if none did."""
    middle = np.maximum(np.isfinite(columns).sum(axis=0) - 1, 0) // 2
    return np.asarray(np.sort(columns, axis=0)[middle, np.arange(columns.shape[1])])

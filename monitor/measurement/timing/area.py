"""An area's readings on common intervals, in per unit. Thousands of channels are taken a few hundred at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from monitor.core.arrays import Array, Index, Real
from monitor.measurement.timing.history import History
from monitor.measurement.timing.timebase import POWER, VOLTAGE, TimeBase

MAX_CELLS = 500_000
"""Snapshots times channels that are interpolated at once, which takes about 150 bytes for each."""
MIN_ROW_S = 300
"""Faster readings are averaged, which loses nothing of a home's load and outlasts the delays within a meter."""
UNALIGNED_ROW_S = 900
"""The same where the meters read at their own instants, and so see different loads within a shorter span."""
MAX_MISSING_FRACTION = 0.4
"""Of an interval, if its mean is to count as read."""


@dataclass(frozen=True, eq=False)
class AreaRows:
    """Single precision, with NaN for what was not read. Every channel of the history has a column."""

    ends_s: Real
    volts: Array
    """Shape (rows, channels), over each channel's usual voltage."""
    currents: Array
    """Shape (rows, channels, 2): active and reactive, as the watts and vars that they would be at the usual voltage."""

    @classmethod
    def of(
        cls,
        history: History,
        time_base: TimeBase,
        level_v: Real,
        after_s: float | None = None,
        until_s: float | None = None,
    ) -> "AreaRows":
        """The intervals between these times, as a time base gives them, for the channels that it has."""
        volts, currents = [], []
        for part in _parts(len(history), time_base.channels):
            readings = history.of_channels(part)
            intervals = time_base.of_channels(part).intervals(readings, after_s, until_s)
            values, read = intervals.values, intervals.missing <= MAX_MISSING_FRACTION
            per_unit = np.where(read[..., VOLTAGE], values[..., 0] / level_v[part], np.nan)
            sent = read[..., POWER, None] & np.isfinite(readings.values[..., 1:]).any(axis=0)
            drawn = values[..., 1:] / np.where(per_unit > 0, per_unit, 1)[..., None]
            volts.append(per_unit.astype("f"))
            currents.append(np.where(sent, drawn, np.nan).astype("f"))
        return cls(intervals.ends_s, np.concatenate(volts, axis=1), np.concatenate(currents, axis=1))

    def __len__(self) -> int:
        return len(self.ends_s)

    def __getitem__(self, rows: slice) -> "AreaRows":
        return AreaRows(self.ends_s[rows], self.volts[rows], self.currents[rows])


def area_time_base(history: History) -> TimeBase:
    """With every clock taken to be right, and the intervals that a sample of the channels suggests."""
    channels = len(history.channels)
    common = TimeBase.as_stamped(history.of_channels(np.arange(channels)[:: ceil(channels * len(history) / MAX_CELLS)]))
    each = [TimeBase.as_stamped(history.of_channels(part), common) for part in _parts(len(history), channels)]
    periods_s = np.concatenate([one.periods_s for one in each], axis=1)
    fractions = np.concatenate([one.fractions for one in each])
    least_s = UNALIGNED_ROW_S if np.mean(abs(fractions - 0.5) < 0.4) > 1 / 4 else MIN_ROW_S
    return replace(
        common,
        period_s=common.period_s * max(ceil(least_s / common.period_s - 0.01), 1),
        periods_s=periods_s,
        shifts_s=np.zeros(periods_s.shape),
        drifts=np.zeros(channels),
        fractions=fractions,
    )


def usual_volts(history: History) -> Real:
    """Each channel's median voltage, or NaN if it has read none or is the flow on a line."""
    volts = history.values[:: 1 + len(history) // 499, :, 0]
    ranked, counts = np.sort(np.where(volts > 0, volts, np.inf), axis=0), np.count_nonzero(volts > 0, axis=0)
    at_a_bus = np.array([channel.to is None for channel in history.channels])
    return np.where(at_a_bus & (counts > 0), ranked[counts // 2 % len(ranked), np.arange(len(counts))], np.nan).astype(
        float
    )


def _parts(snapshots: int, channels: int) -> Iterator[Index]:
    return iter(np.array_split(np.arange(channels), min(ceil(max(snapshots, 1) * channels / MAX_CELLS), channels)))

"""One energy field of one meter, reading after reading, as the mean power over the interval that each one ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low

from monitor.core.clock import SECOND_NS
from monitor.ingest.energy.interval import Interval

HOUR_NS = 3_600 * SECOND_NS

NO_INTERVAL, JUMP, FIRST = math.nan, math.inf, -math.inf
"""What stands in for a power: after a gap or with no known period; at a register's jump; at its first reading."""

HOUSEHOLD_W = 100e3
"""No household connection carries more, and any may go from nothing to its limit."""
PEAK_RATIO = 10
"""A larger load is believed up to this many times the highest power that its register has shown."""
USUAL_RATIO, USUAL_W = 3, 10e3
"""Up to the higher of this many times the peak and this power, a load is usual for its meter."""
MIN_MODULUS_WH = 2**16
MAX_ROLLED_SHARE = 0.05
"""A register rolls over at that value or a higher one, and takes at least twenty intervals to get there."""


@dataclass(slots=True)
class Series:
    """`cumulative` tells a register from an interval's energy. One that is `one_way` counts import or export alone."""

    cumulative: bool
    one_way: bool
    interval: Interval = field(default_factory=Interval)
    last_ns: int = -1
    last_wh: float = 0
    peak_w: float = 0
    doubted_w: float = 0
    """The power that the previous interval would have had, if that was taken for a jump."""

    def learn(self, stamps: Sequence[int], energies_wh: Sequence[float]) -> None:
        """Look ahead at the first readings, so that those too get a power."""
        self.interval.learn(stamps)
        pairs = pairwise(zip(stamps, energies_wh, strict=True))
        powers = [abs(wh - earlier_wh) * HOUR_NS / (ns - earlier_ns) for (earlier_ns, earlier_wh), (ns, wh) in pairs]
        if self.cumulative and len(powers) > 1:
            self.peak_w = median_low(powers)

    def power(self, time_ns: int, energy_wh: float) -> float:
        """Take the next reading. A stamp that is not past the previous one starts the series again from there."""
        interval, step_ns, first = self.interval, time_ns - self.last_ns, not 0 <= self.last_ns < time_ns
        rise_wh, self.last_ns, self.last_wh = energy_wh - self.last_wh, time_ns, energy_wh
        if not self.cumulative:
            known = interval.period_ns if first else interval.step(step_ns) or interval.after_loss
            return energy_wh * HOUR_NS / interval.period_ns if known else NO_INTERVAL
        if first:
            return FIRST
        # A register is read at its stamp, so the true step counts, however the stamps jitter.
        if not (interval.step(step_ns) or 0.5 * interval.period_ns < step_ns < 1.5 * interval.period_ns):
            return NO_INTERVAL
        watts = rise_wh * HOUR_NS / step_ns
        if (0 if self.one_way else -self.peak_w) <= watts <= self.peak_w:
            self.doubted_w = 0
            return watts
        return self._beyond_peak(rise_wh, step_ns / HOUR_NS)

    def _beyond_peak(self, rise_wh: float, hours: float) -> float:
        watts, doubted_w = rise_wh / hours, self.doubted_w
        usual_w = max(USUAL_RATIO * self.peak_w, USUAL_W)
        rolled_wh = _rolled_over(self.last_wh - rise_wh, self.last_wh)
        if rolled_wh is not None and abs(rolled_wh) <= usual_w * hours < abs(rise_wh):
            watts = rolled_wh / hours
        reset = abs(watts) > usual_w and abs(self.last_wh) <= min(usual_w * hours, abs(rise_wh) / USUAL_RATIO)
        possible = not reset and abs(watts) <= max(PEAK_RATIO * self.peak_w, HOUSEHOLD_W)
        sustained = doubted_w and 1 / PEAK_RATIO < watts / doubted_w < PEAK_RATIO
        if (self.one_way and watts < 0) or not (possible or sustained):
            self.doubted_w = watts
            return JUMP
        self.peak_w, self.doubted_w = max(self.peak_w, abs(watts)), 0
        return watts


def _rolled_over(before_wh: float, after_wh: float) -> float | None:
    """The rise of a register that has rolled over, either way, at a power of ten or of two in Wh or in kWh.

    >>> _rolled_over(999_990, 15), _rolled_over(5, 2**32 - 20), _rolled_over(700_000, 15)
    (25.0, -25.0, None)
    """
    size_wh = abs(after_wh - before_wh)
    if size_wh < (1 - MAX_ROLLED_SHARE) * MIN_MODULUS_WH:
        return None
    moduli = [unit * base ** round(math.log(size_wh / unit, base)) for unit, base in ((1, 10), (1, 2), (1_000, 2))]
    above = [modulus for modulus in moduli if modulus > max(abs(before_wh), abs(after_wh))]
    modulus = min(above, key=lambda modulus: abs(modulus - size_wh), default=0)
    if abs(modulus - size_wh) > MAX_ROLLED_SHARE * modulus:
        return None
    return float(modulus - size_wh if after_wh < before_wh else size_wh - modulus)

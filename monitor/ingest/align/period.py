"""What unaligned stamps say about a grid's reporting: its period, its phase, and where it starts."""

import cmath
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import median_low

from monitor.core.reading import Reading

MIN_PERIOD_NS = 500_000
"""Well under a frame of the fastest PMUs. Stamps closer than this are one instant."""


def learn_period(series: Iterable[Iterable[int]]) -> float | None:
    """The period in nanoseconds of most channels, given each one's stamps; None if none has reported twice.

    Medians are robust to lost readings, outliers and odd devices. The mean of the intervals near them then undoes
    rounding: 120 frames a second, stamped in milliseconds, come 8, 8 and 9 ms apart.
    """
    channels = [[b - a for a, b in pairwise(sorted(stamps)) if b - a >= MIN_PERIOD_NS] for stamps in series]
    medians = [median_low(intervals) for intervals in channels if intervals]
    if not medians:
        return None
    typical = median_low(medians)
    single = [interval for intervals in channels for interval in intervals if abs(interval - typical) < typical / 2]
    return sum(single) / len(single)


def first_tick(stamps: Sequence[int], period_ns: float) -> int:
    """The instant nearest the first stamp around which, period after period, the stamps gather."""
    direction = sum(cmath.exp(1j * math.tau * (stamp - stamps[0]) / period_ns) for stamp in stamps)
    return stamps[0] + round(cmath.phase(direction) / math.tau * period_ns)


def split_at_gaps(readings: Iterable[Reading], gap_ns: float) -> list[list[Reading]]:
    """The readings in time order, in runs with no pause longer than `gap_ns`."""
    runs: list[list[Reading]] = []
    for reading in sorted(readings, key=lambda reading: reading.time_ns):
        if not runs or reading.time_ns - runs[-1][-1].time_ns > gap_ns:
            runs.append([])
        runs[-1].append(reading)
    return runs


def buses_of(readings: Iterable[Reading]) -> set[str]:
    """The buses that sent these readings."""
    return {reading.channel.bus for reading in readings}

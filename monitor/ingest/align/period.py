"""What unaligned stamps say about a grid's reporting: its period, its phase, and where it starts."""

import cmath
import math
from collections.abc import Iterable, Sequence
from itertools import chain, pairwise
from statistics import fmean, median_low

from monitor.core.clock import SECOND_NS
from monitor.core.reading import Reading

MIN_PERIOD_NS = 500_000
"""Well under a frame of the fastest PMUs. Stamps closer than this are one instant."""
STEADY_TOLERANCE, STEADY_SHARE = 0.1, 0.8
"""A series is steady if this share of its intervals are multiples of its period, to within that much of a period."""
SURE_INTERVALS, COMMON_SHARE = 3, 0.25
"""A period counts if one series has shown it that often, or if this share of the channels has it."""
SAME_PERIOD, RATIO_TOLERANCE = 0.15, 0.04
"""Periods that differ by less than the first share are one. Two others must be in a ratio to within the second."""
MAX_DIVISOR, MAX_TICKS = 5, 12
"""A tick is no shorter than the shortest period over the first, nor than that of most channels over the second: an
hour's meters beside others of five minutes. Finer ticks would leave nearly every snapshot empty."""
MIN_CONCENTRATION = 0.5
"""Stamps whose mean resultant length is below this are spread over the period, and gather around no instant."""
SPREAD_TICK = 0.45
"""Their tick then lies this far into a period of the calendar, which keeps a stamp at its very start in it."""


def learn_period(channels: Iterable[Iterable[Iterable[int]]]) -> float | None:
    """The tick in nanoseconds, given the stamps of each field of each channel; None if none has come twice.

    It is the period of most channels or, where steady series have several, their greatest common divisor. Medians are
    robust to lost readings, outliers and odd devices. The mean of the intervals near them then undoes rounding: 120
    frames a second, stamped in milliseconds, come 8, 8 and 9 ms apart.

    >>> minutes = 60 * 10**9
    >>> learn_period([[range(0, 60 * minutes, 10 * minutes), range(0, 60 * minutes, 15 * minutes)]]) / minutes
    5.0
    """
    series = [found for fields in channels if (found := {steps for steps in map(_intervals, fields) if steps})]
    if not series:
        return None
    fastest = [min(sorted(fields), key=median_low) for fields in series]
    typical = median_low(map(median_low, fastest))
    periods = [period for period in _steady_periods(series) if period * MAX_TICKS >= typical * (1 - SAME_PERIOD)]
    if periods and (len(periods) > 1 or periods[0] < typical * (1 - SAME_PERIOD)):
        divisors = (at for at in range(1, MAX_DIVISOR + 1) if typical * at <= periods[0] * (MAX_TICKS + 0.5))
        return periods[0] / next((at for at in divisors if _divides(periods[0] / at, periods)), 1)
    single = [interval for intervals in fastest for interval in intervals if abs(interval - typical) < typical / 2]
    return sum(single) / len(single)


def first_tick(stamps: Sequence[int], period_ns: float) -> int:
    """The instant nearest the first stamp around which, period after period, the stamps gather."""
    direction = _direction(stamps, stamps[0], period_ns)
    if abs(direction) < MIN_CONCENTRATION * len(stamps):
        whole_ns = next(
            filter(None, (round(period_ns / unit_ns) * unit_ns for unit_ns in (60 * SECOND_NS, SECOND_NS, 1)))
        )
        direction = cmath.exp(1j * math.tau * (SPREAD_TICK - stamps[0] % whole_ns / whole_ns))
    return stamps[0] + round(cmath.phase(direction) / math.tau * period_ns)


def usual_offset(stamps: Iterable[int], tick_ns: int, period_ns: float) -> int:
    """How far the stamps usually lie from the nearest tick, given the time of any one."""
    return round(cmath.phase(_direction(stamps, tick_ns, period_ns)) / math.tau * period_ns)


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


def _direction(stamps: Iterable[int], origin_ns: int, period_ns: float) -> complex:
    return sum((cmath.exp(1j * math.tau * (stamp - origin_ns) / period_ns) for stamp in stamps), 0j)


def _intervals(stamps: Iterable[int]) -> tuple[int, ...]:
    return tuple(b - a for a, b in pairwise(sorted(stamps)) if b - a >= MIN_PERIOD_NS)


def _steady_periods(channels: list[set[tuple[int, ...]]]) -> list[float]:
    """The different periods that the channels' series of intervals show beyond doubt, shortest first."""
    steady = []
    for intervals in chain.from_iterable(channels):
        period = median_low(intervals)
        regular = [one for one in intervals if abs(one / period - max(1, round(one / period))) < STEADY_TOLERANCE]
        if len(regular) >= STEADY_SHARE * len(intervals):
            steady.append((period, [one for one in regular if one < 1.5 * period]))
    groups: list[list[list[int]]] = []
    shortest = 0
    for period, single in sorted(steady):
        if period > shortest * (1 + SAME_PERIOD):
            shortest = period
            groups.append([])
        groups[-1].append(single)
    return [
        fmean(chain.from_iterable(group))
        for group in groups
        if max(map(len, group)) >= SURE_INTERVALS
        or (len(group) >= COMMON_SHARE * len(channels) and sum(map(len, group)) > 1)
    ]


def _divides(tick_ns: float, periods: list[float]) -> bool:
    return all(
        abs(period / tick_ns - round(period / tick_ns)) < RATIO_TOLERANCE * period / tick_ns for period in periods
    )

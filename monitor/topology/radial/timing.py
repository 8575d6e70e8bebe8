"""What users are told of the time base."""

from collections.abc import Iterator, Sequence
from math import remainder

import numpy as np
from msgspec import structs

from monitor.core.clock import DAY_S
from monitor.core.model import Bus, Timing
from monitor.core.reading import Channel
from monitor.core.wording import counted, duration, listed
from monitor.estimation.meters.clocks import ALIASED_PERIODS
from monitor.measurement.timing.timebase import POWER, VOLTAGE, TimeBase

MIN_INTERVAL_S = 60
"""Meters that report more often than this stamp no intervals: a lag of theirs is a delay in the device."""
TIME_ZONE_S = 1500
"""A clock that is off by more is in another time zone, or has missed a change to or from summer time."""


def with_timing(
    buses: Sequence[Bus], channels: Sequence[Channel], time_base: TimeBase, now_s: float
) -> tuple[Bus, ...]:
    place = {channel.bus: k for k, channel in reversed(list(enumerate(channels[: time_base.channels])))}
    offsets_s = -time_base.shifts_s[VOLTAGE] - time_base.drifts * (now_s - time_base.origin_s)
    return tuple(
        structs.replace(
            bus, clock_offset_s=_rounded(offsets_s[place[bus.id]]), timing=_timing(time_base, place[bus.id])
        )
        if bus.id in place and not bus.hidden
        else bus
        for bus in buses
    )


def timing_notes(buses: Sequence[Bus]) -> list[str]:
    """A sentence for each way in which the readings are not of one instant."""
    timings = {bus.id: bus.timing for bus in buses if bus.timing}
    offsets_s = {bus.id: bus.clock_offset_s for bus in buses if bus.clock_offset_s}
    return [*_clock_notes(offsets_s, timings), *_sampling_notes(timings)] if timings else []


def _clock_notes(offsets_s: dict[str, float], timings: dict[str, Timing]) -> Iterator[str]:
    if hours := [
        f"{name} ({offset_s / 3600:+.2g} h)" for name, offset_s in offsets_s.items() if abs(offset_s) > TIME_ZONE_S
    ]:
        yield f"The stamps of {listed(hours)} are off, and have been corrected. Check the time zone there."
    if small := [abs(offset_s) for offset_s in offsets_s.values() if abs(offset_s) <= TIME_ZONE_S]:
        clocks = counted(len(small), "clock is", "clocks are")
        yield f"{clocks} off by up to {duration(max(small))}, which is corrected."
    if drifts := [abs(timing.drift_s_per_day) for timing in timings.values() if timing.drift_s_per_day]:
        clocks = counted(len(drifts), "clock drifts", "clocks drift")
        yield f"{clocks} by up to {max(drifts):.2g} s a day, which is corrected."


def _sampling_notes(timings: dict[str, Timing]) -> Iterator[str]:
    def which(names: list[str]) -> str:
        return "every meter" if len(names) == len(timings) else listed(names, 4)

    periods_s = [period_s for one in timings.values() for period_s in (one.voltage_period_s, one.power_period_s)]
    if max(periods_s) > (1 + ALIASED_PERIODS) * min(periods_s):
        shortest, longest = duration(min(periods_s)), duration(max(periods_s))
        yield f"Readings come every {shortest} to {longest}, and are brought to common intervals."
    if own := sum(_reads_between(one, min(periods_s)) for one in timings.values()):
        yield f"{counted(own, 'meter reads', 'meters read')} at another instant than most, which adds noise."
    if spot := [name for name, one in timings.items() if one.voltage == "spot"]:
        yield f"At {which(spot)} the voltage is a spot value and the power a mean, which adds noise."
    if early := [name for name, one in timings.items() if one.power_stamp == "start"]:
        yield f"At {which(early)} the power is stamped at the start of its interval, which is corrected."
    if lags_s := {name: one.voltage_lag_s for name, one in timings.items() if one.voltage_lag_s}:
        lag_s = float(np.median(list(lags_s.values())))
        verb = "trails" if lag_s > 0 else "leads"
        yield f"At {which(list(lags_s))} the voltage {verb} the power by about {abs(lag_s):.3g} s, which is corrected."


def _reads_between(timing: Timing, shortest_s: float) -> bool:
    """Whether its stamps are neither shortly before nor shortly after those of the most frequent readings."""
    return abs(remainder(timing.instant_s, shortest_s)) > ALIASED_PERIODS * shortest_s


def _timing(time_base: TimeBase, channel: int) -> Timing:
    voltage_s, power_s = time_base.periods_s[:, channel].tolist()
    lag_s = float(time_base.shifts_s[POWER, channel] - time_base.shifts_s[VOLTAGE, channel])
    tolerance_s = ALIASED_PERIODS * min(voltage_s, power_s) * (power_s >= MIN_INTERVAL_S)
    spot, early = abs(lag_s + voltage_s / 2) < 2 * tolerance_s, abs(lag_s - power_s) < tolerance_s
    if abs(lag_s - power_s + voltage_s / 2) < tolerance_s:
        spot = early = True
    return Timing(
        voltage_period_s=round(voltage_s, 3),
        power_period_s=round(power_s, 3),
        instant_s=_rounded(time_base.fractions[channel] * voltage_s),
        drift_s_per_day=_rounded(-time_base.drifts[channel] * DAY_S),
        voltage_lag_s=0.0 if spot or early else _rounded(lag_s),
        voltage="spot" if spot else "mean" if early else None,
        power="mean" if spot or early else None,
        power_stamp="start" if early else "end",
    )


def _rounded(seconds: float) -> float:
    return round(float(seconds), 1) + 0.0

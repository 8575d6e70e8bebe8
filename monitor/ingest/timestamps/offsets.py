"""Devices whose stamps run whole hours off the others', as from a wrong time zone or a missed change of the clocks."""

from collections.abc import Collection
from dataclasses import dataclass, field
from statistics import median_low

from monitor.core.clock import SECOND_NS
from monitor.ingest.fields import MAX_CHANNELS

HOUR_NS = 3_600 * SECOND_NS
MAX_HOURS = 26
"""The span of the world's time zones."""
DRIFT_NS = 60 * SECOND_NS
"""Allowed beside one period: an unset clock's drift, and the network's delay."""
LONGEST_PERIOD_NS = HOUR_NS // 4
"""Two devices on time can be a period apart, which past this is no longer clearly less than an hour."""
REVIEW_NS = SECOND_NS
CONFIRMING_REVIEWS = 5
"""Reviews in a row that must agree. A late batch sweeps through the offsets, and an outlier comes once."""


@dataclass(slots=True)
class Offsets:
    """Compares the stamps that arrive together."""

    heard: dict[str, int] = field(default_factory=dict)
    hours: dict[str, int] = field(default_factory=dict)
    """By how much each faulty device is ahead."""
    streaks: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For a device that differs from `hours`: its offset, and in how many reviews."""
    reviewed_ns: int = 0

    def hear(self, bus: str, time_ns: int) -> None:
        if len(self.heard) > 2 * MAX_CHANNELS:  # Made-up names, and no snapshot to clear them.
            self.heard.clear()
        self.heard[bus] = time_ns

    def forget(self, bus: str) -> None:
        for known in (self.heard, self.hours, self.streaks):
            known.pop(bus, None)

    def mending(self, bus: str) -> bool:
        """Whether a faulty device was last heard on time. Its readings are used while that proves steady."""
        return bus in self.streaks and self.streaks[bus][0] == 0

    def review(self, now_ns: int, period_ns: float, in_batches: Collection[str], lateness_s: float) -> None:
        """Judge what was heard since the last review. Call it when the grid's clock moves.

        A device that delivers `in_batches`, or trails by no more than a `lateness_s` that the user set, is only late.
        """
        if abs(now_ns - self.reviewed_ns) < REVIEW_NS:
            return
        self.reviewed_ns, heard = now_ns, {bus: stamp for bus, stamp in self.heard.items() if bus not in in_batches}
        self.heard.clear()
        if not heard or period_ns > LONGEST_PERIOD_NS:
            return
        if not self.hours and max(heard.values()) - min(heard.values()) < HOUR_NS / 2:
            self.streaks = {}
            return
        usual_ns = median_low(heard.values())
        offsets = {bus: _whole_hours(stamp - usual_ns, period_ns + DRIFT_NS) for bus, stamp in heard.items()}
        offsets |= {bus: 0 for bus, hours in offsets.items() if hours and 0 < -3600 * hours <= lateness_s}
        if 2 * list(offsets.values()).count(0) <= len(offsets):
            return  # With no majority, nobody can be called wrong.
        # A device that is not heard at every review can be cleared, but not flagged: it may be sending batches.
        before = self.streaks
        self.streaks = {bus: streak for bus, streak in before.items() if bus in self.hours and bus not in heard}
        for bus, hours in offsets.items():
            if hours is None or hours == self.hours.get(bus, 0):
                continue
            earlier, count = before.get(bus, (hours, 0))
            count = count + 1 if earlier == hours else 1
            if count < CONFIRMING_REVIEWS:
                self.streaks[bus] = (hours, count)
            elif not hours:
                del self.hours[bus]
            elif bus in self.hours or len(self.hours) < MAX_CHANNELS:
                self.hours[bus] = hours


def _whole_hours(offset_ns: int, tolerance_ns: float) -> int | None:
    hours = round(offset_ns / HOUR_NS)
    return hours if abs(hours) <= MAX_HOURS and abs(offset_ns - hours * HOUR_NS) <= tolerance_ns else None

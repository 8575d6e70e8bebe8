"""All of a grid's clocks jump ahead, as with a faulty time server, and later come back.

The jump looks like a gap, and is followed. The return must be told from old readings that are sent late. It is one if
the stamps go on where they would be had there been no jump, or if they leave the future for the daemon's present.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from monitor.core.reading import Channel
from monitor.ingest.align.watermark import FIRST_DELIVERIES, Watermark


class Return(NamedTuple):
    first_ns: int
    last_ns: int
    """The right stamps so far."""
    error_ns: int | None
    """How far ahead the wrong ones were, if they just fill the gap before these."""


@dataclass
class ClockJumps:
    before_ns: int = 0
    after_ns: int = 0
    """The clock on either side of its latest jump; 0 if there was none."""
    returned: dict[Channel, list[int]] = field(default_factory=dict)
    """Each channel's stamps that look like a return."""
    filling: set[Channel] = field(default_factory=set)
    """The channels that have sent readings for the time that the wrong stamps would stand for."""

    def moved(self, before_ns: int, watermark: Watermark) -> None:
        """The grid's clock has gone on, so any stamps behind it were only late."""
        if watermark.clock_ns - before_ns > watermark.far_ns:
            self.before_ns, self.after_ns, self.filling = before_ns, watermark.clock_ns, set()
        self.returned = {}

    def note(self, channel: Channel, time_ns: int, arrival_ns: int, watermark: Watermark) -> None:
        """Take a stamp that lies far behind the clock."""
        far_ns, stamps = watermark.far_ns, self.returned.get(channel, [])
        due_ns = self._due_ns(watermark) - watermark.period_ns / 2
        if channel not in watermark.habits or (stamps and time_ns <= stamps[-1]):
            return
        if self.before_ns < time_ns < due_ns:
            self.filling.add(channel)
        goes_on = due_ns <= time_ns < min(due_ns + far_ns, self.after_ns) and channel not in self.filling
        present = abs(time_ns - arrival_ns) <= far_ns < watermark.clock_ns - arrival_ns
        if goes_on or present:
            self.returned[channel] = [*stamps[:FIRST_DELIVERIES], time_ns]

    def confirmed(self, watermark: Watermark) -> Return | None:
        """Once most channels have been back for some readings. It is given once."""
        back = [stamps for stamps in self.returned.values() if len(stamps) >= FIRST_DELIVERIES]
        if 2 * len(back) <= sum(not habit.silent for habit in watermark.habits.values()):
            return None
        first_ns, last_ns = min(stamps[0] for stamps in back), max(stamps[-1] for stamps in back)
        fits = self.after_ns and abs(first_ns - self._due_ns(watermark)) < watermark.period_ns / 2
        periods = round((self.after_ns - self.before_ns) / watermark.period_ns) - 1
        self.before_ns, self.after_ns, self.returned, self.filling = 0, 0, {}, set()
        return Return(first_ns, last_ns, round(periods * watermark.period_ns) if fits else None)

    def _due_ns(self, watermark: Watermark) -> float:
        """The next stamp, if the jump took the place of one period."""
        return self.before_ns + watermark.clock_ns - self.after_ns + 2 * watermark.period_ns if self.after_ns else 0

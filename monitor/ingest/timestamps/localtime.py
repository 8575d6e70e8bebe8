"""Stamps in a message that name no zone, read as the wall clock of a configured one."""

from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

from monitor.core.reading import Channel
from monitor.ingest.fields import MAX_CHANNELS
from monitor.ingest.timestamps.parsing import local_instants, parse_time

STRAY_PERIODS = 3
"""How far a repeated or overtaken message may step back without meaning that the clocks have been put back."""


@dataclass(slots=True)
class LocalTime:
    """Remembers each channel's order, which alone tells the two passes of the repeated autumn hour apart."""

    seen: dict[Channel, tuple[int, int]] = field(default_factory=dict)
    """The last stamp, and the shortest step between two; 0 until there is one."""
    last_ns: int = 0
    """Of any channel, for one that is first heard in the repeated hour."""

    def read(self, stamp: object, zone: ZoneInfo | None, channel: Channel) -> int:
        """Nanoseconds since 1970. Raises ValueError."""
        if zone is None or type(stamp) is not str:
            return parse_time(stamp)
        first_ns, second_ns = passes = local_instants(stamp, zone)
        last_ns, step_ns = self.seen.get(channel, (0, 0))
        shift_ns = second_ns - first_ns
        if not first_ns - shift_ns <= last_ns <= second_ns + shift_ns:
            time_ns = min(passes, key=lambda candidate: abs(candidate - self.last_ns))
        elif first_ns == last_ns:  # A message sent twice, unless the device reports once an hour.
            time_ns = second_ns if step_ns >= shift_ns else first_ns
        else:
            time_ns = second_ns if last_ns - first_ns > min(STRAY_PERIODS * step_ns, shift_ns // 4) else first_ns
        if last_ns and time_ns > last_ns:
            step_ns = min(step_ns or time_ns, time_ns - last_ns)
        if last_ns or len(self.seen) < MAX_CHANNELS:
            self.seen[channel] = (time_ns, step_ns)
        self.last_ns = time_ns
        return time_ns

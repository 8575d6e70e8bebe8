"""Time stamps as devices write them, in UTC or in local time, to whole nanoseconds since 1970."""

import logging
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache, lru_cache
from zoneinfo import ZoneInfo

from monitor.core.clock import EPOCH, SECOND_NS
from monitor.core.reading import Channel
from monitor.ingest.fields import MAX_CHANNELS
from monitor.ingest.rejection import quoted

END_NS = 7_258_118_400 * SECOND_NS
"""The year 2200: later stamps are garbage, and soon leave 64 bits."""
MAX_UNIX_COUNT = 100_000_000_000
"""As seconds this is the year 5138 and as milliseconds 1973, so a number's size tells its unit."""
MAX_STAMP_CHARACTERS = 64

_NUMBER = re.compile(r"\d+([.,]\d*)?([eE]\+?\d{1,2})?")
_FRACTION = re.compile(r"(?<=\d\d)[.,](\d+)")

log = logging.getLogger(__name__)

MAX_REORDER_PERIODS = 3
"""How far a repeated or overtaken message may step back without meaning that the clocks have been put back."""


def parse_time(value: object) -> int:
    """ISO 8601, or a Unix time in s, ms, µs or ns. Raises ValueError.

    >>> {parse_time(t) for t in ("2026-03-02T01:00:00.02+01:00", 1772409600.02, 1772409600020, "1772409600020000")}
    {1772409600020000000}
    """
    if type(value) is int:
        return _from_unix(value)
    if type(value) is float:
        value = repr(value)  # The digits as sent, not their binary neighbour.
    if type(value) is str and 0 < len(value) <= MAX_STAMP_CHARACTERS:
        time_ns, wall = _from_text(value)
        if wall:
            _warn_of_no_zone()
        return time_ns
    if value is None or value == "":
        raise ValueError("there is no time")
    raise _not_a_time(value)


def local_instants(text: str, zone: ZoneInfo | None) -> tuple[int, int]:
    """The earlier and the later time that a stamp may mean. Raises ValueError.

    They differ where it names no zone and lies in the hour that the clocks of `zone` repeat.

    >>> early, late = local_instants("2026-10-25T02:30", ZoneInfo("Europe/Berlin"))
    >>> early == parse_time("2026-10-25T00:30Z"), late == parse_time("2026-10-25T01:30Z")
    (True, True)
    """
    if zone is None or not 0 < len(text) <= MAX_STAMP_CHARACTERS:
        return (parse_time(text),) * 2
    time_ns, wall = _from_text(text)
    if wall is None:
        return time_ns, time_ns
    offsets = (zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1))
    early, late = (_in_range(time_ns - int(offset.total_seconds()) * SECOND_NS, text) for offset in offsets)
    if early > late:
        raise ValueError(f"the clocks of {zone.key} skip {quoted(text)}; is that the right time zone?")
    return early, late


@lru_cache(maxsize=1024)  # All devices of a snapshot tend to send the same text.
def _from_text(text: str) -> tuple[int, datetime | None]:
    """The time, and what the clock showed if the text names no zone. The time then takes that for UTC."""
    text = text.strip()
    if _NUMBER.fullmatch(text):
        return _from_unix(Decimal(text.replace(",", "."))), None
    try:
        instant = datetime.fromisoformat(text.upper().replace(" UTC", "Z"))
    except ValueError:
        raise _not_a_time(text) from None
    wall = None if instant.tzinfo else instant
    time_ns = (instant.replace(tzinfo=instant.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1) * 1000
    if fraction := _FRACTION.search(text):
        time_ns += int(fraction[1][6:9].ljust(3, "0"))  # The digits that datetime drops.
    return _in_range(time_ns, text), wall


def _from_unix(count: int | Decimal) -> int:
    unit_ns, limit = SECOND_NS, MAX_UNIX_COUNT
    while count >= limit and unit_ns > 1:
        unit_ns, limit = unit_ns // 1000, limit * 1000
    return _in_range(int(count * unit_ns), count)


def _in_range(time_ns: int, written: object) -> int:
    if not 0 <= time_ns < END_NS:
        raise ValueError(f"{quoted(str(written))} is not between 1970 and 2200")
    return time_ns


def _not_a_time(value: object) -> ValueError:
    return ValueError(f"{quoted(value)} is neither ISO 8601 (2026-03-02T14:30:00Z) nor a Unix time")


@cache
def _warn_of_no_zone() -> None:
    log.warning("Time stamps with no zone are read as UTC")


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
            time_ns = second_ns if last_ns - first_ns > min(MAX_REORDER_PERIODS * step_ns, shift_ns // 4) else first_ns
        if last_ns and time_ns > last_ns:
            step_ns = min(step_ns or time_ns, time_ns - last_ns)
        if last_ns or len(self.seen) < MAX_CHANNELS:
            self.seen[channel] = (time_ns, step_ns)
        self.last_ns = time_ns
        return time_ns

"""Data time: whole nanoseconds since 1970 in UTC, written as ISO 8601."""

from datetime import UTC, datetime, timedelta

SECOND_NS = 1_000_000_000
DAY_S = 86_400
WEEK_S, YEAR_S = 7 * DAY_S, 365.25 * DAY_S
LAST_NS = 2**63 - 1
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def nanoseconds(time_s: float) -> int:
    return round(time_s * SECOND_NS)


def iso(time_ns: int) -> str:
    """The time to the nearest microsecond, with no more digits than it needs.

    >>> iso(1772409600 * SECOND_NS), iso(1772409600 * SECOND_NS + 19_999_999)
    ('2026-03-02T00:00:00Z', '2026-03-02T00:00:00.020Z')
    """
    instant = EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)
    digits = "microseconds" if instant.microsecond % 1000 else "milliseconds" if instant.microsecond else "seconds"
    return instant.isoformat(timespec=digits).replace("+00:00", "Z")

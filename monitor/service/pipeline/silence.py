"""When a grid has been silent for too long. No data time passes then, so only the wall clock can tell."""

import time

from monitor.detection.staleness import STALE_SNAPSHOTS
from monitor.service.mqtt.connection import KEEPALIVE_S

SHORTEST_S = 2.0 * KEEPALIVE_S
"""A connection that died without a word shows within two keep-alives, and is not the grid's silence."""


class Silence:
    """Counts the time in which the daemon could have heard a grid, and accepted no reading of it."""

    def __init__(self, lateness_s: float | None) -> None:
        self._lateness_s = lateness_s or 0.0
        self._accepted = 0
        self._since_s = time.monotonic()

    def too_long(self, accepted: int, period_s: float | None, heard_until_s: float | None) -> bool:
        """All that came by `heard_until_s`, on the monotonic clock, has been judged; None if that is not so."""
        if heard_until_s is None or period_s is None or accepted != self._accepted:
            self._accepted, self._since_s = accepted, time.monotonic()
            return False
        return heard_until_s - self._since_s > max(STALE_SNAPSHOTS * period_s, SHORTEST_S) + self._lateness_s

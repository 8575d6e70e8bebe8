"""When a grid from which nothing comes is taken to be silent."""

import time

from monitor.detection.staleness import STALE_SNAPSHOTS
from monitor.service.mqtt.connection import KEEPALIVE_S

SHORTEST_SILENCE_S = 2.0 * KEEPALIVE_S
"""A connection that died without a word shows within two keep-alives, and is not the grid's silence."""


class SilenceTimer:
    """Counts the time in which the daemon could have heard a grid, and accepted no reading of it.

    No data time passes then, so only the wall clock can tell.
    """

    def __init__(self) -> None:
        self._accepted, self._since_s, self._reported = 0, time.monotonic(), False

    def runs_out(self, accepted: int, period_s: float | None, lateness_s: float, heard_until_s: float | None) -> bool:
        """True once a silence. All that came by `heard_until_s`, on the monotonic clock, has been judged, if any."""
        self._reported &= accepted == self._accepted
        if heard_until_s is None or period_s is None or accepted != self._accepted:
            self._accepted, self._since_s = accepted, time.monotonic()
            return False
        limit_s = max(STALE_SNAPSHOTS * period_s, SHORTEST_SILENCE_S) + lateness_s
        if news := heard_until_s - self._since_s > limit_s and not self._reported:
            self._reported = True
        return news

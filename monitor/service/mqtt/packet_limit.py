"""The broker's limit on the size of a packet. MQTT 3.1.1 does not tell it: the broker just hangs up."""

import math
from collections.abc import Callable

LOSSES = 3
"""Connections lost over packets of some size, with none that large confirmed in between, until it counts as refused.
A network that fails does not pick the same packet so often."""
FIRST_RETRY_S, LONGEST_RETRY_S = 600.0, 86_400.0
"""A refused size is tried again, in case the network was at fault or the limit has been raised. That may cost a
connection, so the wait doubles from the one to the other."""
MARGIN = 0.05
"""A model's size varies with its digits, by much less than this share. One so near a refused size is not tried."""


class PacketLimit:
    """Inferred from the sizes, in bytes, that the broker has confirmed and those on which it has hung up.

    >>> limit = PacketLimit(lambda: 0.0)
    >>> for _ in range(LOSSES):
    ...     limit.lost(200_000)
    >>> [limit.refuses(size) for size in (100_000, 200_000, 300_000)]
    [False, True, True]
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._lost: list[int] = []
        """The LOSSES smallest, in rising order."""
        self._largest_confirmed = 0
        self._retry_at_s, self._retry_s = math.inf, FIRST_RETRY_S

    @property
    def refused_bytes(self) -> float:
        """The smallest size that counts as refused, or infinity."""
        return self._lost[-1] if len(self._lost) == LOSSES else math.inf

    def refuses(self, size: int, *, or_nearly: bool = False) -> bool:
        """With `or_nearly`, also within MARGIN, unless the size is nearer to one that was confirmed."""
        refused = self.refused_bytes
        if or_nearly and self._largest_confirmed < refused:
            return size >= max((1 - MARGIN) * refused, (refused + self._largest_confirmed) / 2)
        return size >= refused

    def confirmed(self, size: int) -> None:
        self._largest_confirmed = max(self._largest_confirmed, size)
        if self._lost and self._lost[0] <= size:
            self._lost = [lost for lost in self._lost if lost > size]
            self._retry_s = FIRST_RETRY_S

    def lost(self, size: int) -> None:
        """The connection ended while a packet of this size was the only one unconfirmed."""
        self._lost = sorted([*self._lost, size])[:LOSSES]
        if len(self._lost) == LOSSES:
            self._retry_at_s = self._clock() + self._retry_s

    def lapse(self) -> bool:
        """True if it is time to try the refused sizes again. One more loss then brings the limit back."""
        if self._clock() < self._retry_at_s:
            return False
        self._lost = self._lost[: LOSSES - 1]
        self._retry_at_s, self._retry_s = math.inf, min(2 * self._retry_s, LONGEST_RETRY_S)
        return True

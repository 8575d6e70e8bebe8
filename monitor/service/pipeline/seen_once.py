"""Grids under a pattern that have sent one message and no more. A mistyped or made-up name keeps no place for good."""

import time
from collections.abc import Container

from monitor.core.clock import WEEK_S

EXPIRY_S = WEEK_S
"""Longer than any device waits between two deliveries."""
MAX_REFUSED = 50_000
"""The names that found no place and are remembered, in case they come again."""


class SeenOnce:
    def __init__(self) -> None:
        self._since_s: dict[str, float] = {}
        self._refused: dict[str, None] = {}

    def add(self, grid: str) -> None:
        self._since_s[grid] = time.monotonic()

    def discard(self, grid: str) -> None:
        self._since_s.pop(grid, None)

    def oldest(self, spared: Container[str]) -> str | None:
        return next((grid for grid in self._since_s if grid not in spared), None)

    def expired(self, spared: Container[str]) -> str | None:
        grid = self.oldest(spared)
        return grid if grid and time.monotonic() - self._since_s[grid] > EXPIRY_S else None

    def again(self, grid: str, messages: int) -> bool:
        """Whether a grid that has no place has now sent more than one message, and so has the better claim to one."""
        again = messages > 1 or grid in self._refused
        self._refused[grid] = None
        if len(self._refused) > MAX_REFUSED:
            del self._refused[next(iter(self._refused))]
        return again

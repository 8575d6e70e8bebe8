"""Decides when grids are saved, when the journal is cut, and which grids rest."""

import time
from collections import deque
from collections.abc import Mapping

from monitor.service.store.storage import Storage
from monitor.service.watcher import Watcher

ROUND_BYTES, ROUND_S = 32 << 20, 3600.0
"""A round of checkpoints begins after this much journal, which takes seconds to replay, or after this long."""
SLICE_S = 0.01
"""Once a step has spent this long on a round, the rest waits for the next, so that no alert waits for a whole fleet."""
RETRY_S = 1.0
FINISH_S = 4.0
"""How long a shutdown goes on saving. What it does not reach is in the journal."""
AWAKE_BYTES = 256 << 20
"""For the trackers of slow grids. Past it, those that have been awake longest rest."""


class Keeper:
    def __init__(self, watchers: Mapping[str, Watcher], storage: Storage) -> None:
        self._watchers, self._storage = watchers, storage
        self._owing: deque[str] = deque()
        self._round_at_s, self._round_at_bytes = time.monotonic(), 0
        self._retry_at_s = 0.0
        self._awake: dict[str, int] = {}
        self._awake_bytes = 0

    def tend(self, position: int) -> None:
        """Go on with a round, or begin one if it is due. The grids have had the journal up to `position`."""
        journal, now_s = self._storage.journal, time.monotonic()
        if not journal or now_s < self._retry_at_s:
            return
        if not self._owing:
            if journal.written_bytes - self._round_at_bytes < ROUND_BYTES and now_s - self._round_at_s < ROUND_S:
                return
            self._round_at_s, self._round_at_bytes = now_s, journal.written_bytes
            self._begin()
        self._go_on(position, now_s + SLICE_S)

    def finish(self, position: int) -> None:
        """Save what time allows, so that the next start has little to replay."""
        self._begin()
        self._go_on(position, time.monotonic() + FINISH_S)

    def note(self, watcher: Watcher) -> None:
        """A grid has had its step, and may have woken."""
        size = watcher.restable_bytes
        self._awake_bytes += size - self._awake.get(watcher.grid, 0)
        if size:
            self._awake[watcher.grid] = size
        else:
            self._awake.pop(watcher.grid, None)
        while self._awake_bytes > AWAKE_BYTES:
            oldest = next(iter(self._awake))
            self._awake_bytes -= self._awake.pop(oldest)
            self._watchers[oldest].rest()

    def release(self, watcher: Watcher) -> None:
        """A grid is no longer watched. Its checkpoint stays, for the day that it is again."""
        watcher.save()
        self._awake_bytes -= self._awake.pop(watcher.grid, 0)
        self._storage.shelf.discard(watcher.grid)

    def _begin(self) -> None:
        self._owing = deque(grid for grid, watcher in self._watchers.items() if watcher.needs_from)

    def _go_on(self, position: int, until_s: float) -> None:
        while self._owing:
            watcher = self._watchers.get(self._owing[0])
            if watcher and not watcher.save():
                self._retry_at_s = time.monotonic() + RETRY_S
                return
            self._owing.popleft()
            if self._owing and time.monotonic() > until_s:
                return
        needed = [watcher.needs_from - 1 for watcher in self._watchers.values() if watcher.needs_from]
        try:
            if self._storage.journal:
                self._storage.journal.cut(min([position, *needed]))
        except OSError as error:
            self._storage.trouble.failed("the journal's folder", error, "it is cut after the next checkpoints")

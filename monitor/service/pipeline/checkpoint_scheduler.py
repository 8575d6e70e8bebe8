"""Decides when grids are saved, when the journal is cut, and which are swapped out."""

import time
from collections import deque
from collections.abc import Callable, Mapping

from monitor.service.grid.pipeline import GridPipeline
from monitor.service.store.storage import Storage

ROUND_BYTES, ROUND_S = 32 << 20, 3600.0
"""A round of checkpoints begins after this much journal, which takes seconds to replay, or after this long."""
SLICE_S = 0.01
"""Once a step has spent this long on a round, the rest waits for the next, so that no alert waits for a whole fleet."""
FINISH_S = 4.0
"""How long a shutdown goes on saving. What it does not reach is in the journal."""
RESIDENT_BYTES = 256 << 20
"""For the trackers of slow grids. Past it, those that have been in memory longest are swapped out."""


class CheckpointScheduler:
    def __init__(self, pipelines: Mapping[str, GridPipeline], storage: Storage) -> None:
        self._pipelines = pipelines
        self._journal, self._swap, self._errors = storage.journal, storage.swap, storage.errors
        self._unsaved: deque[str] = deque()
        self._round_at_s, self._round_at_bytes = time.monotonic(), 0
        self._saving: dict[str, Callable[[], bool]] = {}
        self._resident: dict[str, int] = {}
        self._resident_bytes = 0

    def tend(self, position: int) -> None:
        """Go on with a round, or begin one if it is due. The grids have had the journal up to `position`."""
        journal, now_s = self._journal, time.monotonic()
        if not journal:
            return
        if not (self._unsaved or self._saving):
            if journal.written_bytes - self._round_at_bytes < ROUND_BYTES and now_s - self._round_at_s < ROUND_S:
                return
            self._round_at_s, self._round_at_bytes = now_s, journal.written_bytes
            self._begin_round()
        self._continue_round(position, now_s + SLICE_S)

    def finish(self, position: int) -> None:
        """Save what time allows, so that the next start has little to replay."""
        self._begin_round()
        until_s = time.monotonic() + FINISH_S
        self._continue_round(position, until_s)
        for grid in self._saving:
            if pipeline := self._pipelines.get(grid):
                pipeline.wait(until_s - time.monotonic())
        self._continue_round(position, until_s)

    @property
    def saving(self) -> list[str]:
        """The grids whose checkpoints have been asked for and are not written yet."""
        return list(self._saving)

    def note(self, pipeline: GridPipeline) -> None:
        """A grid has had its step, and may have been swapped in."""
        size = pipeline.swappable_bytes
        self._resident_bytes += size - self._resident.get(pipeline.grid, 0)
        if size:
            self._resident[pipeline.grid] = size
        else:
            self._resident.pop(pipeline.grid, None)
        while self._resident_bytes > RESIDENT_BYTES:
            oldest = next(iter(self._resident))
            self._resident_bytes -= self._resident.pop(oldest)
            self._pipelines[oldest].swap_out()

    def release(self, pipeline: GridPipeline) -> None:
        """A grid is no longer watched."""
        self._resident_bytes -= self._resident.pop(pipeline.grid, 0)
        self._swap.discard(pipeline.grid)

    def _begin_round(self) -> None:
        self._unsaved = deque(grid for grid, pipeline in self._pipelines.items() if pipeline.needs_from)

    def _continue_round(self, position: int, until_s: float) -> None:
        while self._unsaved:
            if pipeline := self._pipelines.get(grid := self._unsaved.popleft()):
                self._saving[grid] = pipeline.save()
            if self._unsaved and time.monotonic() > until_s:
                return
        self._saving = {grid: done for grid, done in self._saving.items() if grid in self._pipelines and not done()}
        if self._saving:
            return
        needed = [pipeline.needs_from - 1 for pipeline in self._pipelines.values() if pipeline.needs_from]
        try:
            if self._journal:
                self._journal.cut(min([position, *needed]))
        except OSError as error:
            self._errors.failed("the journal's folder", error, "it is cut after the next checkpoints")

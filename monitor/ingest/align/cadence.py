"""At which ticks each field of each channel is due, as learned from the ticks at which it came."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from monitor.core.arrays import Index, Mask
from monitor.core.reading import FIELDS
from monitor.ingest.align.period import MAX_TICKS

SILENT_PERIODS = 10
"""A field absent for this many of its own periods is no longer waited for. Chance losses do not run so long."""
REVIEW_TICKS, REVIEW_STEPS = 32, 8
"""After so many ticks, a field that has come this often takes the shortest of those steps for its stride. At one loss
in five, chance makes that too long once in 400,000 times."""
UNKNOWN = 1 << 12
"""The stride of a field that has come once, or too seldom to be waited for. It is due at each of `MAX_TICKS` ticks."""
NEVER = -(1 << 40)


def _empty() -> Index:
    return np.zeros((0, len(FIELDS)), np.intp)


@dataclass(slots=True)
class Cadence:
    """The arrays have the shape (channels, fields). A stride is a field's period in ticks."""

    last: Index = field(default_factory=_empty)
    stride: Index = field(default_factory=_empty)
    shortest: Index = field(default_factory=_empty)
    steps: Index = field(default_factory=_empty)
    """The shortest step since the field's last review, and their number."""
    tick: int = -1
    """The latest that was observed."""
    steady: Mask | None = None
    """The fields that are awaited, if each is due at every tick. That is the rule, and takes less work."""

    def grow(self, channels: int, width: int) -> None:
        """Have room for at least so many channels and fields."""
        more = [(0, max(0, new - old)) for new, old in zip((channels, width), self.last.shape, strict=True)]
        if more != [(0, 0), (0, 0)]:
            self.last, self.steps = np.pad(self.last, more, constant_values=NEVER), np.pad(self.steps, more)
            self.stride = np.pad(self.stride, more, constant_values=UNKNOWN)
            self.shortest, self.steady = np.pad(self.shortest, more, constant_values=UNKNOWN), None

    def announce(self, place: int, column: int, ticks: list[int]) -> None:
        """Look ahead at the ticks, in order and from 0 on, at which a field will come first."""
        if steps := [later - earlier for earlier, later in pairwise(ticks) if later > earlier]:
            stride = self.stride[place, column] = min(*steps, UNKNOWN)
            self.last[place, column] = ticks[0] % stride - stride

    def due(self, tick: int, places: int | slice = slice(None)) -> tuple[Mask, Mask]:
        """The fields that are due at a tick past the latest, and all that are still awaited then."""
        return _due(tick - self.last[places], self.stride[places])

    def observe(self, ticks: list[int], present: Mask) -> tuple[int, Mask]:
        """Take the fields that came at each of the next ticks that had any.

        Returns how often a channel was due and sent nothing; and, like `present`, the fields that came or are awaited.
        """
        if len(ticks) == 1:
            return self._observe(ticks, present)
        cuts = [0, *(np.flatnonzero(np.diff(np.array(ticks) // REVIEW_TICKS)) + 1).tolist(), len(ticks)]
        parts = [self._observe(ticks[start:stop], present[start:stop]) for start, stop in pairwise(cuts)]
        return sum(missing for missing, _ in parts), np.concatenate([reporting for _, reporting in parts])

    def observe_late(self, tick: int, place: int, present: Mask) -> bool:
        """Take one channel's fields for a tick that has been observed. False if each had come by then or since."""
        last, stride = self.last[place, : len(present)], self.stride[place, : len(present)]
        new = present & (last < tick)
        stride[new] = np.minimum(stride, tick - last)[new]
        last[new], self.steady = tick, None
        return bool(new.any())

    def _observe(self, ticks: list[int], present: Mask) -> tuple[int, Mask]:
        """The same for ticks between two reviews."""
        if ticks[0] // REVIEW_TICKS != self.tick // REVIEW_TICKS:
            ripe = self.steps >= REVIEW_STEPS
            self.steady = self.steady if np.array_equal(self.stride[ripe], self.shortest[ripe]) else None
            self.stride[ripe], self.shortest[ripe], self.steps[ripe] = self.shortest[ripe], UNKNOWN, 0
        unbroken, self.tick, steady = ticks[-1] - self.tick == len(ticks), ticks[-1], self.steady
        if steady is not None and unbroken:
            if present.tobytes() == steady.tobytes() * len(ticks):
                self._observe_usual(ticks, steady)
                return 0, present
            if len(ticks) == 1 and not np.count_nonzero(present[0] > steady):
                self._observe_usual(ticks, present[0])
                if np.count_nonzero(self.last[steady] <= self.tick - SILENT_PERIODS):
                    self.steady = None
                return int(np.count_nonzero(steady.any(axis=1) > present[0].any(axis=1))), steady[None]
        now = np.array(ticks)[:, None, None]
        last = np.maximum.accumulate(np.concatenate([self.last[None], np.where(present, now, NEVER)]))
        ages = now - last[:-1]
        steps = np.where(present & (ages > 0), ages, UNKNOWN)
        strides = np.minimum.accumulate(np.concatenate([self.stride[None], steps]))
        due, awaited = _due(ages, strides[:-1])
        missing = (due & (strides[:-1] < UNKNOWN)).any(axis=2) & ~present.any(axis=2)
        self.last, self.stride = last[-1].copy(), strides[-1].copy()
        self.shortest, self.steps = np.minimum(self.shortest, steps.min(axis=0)), self.steps + present.sum(axis=0)
        following = self.due(self.tick + 1)[1]
        self.steady = following if (self.stride[following] == 1).all() else None
        return int(missing.sum()), present | awaited

    def _observe_usual(self, ticks: list[int], present: Mask) -> None:
        """The same fields came at each of these consecutive ticks, and no stride changes."""
        np.minimum(self.shortest, 1 if ticks[1:] else ticks[0] - self.last, out=self.shortest, where=present)
        np.putmask(self.last, present, ticks[-1])
        np.add(self.steps, len(ticks), out=self.steps, where=present)


def _due(ages: Index, strides: Index) -> tuple[Mask, Mask]:
    known = strides < UNKNOWN
    awaited = ages <= np.where(known, SILENT_PERIODS * strides, MAX_TICKS)
    strides = np.where(known, strides, 1)
    return awaited & (ages % strides == 0) if strides.max(initial=1) > 1 else awaited, awaited

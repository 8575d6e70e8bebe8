"""A grid's fit ratio over data time, in a fixed two kilobytes. It is not stored: Prometheus keeps the long record."""

import threading

import numpy as np

from monitor.core.clock import SECOND_NS

BINS = 256
"""About one for every two pixels of a chart."""
WIDEST_BIN_S = 4096
"""The trace then spans twelve days, in which a weekly pattern shows, and slides from there on."""


class FitTrace:
    """The worst ratio in each bin of time. Bins begin a second wide, and double whenever they run out."""

    def __init__(self) -> None:
        self._worst = np.full(BINS, np.nan)
        self._start_s: int | None = None
        self._bin_s = 1
        self._lock = threading.Lock()

    def add(self, time_ns: int, ratio: float | None) -> None:
        if ratio is None or not np.isfinite(ratio):
            return
        time_s = time_ns // SECOND_NS
        with self._lock:
            if self._start_s is None or time_s < self._start_s:
                self._start_s, self._bin_s, self._worst = time_s, 1, np.full(BINS, np.nan)
            while (number := (time_s - self._start_s) // self._bin_s) >= BINS:
                if self._bin_s < WIDEST_BIN_S:
                    kept = np.fmax(self._worst[::2], self._worst[1::2])
                    self._bin_s *= 2
                else:
                    dropped = number - BINS + 1
                    kept = self._worst[dropped:]
                    self._start_s += dropped * self._bin_s
                self._worst = np.concatenate([kept, np.full(BINS - len(kept), np.nan)])
            self._worst[number] = np.fmax(self._worst[number], ratio)
            self._worst[number + 1 :] = np.nan  # The clocks have been set back.

    def points(self) -> list[tuple[int, float]]:
        """The start of each bin that has a ratio, in seconds since 1970, and that ratio. Any thread may ask."""
        with self._lock:
            start_s, filled = self._start_s or 0, np.flatnonzero(~np.isnan(self._worst)).tolist()
            return [(start_s + number * self._bin_s, float(self._worst[number])) for number in filled]

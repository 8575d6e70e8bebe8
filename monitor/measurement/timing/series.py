"""One quantity of all channels as it was read, and its means over other intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.core.arrays import Index, Mask, Real

GAP_PERIODS = 1.5
"""Two readings further apart than this have lost one between them."""
BRIDGED_PERIODS = 3.5
"""Over a gap up to this long the readings on either side say more than the channel's mean does."""


@dataclass(frozen=True, eq=False)
class Series:
    """Readings in the order of their channels, and of time within each."""

    channels: int
    channel: Index
    time_s: Real
    values: Real
    """Shape (readings, fields): a voltage, or an active and a reactive power."""

    @classmethod
    def of(cls, time_s: Real, values: Real) -> "Series":
        """From stamps (snapshots, channels) and values (snapshots, channels, fields), NaN where nothing came."""
        channel, snapshot = np.isfinite(values[..., 0]).T.nonzero()
        return cls(values.shape[1], channel, time_s[snapshot, channel], values[snapshot, channel].astype(float))

    @cached_property
    def counts(self) -> Index:
        return np.bincount(self.channel, minlength=self.channels)

    def each(self, values: Real) -> list[Real]:
        """An array with an entry for each reading, split by channel."""
        return np.split(values, np.cumsum(self.counts)[:-1])

    def periods_s(self) -> Real:
        """Each channel's usual time between readings, or NaN if it has not reported twice."""
        steps = map(np.diff, self.each(self.time_s))
        return np.array([np.quantile(one, 0.5, method="lower") if len(one) else np.nan for one in steps])

    def interval_means(self, time_s: Real, period_s: Real, edges_s: Real) -> tuple[Real, Real]:
        """Each channel's means between successive edges, and the fraction of each interval that no reading covers.

        A reading is taken as the mean over the `period_s` of its channel that ends at its `time_s`. The running
        integral is then known at those times, and cubic Hermite interpolation gives it at the edges. Unlike straight
        lines, that does not damp the slow variation of a channel whose stamps fall between the edges.

        >>> series = Series.of(np.array([[10.0], [20], [30]]), np.array([[[1.0]], [[5]], [[6]]]))
        >>> means, missing = series.interval_means(series.time_s, np.array([10.0]), np.array([0.0, 20, 40]))
        >>> means.ravel().tolist(), missing.ravel().tolist()
        ([3.0, 5.0], [0.0, 0.5])
        """
        shape, present = (len(edges_s) - 1, self.channels), np.isfinite(self.values)
        if not len(time_s):
            return np.zeros((*shape, self.values.shape[1])), np.ones(shape)
        sums = [np.bincount(self.channel, field, self.channels) for field in np.where(present, self.values, 0).T]
        counts = [np.bincount(self.channel, field, self.channels) for field in present.T]
        means = np.array(sums) / np.maximum(counts, 1)
        # The channels are laid end to end on one axis, so that one pass serves all.
        start_s = min(time_s.min() - 2 * period_s.max(), edges_s[0] - 1)
        span_s = max(time_s.max(), edges_s[-1]) + 1 - start_s
        knots, heights, known = _intervals(
            time_s - start_s + span_s * self.channel,
            np.where(present.T, self.values.T - means.take(self.channel, axis=1), 0),
            period_s[self.channel],
            span_s * self.channels,
        )
        at = (edges_s - start_s + span_s * np.arange(self.channels)[:, None]).ravel()
        integral, covered = _integrals(knots, heights, known, at)
        widths = np.diff(edges_s)
        values = np.diff(integral.reshape(len(means), self.channels, -1)) / widths + means[..., None]
        missing = 1 - np.diff(covered.reshape(self.channels, -1)) / widths
        return values.T, np.round(missing.T, 4) + 0.0


def _intervals(ends: Real, heights: Real, period: Real, stop: float) -> tuple[Real, Real, Mask]:
    """The axis from 0 to `stop` cut into readings and gaps: their bounds, their heights, and which are readings."""
    steps = np.diff(ends, prepend=0)
    gaps = np.flatnonzero(steps > GAP_PERIODS * period)
    bridged = (heights[:, gaps - 1] + heights[:, gaps]) / 2 * (steps[gaps] < BRIDGED_PERIODS * period[gaps])
    known, filled = np.ones(len(ends) + len(gaps) + 1, bool), gaps + np.arange(len(gaps))
    known[filled] = known[-1] = False
    knots, whole = np.zeros(len(known) + 1), np.zeros((len(heights), len(known)))
    knots[1:][known], knots[1 + filled], knots[-1] = ends, ends[gaps] - period[gaps], stop
    for row, read, gap in zip(whole, heights, bridged, strict=True):
        row[known], row[filled] = read, gap
    return knots, whole, known


def _integrals(knots: Real, heights: Real, known: Mask, at: Real) -> tuple[Real, Real]:
    """Up to each of these points: the integral of the heights, and the length that readings cover."""
    widths = np.maximum(np.diff(knots), 1e-9)
    k = np.searchsorted(knots, at) - 1
    left, right = np.maximum(k - 1, 0), np.minimum(k + 1, len(widths) - 1)
    width, height, into = widths[k], heights.take(k, axis=1), at - knots[k]
    part = into / width
    bend = into * (1 - part) * known[k] * width
    before, after = bend * (1 - part) / (width + widths[left]), bend * part / (width + widths[right])
    integral = np.cumsum(heights * widths, axis=1).take(k, axis=1) - height * (width - into)
    integral += (heights.take(left, axis=1) - height) * before - (heights.take(right, axis=1) - height) * after
    return integral, np.cumsum(known * widths)[k] - known[k] * (width - into)

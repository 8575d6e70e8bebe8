"""Sequential change detection: a window-limited generalised likelihood ratio (GLR) test, and run rules.

The GLR is the CUSUM of a change whose size is not known. For each signature `s` of a change and each onset in the
window it is `|Σ sᴴr|² / Σ sᴴs`, with `r` the whitened residuals since then: the chi-square that the change explains.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from monitor.core.arrays import Array, Real
from monitor.core.clock import SECOND_NS
from monitor.core.thresholds import (
    ADAPTATION_SNAPSHOTS,
    GROSS_MISFIT_RATIO,
    RETRY_GROWTH,
    RUN_SNAPSHOTS,
    STRONG_SIGMA,
    SUGGESTIVE_SIGMA,
    TRANSIENT_SNAPSHOTS,
)
from monitor.detection.residuals import Checked, Predictor
from monitor.detection.threshold import ChiSquareThreshold

MAX_SAG_NS = 60 * SECOND_NS
"""A sag lasts a minute at most (IEEE 1159). With no topology to test hypotheses on, a misfit must outlast one."""
GLR_SNAPSHOTS = 24
"""The window in which an onset is looked for: six hours of quarter hours, which reach from a night into a day."""
MAX_TEST_SNAPSHOTS = 2 * GLR_SNAPSHOTS
"""On which hypotheses are tested: the window, and as many again for the evidence to grow."""
MAX_BATCH_S = 600
"""While nothing is unusual the GLR is updated in batches this long, which spares a fast stream a fifth of its cost."""


@dataclass
class SequentialTest:
    """Holds back the snapshots that may be the start of a change, lets the others go, and estimates the onset."""

    held: list[Checked] = field(default_factory=list)
    recent: list[Checked] = field(default_factory=list)
    """The window."""
    sums: Array | None = None
    information: Real | None = None
    """Shape (snapshots, signatures), both: `Σ sᴴr` and `Σ sᴴs` over the last snapshot, the last two, and so on."""
    unscored: int = 0
    """The latest snapshots that are not in those sums yet."""
    bad_runs: dict[int, int] = field(default_factory=dict)
    """For how many snapshots in a row each column has been bad."""
    next_test: float = 0
    """How many snapshots must be held before hypotheses are tested again."""
    retest_glr: float = 0
    """What the GLR must exceed for that. A model's own errors may keep it high, and a test can take seconds."""
    first_ns: int = 0
    """When the present run of snapshots began that do not fit as they were read."""
    _glr: float = 0
    _glr_snapshots: int = 0

    def add(self, checked: Checked, predictor: Predictor, threshold: ChiSquareThreshold) -> list[Checked]:
        """Take a snapshot, and give back those that are cleared."""
        if not self.misfits and not self.bad_runs:
            self.first_ns = checked.time_ns
        self.held.append(checked)
        self.recent = [*self.recent[1 - GLR_SNAPSHOTS :], checked]
        if self.bad_runs or checked.bad:  # a run outlasts a lost reading
            lost = {column: count for column, count in self.bad_runs.items() if checked.sample.gaps[column]}
            self.bad_runs = lost | {column: self.bad_runs.get(column, 0) + 1 for column in checked.bad}
        self.unscored, self._glr, imputed = self.unscored + 1, 0, checked.imputed
        usual = checked.clean and not threshold.unusual(imputed.chi_square, imputed.dof, SUGGESTIVE_SIGMA)
        batch = min(MAX_BATCH_S / predictor.metering.period_s, GLR_SNAPSHOTS / 2)
        if self.unscored >= batch or len(self.held) > 1 or not usual:
            self._update_glr(predictor)
        suspect = 2 * self._glr > threshold.alert_chi_square or self.bad_runs or not checked.fits
        cleared = self.held[: max(len(self.held) - MAX_TEST_SNAPSHOTS * bool(suspect), 0)]
        del self.held[: len(cleared)]
        self.next_test *= bool(self.held)
        self.retest_glr *= 1 - 1 / ADAPTATION_SNAPSHOTS
        return cleared

    @property
    def misfits(self) -> int:
        """How many of the latest snapshots in a row did not fit."""
        return next((k for k, checked in enumerate(reversed(self.held)) if checked.fits), len(self.held))

    @property
    def buffer_full(self) -> bool:
        return len(self.held) >= MAX_TEST_SNAPSHOTS

    def latest(self, count: int) -> list[Checked]:
        return self.recent[-count:]

    def gross(self, threshold: ChiSquareThreshold, *, no_topology: bool) -> bool:
        """Whether the misfit is an alarm in itself, with no hypothesis to explain it."""
        if no_topology:
            high = sum(threshold.score(c.imputed.chi_square, c.imputed.dof) > STRONG_SIGMA for c in self.recent)
            shifted = self._glr > threshold.alert_chi_square and 2 * high >= GLR_SNAPSHOTS
            outlasts_sag = self.held[-1].time_ns - self.held[0].time_ns >= MAX_SAG_NS
            return self._lasts(self.misfits) or (shifted and outlasts_sag)
        latest = [checked.imputed for checked in self.held[-TRANSIENT_SNAPSHOTS:]]
        gross = all(row.chi_square > GROSS_MISFIT_RATIO * threshold.limit(row.dof) for row in latest)
        return gross and self.misfits >= TRANSIENT_SNAPSHOTS

    def stuck(self, *, no_topology: bool) -> list[int]:
        """The columns that have been bad for too long."""
        runs = self.bad_runs.items()
        return [column for column, run in runs if (self._lasts(run) if no_topology else run >= RUN_SNAPSHOTS)]

    def test_due(self, threshold: ChiSquareThreshold) -> bool:
        """Whether it is time to test hypotheses of change."""
        self.next_test *= self.misfits != TRANSIENT_SNAPSHOTS
        exceeded = self._glr > max(threshold.alert_chi_square, self.retest_glr) and self.held[-1].fits
        if not (exceeded or self._repeated) or len(self.held) < self.next_test:
            return False
        self.next_test = min(RETRY_GROWTH * len(self.held), MAX_TEST_SNAPSHOTS)
        self.retest_glr = RETRY_GROWTH * self._glr if exceeded else self.retest_glr
        return True

    def since_onset(self, threshold: ChiSquareThreshold) -> list[Checked]:
        """The latest snapshots from the likeliest onset on: by the GLR or, amid misfits, by their size."""
        if not (self.misfits or self.bad_runs):
            return self.recent[-self._glr_snapshots :]
        rows, sigma = max(self.held, self.recent, key=len), threshold.deviations
        scores = [threshold.score(c.imputed.chi_square, c.imputed.dof) + 2 * sigma * bool(c.bad) for c in rows]
        means = np.cumsum(np.minimum(scores[::-1], 3 * sigma)) / np.sqrt(1 + np.arange(len(rows)))
        return rows[-1 - int(means.argmax()) :]

    def reset(self) -> list[Checked]:
        """Start afresh, and give back what was held."""
        held, self.held, self.recent, self.bad_runs = self.held, [], [], {}
        self.sums, self.information, self.unscored, self.next_test = None, None, 0, 0
        return held

    @property
    def _repeated(self) -> bool:
        """Whether the latest snapshot is no transient: it follows one that was not clean, or repeats a bad value."""
        latest = self.recent[-TRANSIENT_SNAPSHOTS:]
        in_a_row = sum(not c.clean for c in latest) == TRANSIENT_SNAPSHOTS and not all(c.fits for c in latest)
        bad = Counter(column for checked in self.recent for column in checked.bad)
        return in_a_row or any(bad[column] >= TRANSIENT_SNAPSHOTS for column in latest[-1].bad)

    def _update_glr(self, predictor: Predictor) -> None:
        """A misfit adds nothing: it has the run rules, and may be a transient. Nor does one snapshot count alone."""
        rows = np.array([checked.imputed.fitted * checked.fits for checked in self.recent[: -self.unscored - 1 : -1]])
        sums, information = (part.cumsum(axis=0) for part in predictor.scores(rows))
        if self.sums is not None and self.information is not None and self.sums.shape[1] == sums.shape[1]:
            older = slice(GLR_SNAPSHOTS - len(rows))  # unless the model is new
            sums = np.concatenate([sums, self.sums[older] + sums[-1]])
            information = np.concatenate([information, self.information[older] + information[-1]])
        self.sums, self.information, self.unscored = sums, information, 0
        by_onset = (abs(sums) ** 2 / (information + 1e-300)).max(axis=1)
        by_onset *= predictor.noise.ess_fraction(np.arange(1, len(sums) + 1))
        by_onset[0] = 0
        self._glr_snapshots = 1 + int(by_onset.argmax())
        self._glr = by_onset[self._glr_snapshots - 1]

    def _lasts(self, count: int) -> bool:
        return count > RUN_SNAPSHOTS + TRANSIENT_SNAPSHOTS and self.held[-1].time_ns - self.first_ns >= MAX_SAG_NS

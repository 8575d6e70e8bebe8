"""Lines whose impedance drifts: too slowly for any one snapshot to show it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from msgspec import structs

from monitor.core.arrays import Real
from monitor.core.model import Line
from monitor.core.thresholds import (
    ADAPTATION_SNAPSHOTS,
    DECISIVE_SIGMA,
    OVERWHELMING_SIGMA,
    POOR_FIT_RATIO,
    RUN_SNAPSHOTS,
)
from monitor.detection import findings
from monitor.detection.incidents import IncidentLog
from monitor.topology.estimate import Names, NetworkEstimate
from monitor.topology.validation import MATERIAL_IMPEDANCE_FRACTION

MATERIAL_FRACTION_IF_UNCERTAIN = 0.25
"""The drift that is reported in a model with uncertain lines, where one may move only to make up for a wrong one."""
MIN_DRIFT_FRACTION = 0.005
"""The drift from which older rows are of another grid, and a line is not at rest: a tenth of what is reported."""
PAGE_HINKLEY_DELTA_SIGMA = 0.5
PAGE_HINKLEY_LIMIT_SIGMA = 12
"""On innovations of unit variance, that test fires by chance once in about 100,000 steps."""


@dataclass(frozen=True)
class DriftTrack:
    baseline: Line
    """As it was before it drifted."""
    last_moved: Line
    moved_at: int
    """As it was at this count of snapshots, since when it has not drifted."""
    onset_ns: int
    incident: str | None = None
    reported: Line | None = None


@dataclass
class DriftDetector:
    """Page and Hinkley's test on each line's standardised innovations, and the lines that it has picked out."""

    runs: dict[Names, list[float]] = field(default_factory=dict)
    """Each line's innovations since its test began, from which the test can be made again."""
    tracks: dict[Names, DriftTrack] = field(default_factory=dict)
    baselines: dict[Names, Line] = field(default_factory=dict)
    """Of lines that drifted too little to be reported; more of it adds up."""
    _tests: dict[Names, Any] = field(default_factory=dict)

    def update(self, estimate: NetworkEstimate, innovations: Real, count: int, now_ns: int) -> None:
        """Take each line's standardised innovation from one step of the recursive least squares."""
        from river.drift import PageHinkley  # takes a second to import

        clipped = np.nan_to_num(innovations).clip(-DECISIVE_SIGMA, DECISIVE_SIGMA).tolist()
        for line in np.flatnonzero(innovations).tolist():
            names = estimate.names_of(line)
            (run := self.runs.setdefault(names, [])).append(clipped[line])
            unseen = run[-1:]
            if names not in self._tests:
                self._tests[names] = PageHinkley(RUN_SNAPSHOTS, PAGE_HINKLEY_DELTA_SIGMA, PAGE_HINKLEY_LIMIT_SIGMA)
                unseen = run
            test = self._tests[names]
            for innovation in unseen:
                test.update(innovation)
            if test.drift_detected:
                self.follow(estimate, line, count, now_ns)
            if test.drift_detected or len(run) >= ADAPTATION_SNAPSHOTS:
                del self.runs[names], self._tests[names]

    def follow(self, estimate: NetworkEstimate, line: int, count: int, now_ns: int) -> None:
        names = estimate.names_of(line)
        if names not in self.tracks and (now := estimate.line(names)):
            self.tracks[names] = DriftTrack(self.baselines.pop(names, _baseline(estimate, now)), now, count, now_ns)

    def lines(self, estimate: NetworkEstimate) -> list[int]:
        """Those that are followed."""
        return [line for line in map(estimate.place, self.tracks) if line is not None]

    def forget(self) -> None:
        """Drop the baselines of what has not been reported: they were learned in a topology that was wrong."""
        self.baselines.clear()
        self.tracks = {names: track for names, track in self.tracks.items() if track.incident}

    def review(self, estimate: NetworkEstimate, count: int, log: IncidentLog) -> bool:
        """Report what matters and resolve what is at rest. True if a line has drifted since the last review."""
        drifted = False
        for names, track in list(self.tracks.items()):
            now = estimate.line(names) or track.last_moved
            if not track.baseline.certain and not track.incident:  # an estimate that is put right has not drifted
                track = replace(track, baseline=_baseline(estimate, now))
            if moved(track.last_moved, now, MIN_DRIFT_FRACTION):
                track, drifted = replace(track, last_moved=now, moved_at=count), True
            finding = findings.impedance(track.baseline, now, "has crept")
            least = MATERIAL_IMPEDANCE_FRACTION if estimate.certain.all() else MATERIAL_FRACTION_IF_UNCERTAIN
            if now.certain and moved(track.reported or track.baseline, now, least):
                incident = track.incident or log.begin("alarm", track.onset_ns, finding)
                log.advance(incident, "explained", finding)
                track = replace(track, incident=incident, reported=now)
            self.tracks[names] = track
            if count - track.moved_at >= ADAPTATION_SNAPSHOTS:
                del self.tracks[names]
                if track.incident:
                    log.advance(track.incident, "settled", finding.saying("It has come to rest."))
                else:
                    self.baselines[names] = track.baseline
        return drifted


def _baseline(estimate: NetworkEstimate, line: Line) -> Line:
    return structs.replace(line, certain=line.certain and estimate.ratio < POOR_FIT_RATIO)


def moved(old: Line, new: Line, fraction: float, deviations: float = OVERWHELMING_SIGMA) -> bool:
    """Whether the impedance differs by this fraction, and by this many of its error bars."""
    before, after = (complex(line.r_ohm or 0, line.x_ohm or 0) for line in (old, new))
    std = np.linalg.norm([line.r_std_ohm or line.x_std_ohm or np.inf for line in (old, new)])
    return bool(abs(after - before) > max(fraction * abs(before), deviations and deviations * std))

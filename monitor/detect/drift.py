"""Lines whose impedance creeps: too slowly for any snapshot to be a surprise."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from monitor.detect import findings
from monitor.detect.incident import Incident, Logbook
from monitor.grid.arrays import Real
from monitor.grid.model import Line
from monitor.reconstruct.learned import Learned, Names

MATTERS, MATTERS_AMID_GUESSES = 0.05, 0.25
"""The share of its impedance by which a line must have crept to be told."""
FELT = 0.005
"""The share by which it must creep for older rows to be of another grid, or to count as still creeping."""
SURE = 6
"""Deviations by which either must stand out."""
BIASED = 1.5
"""The lack of fit from which a line's ohms may be off by many error bars, and so are nothing to have crept from."""
AT_REST = 500
"""Snapshots without creeping after which a line has settled."""
DRIFT, THRESHOLD, CLIP = 0.5, 12, 4
"""Page and Hinkley's test on scores of unit variance: by chance it fires once in about 100,000 steps."""
LEVELS, LONGEST_RUN = 30, 500
"""A test is saved as its scores, each a byte in these parts of a deviation, and so starts afresh after this many."""


@dataclass
class Creep:
    old: Line
    """As it was before, or when last told."""
    mark: Line
    since: int
    """As it was at this snapshot, since when it has not crept."""
    onset_ns: int
    incident: Incident | None = None
    told: Line | None = None


@dataclass
class Drift:
    runs: dict[Names, bytes] = field(default_factory=dict)
    """Each line's scores since its test began, from which the test can be made again."""
    creeping: dict[Names, Creep] = field(default_factory=dict)
    resting: dict[Names, Line] = field(default_factory=dict)
    """Lines that crept too little to be told, as they were before; more of it adds up."""

    @cached_property
    def _detectors(self) -> dict[Names, Any]:
        return {}

    def observe(self, learned: Learned, scores: Real, count: int, now_ns: int) -> None:
        """Take each line's standardised innovation from one step of the recursive least squares."""
        from river.drift import PageHinkley  # takes a second to import

        levels = np.rint((np.nan_to_num(scores).clip(-CLIP, CLIP) + CLIP) * LEVELS).astype(np.uint8)
        for line in np.flatnonzero(scores).tolist():
            names = learned.names_of(line)
            self.runs[names] = run = self.runs.get(names, b"") + levels[line].tobytes()
            unseen = run[-1:]
            if names not in self._detectors:
                self._detectors[names], unseen = PageHinkley(min_instances=5, delta=DRIFT, threshold=THRESHOLD), run
            detector = self._detectors[names]
            for level in unseen:
                detector.update(level / LEVELS - CLIP)
            if detector.drift_detected:
                self.follow(learned, line, count, now_ns)
            if detector.drift_detected or len(run) >= LONGEST_RUN:
                del self.runs[names], self._detectors[names]

    def follow(self, learned: Learned, line: int, count: int, now_ns: int) -> None:
        names = learned.names_of(line)
        if names not in self.creeping and (now := learned.line(names)):
            self.creeping[names] = Creep(self.resting.pop(names, _baseline(learned, now)), now, count, now_ns)

    def forget(self) -> None:
        """Drop what lines were before, where nothing has been told: it was learned in a topology that was wrong."""
        self.resting.clear()
        self.creeping = {names: creep for names, creep in self.creeping.items() if creep.incident}

    def review(self, learned: Learned, count: int, logbook: Logbook) -> bool:
        """Tell what matters and settle what rests. True if a line has crept since the last review."""
        crept = False
        for names, creep in list(self.creeping.items()):
            now = learned.line(names) or creep.mark
            if not creep.old.certain and not creep.incident:  # what was a guess has not crept by being put right
                creep.old = _baseline(learned, now)
            if moved(creep.mark, now, FELT):
                creep.mark, creep.since, crept = now, count, True
            finding = findings.impedance(creep.old, now, "has crept")
            # In a model with guesses, a line may creep only to make up for a wrong one.
            if (
                moved(creep.told or creep.old, now, MATTERS if learned.certain.all() else MATTERS_AMID_GUESSES)
                and now.certain
            ):
                creep.incident = creep.incident or logbook.begin("alarm", creep.onset_ns, finding)
                logbook.advance(creep.incident, "explained", finding)
                creep.told = now
            if count - creep.since >= AT_REST:
                del self.creeping[names]
                if creep.incident:
                    logbook.advance(creep.incident, "settled", finding.saying("It has come to rest."))
                else:
                    self.resting[names] = creep.old
        return crept


def _baseline(learned: Learned, line: Line) -> Line:
    return structs.replace(line, certain=line.certain and learned.ratio < BIASED)


def moved(old: Line, new: Line, share: float) -> bool:
    """Whether the impedance differs by this share, and surely."""
    before, after = (complex(line.r_ohm or 0, line.x_ohm or 0) for line in (old, new))
    spread = np.linalg.norm([line.r_std_ohm or line.x_std_ohm or np.inf for line in (old, new)])
    return bool(abs(after - before) > max(share * abs(before), SURE * spread))

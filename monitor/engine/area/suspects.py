"""Which of an area's transformers are tested for a move, and on which steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index
from monitor.detection.area.screening import MISFITS, RUN_STEPS
from monitor.engine.area.incidents import AreaIncidents, Change
from monitor.engine.area.plan import Learned

WINDOWS = (12, 14, 16, 18, 20, 24, 28, 34, 40, 48, 60, 76, 96, 120, 150, 192, 240, 288)
"""The steps that are tested are the latest so many, so that suspects share their windows."""
RECENT_WINDOWS = (20, 60)
"""Those for a transformer that has changed and is not refitted yet, whose misfit says nothing of when it began."""
REFERENCE_STEPS = 96
MARGIN_STEPS = 2 * RUN_STEPS
"""By which a change may be earlier or later than it seems."""
TESTS_PER_WINDOW = 6
MAX_TESTED_TRANSFORMERS = 200
"""At once, those that misfit most. More do so only when the supply itself is not as it was."""


class Suspect(NamedTuple):
    meters: Index
    window: int
    reference: tuple[int, int]
    """The latest steps that are tested; and from and up to how many steps ago those are that they are compared with."""
    change: Change | None

    @property
    def every(self) -> int:
        """Rows between two tests."""
        return max(self.window // TESTS_PER_WINDOW, 1 if self.change else RUN_STEPS)


def suspects(learned: Learned, incidents: AreaIncidents) -> Iterator[Suspect]:
    """A run of misfit has two windows, since the longer may hold the voltage's jump, which spoils a correlation."""
    screen, division, period_s = learned.screen, learned.division, learned.time_base.period_s
    runs, longest = screen.suspects(), len(screen.steps) - 2 * WINDOWS[0]
    worst = np.flatnonzero((runs > 0) & (division.transformer >= 0))
    worst = division.transformer[worst[np.argsort(-screen.sums[MISFITS, worst].max(axis=0), kind="stable")]]
    told = incidents.stale.union(*(change.transformers for change in incidents.open))
    named = [k for k, name in enumerate(division.names) if name in told] if told else []
    for k in [*dict.fromkeys([*named, *worst.tolist()])][:MAX_TESTED_TRANSFORMERS]:
        meters, name = division.members[k], division.names[k]
        change, run = incidents.at(name), int(runs[meters].max(initial=0))
        if name in incidents.unsettled:
            continue
        if name in incidents.stale:
            since, run = int((learned.end_s - incidents.changed_s[name]) / period_s) - RUN_STEPS, 0
            for window in (one for one in RECENT_WINDOWS if since >= one + MARGIN_STEPS + WINDOWS[0]):
                yield Suspect(meters, window, (min(since, window + REFERENCE_STEPS), window + MARGIN_STEPS), None)
        run = int((learned.end_s - change.onset_s) / period_s) if change else run
        if fitting := [window for window in WINDOWS if window < min(run, longest)]:
            last = min(max(run * bool(change), fitting[-1] * 5 // 4) + MARGIN_STEPS, longest)
            yield from (Suspect(meters, window, (last + REFERENCE_STEPS, last), change) for window in fitting[:-4:-2])

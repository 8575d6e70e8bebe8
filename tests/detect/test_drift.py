"""An estimate that gets better is no line that creeps."""

from types import SimpleNamespace

import numpy as np
import pytest

from monitor.detect.drift import Drift
from monitor.detect.incident import Logbook
from monitor.grid.model import Line


def learned(r_ohm, certain=True, ratio=1):
    line = Line("a", "b", r_ohm, 0.1, 0.001, 0.001, certain)
    return SimpleNamespace(
        names_of=lambda _: frozenset("ab"), line=lambda _: line, certain=np.array([certain]), ratio=ratio
    )


@pytest.mark.parametrize(
    ("before", "told"),
    [(learned(0.1), True), (learned(0.1, certain=False), False), (learned(0.1, ratio=2.5), False)],
    ids=["known", "a guess", "from a model that does not fit"],
)
def test_a_line_creeps_only_from_ohms_that_were_known(before, told):
    drift, logbook = Drift(), Logbook("north")
    drift.follow(before, 0, count=0, now_ns=0)
    drift.review(learned(0.2), 1, logbook)
    assert bool(logbook.take()) == told
    drift.review(learned(0.3), 2, logbook)
    assert logbook.take()[-1].impedances[0].old_r_ohm == (0.1 if told else 0.2)

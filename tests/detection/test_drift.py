"""An estimate that gets better is no line that drifts."""

from types import SimpleNamespace

import numpy as np
import pytest

from monitor.core.model import Line
from monitor.detection.drift import DriftDetector, moved
from monitor.detection.incidents import IncidentLog


def estimate(r_ohm, certain=True, ratio=1):
    line = Line("a", "b", r_ohm, 0.1, 0.001, 0.001, certain)
    return SimpleNamespace(
        names_of=lambda _: frozenset("ab"), line=lambda _: line, certain=np.array([certain]), ratio=ratio
    )


@pytest.mark.parametrize(
    ("before", "told"),
    [(estimate(0.1), True), (estimate(0.1, certain=False), False), (estimate(0.1, ratio=2.5), False)],
    ids=["known", "a guess", "from a model that does not fit"],
)
def test_a_line_drifts_only_from_ohms_that_were_known(before, told):
    drift, log = DriftDetector(), IncidentLog("north")
    drift.follow(before, 0, count=0, now_ns=0)
    drift.review(estimate(0.2), 1, log)
    assert bool(log.take()) == told
    drift.review(estimate(0.3), 2, log)
    assert log.take()[-1].impedances[0].old_r_ohm == (0.1 if told else 0.2)


@pytest.mark.parametrize(("mean", "followed"), [(0, False), (2, True)])
def test_innovations_that_keep_one_sign_start_a_track(mean, followed):
    drift = DriftDetector()
    innovations = np.random.default_rng(0).standard_normal(400) + mean * (np.arange(400) > 300)
    for count, innovation in enumerate(innovations):
        drift.update(estimate(0.1), np.array([innovation]), count, 0)
    assert [300 < track.moved_at < 320 for track in drift.tracks.values()] == [True] * followed


def test_a_line_with_no_error_bar_has_moved_only_if_none_is_asked_for():
    old, new = Line("a", "b", 1.0, 1.0), Line("a", "b", 2.0, 1.0)
    assert (moved(old, new, 0.1, 0), moved(old, new, 0.1)) == (True, False)

"""The shortlist of switchings, and the ranking of all hypotheses."""

import numpy as np
import pytest

from monitor.detection.hypotheses.evaluation import rank_hypotheses
from monitor.detection.hypotheses.switchings import Residuals, shortlist, switched
from simulators import GainStep, ImpedanceChange, Switching
from tests.support.estimators import FEEDER, ends_of, true_ends, usual

LINE = list(FEEDER.lines)[2]
SWITCHINGS = [*FEEDER.transfers()[:3], Switching(closed=[next(iter(FEEDER.ties))])]


def ranking_of(**changes):
    _, pseudo, threshold = usual().detectors()
    samples = list(map(pseudo.sample, usual().later(6, **changes)))
    return rank_hypotheses(usual().outcome.estimate, samples, pseudo, threshold, pairs=False)


@pytest.mark.parametrize("switching", SWITCHINGS, ids=str)
def test_a_switching_heads_the_shortlist_and_then_the_ranking(switching):
    rows, lines = usual().later(6, script={0: switching}), true_ends(FEEDER.switched(switching))
    first = shortlist(Residuals(usual().network, rows, np.zeros(rows.shape, bool)))[0]
    assert ends_of(switched(usual().network, [first]).graph) == lines
    ranking = ranking_of(script={0: switching})
    assert (ranking.best.estimate.topology, ranking.fits, ranking.rivals) == (lines, True, [])


def test_with_no_change_the_null_hypothesis_wins():
    ranking = ranking_of()
    assert (ranking.changed, ranking.fits) == (False, True)


def test_an_impedance_and_a_device_are_told_apart():
    line, device = (ranking_of(episodes=[one]).best for one in (ImpedanceChange(LINE, r=1.5), GainStep("3")))
    assert (line.estimate.names_of(line.line), line.device) == (frozenset(LINE), None)
    assert (device.line, device.device) == (None, 3)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.estimate.covariance import Moments
from monitor.estimate.regression import regress
from monitor.estimate.survey import survey
from monitor.grid.graph import Graph
from monitor.grid.options import Options
from monitor.reconstruct.appraisal import appraise_rearrangements
from monitor.reconstruct.fit import fit_lines
from monitor.reconstruct.judge import Judge
from monitor.reconstruct.moves import Slots
from monitor.reconstruct.search import Price, search
from simulators import Pmus, Scenario, ends, radial


def evidence_of(feeder, noise):
    snapshots = list(Scenario(feeder, snapshots=400, period_s=900, devices=Pmus(noise=noise)))
    layout = survey(snapshots, Options(root="0"))
    moments = Moments.of(layout.levelled(np.array([layout.row(snapshot.values) for snapshot in snapshots])))
    return Judge.of(regress(layout, moments), layout.unlevelled(moments.rows()), moments.count).evidence()


def true_graph(feeder):
    return Graph(len(feeder.buses), 0, np.array(list(feeder.lines), int))


def test_a_move_is_appraised_at_what_a_new_fit_gives():
    fit = fit_lines(evidence_of(radial(10), 1e-4), true_graph(radial(10)))
    slots = Slots(fit.graph)
    appraisal, compared = appraise_rearrangements(fit, slots), 0
    for k, move in enumerate(appraisal.moves):
        if (appraisal.ohms[0, k].real + appraisal.ohms[0, k].imag) > 0:
            after = fit_lines(fit.evidence, *slots.after([move], fit.ohms, appraisal.ohms[:, [k]]))
            assert after.misfit - fit.misfit == pytest.approx(appraisal.change[k], rel=1e-3, abs=1e-2)
            compared += 1
    assert compared > 10


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 999))
def test_the_search_walks_back_from_a_scrambled_tree(seed):
    feeder, rng = radial(12, seed=seed), np.random.default_rng(seed)
    right = fit = fit_lines(evidence_of(feeder, 1e-5), true_graph(feeder))
    for _ in range(3):
        slots = Slots(fit.graph)
        fit = fit_lines(fit.evidence, *slots.after([rng.choice(list(slots.slides()))], fit.ohms, fit.ohms[:, :1]))
    found = search(fit, Price.of(right), loops=False)
    assert {ends(str(a), str(b)) for a, b in found.graph.ends} == set(feeder.lines)

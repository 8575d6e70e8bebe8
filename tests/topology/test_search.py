import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.options import Options
from monitor.estimation.moments import Moments
from monitor.estimation.parameters.wls import fit_lines
from monitor.estimation.regression import regress
from monitor.measurement.inference import infer_measurement_model
from monitor.network.graph import Graph
from monitor.topology.search.local import TopologyPrior, search
from monitor.topology.search.moves import Slots
from monitor.topology.search.scores import score_rearrangements
from monitor.topology.weighted_data import WeightedData
from simulators import Pmus, Scenario, ends, radial


def evidence_of(feeder, noise):
    snapshots = list(Scenario(feeder, snapshots=400, period_s=900, devices=Pmus(noise=noise)))
    metering = infer_measurement_model(snapshots, Options(root="0"))
    moments = Moments.of(metering.centred(np.array([metering.row(snapshot.values) for snapshot in snapshots])))
    return WeightedData.of(regress(metering, moments), metering.uncentred(moments.rows()), moments.count).problem


def true_graph(feeder):
    return Graph(len(feeder.buses), 0, np.array(list(feeder.lines), int))


def test_a_move_is_appraised_at_what_a_new_fit_gives():
    fit = fit_lines(evidence_of(radial(10), 1e-4), true_graph(radial(10)))
    slots = Slots(fit.graph)
    scores, compared = score_rearrangements(fit, slots), 0
    for k, move in enumerate(scores.moves):
        if (scores.ohms[0, k].real + scores.ohms[0, k].imag) > 0:
            after = fit_lines(fit.problem, *slots.after([move], fit.ohms, scores.ohms[:, [k]]))
            assert after.chi_square - fit.chi_square == pytest.approx(scores.change[k], rel=1e-3, abs=1e-2)
            compared += 1
    assert compared > 10


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 999))
def test_the_search_walks_back_from_a_scrambled_tree(seed):
    feeder, rng = radial(12, seed=seed), np.random.default_rng(seed)
    right = fit = fit_lines(evidence_of(feeder, 1e-5), true_graph(feeder))
    for _ in range(3):
        slots = Slots(fit.graph)
        fit = fit_lines(fit.problem, *slots.after([rng.choice(list(slots.slides()))], fit.ohms, fit.ohms[:, :1]))
    found = search(fit, TopologyPrior.of(right), loops=False)
    assert {ends(str(a), str(b)) for a, b in found.graph.ends} == set(feeder.lines)

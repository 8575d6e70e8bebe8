import numpy as np
import pytest

from monitor.estimation.parameters.wls import fit_lines, negativity_penalty
from monitor.network.graph import Graph
from simulators import meshed, radial
from tests.support.estimators import FEEDER, stages, usual


@pytest.mark.parametrize("feeder", [FEEDER, meshed(radial(8))], ids=["tree", "mesh"])
def test_the_true_topology_explains_the_data_with_the_true_ohms(feeder):
    grid, ohms = stages(feeder), np.array(list(feeder.lines.values()))
    fit = fit_lines(grid.data.problem, grid.true_graph, 1.3 * ohms[None])
    deviations = abs(fit.ohms[0] - ohms) / np.sqrt(fit.line_covariance[:, 0, 0].real)
    assert fit.explains
    assert 0.5 < fit.ratio < 1.5
    assert 0.5 < deviations.max() < 4.5
    assert not fit.passivity_violation.any()


def test_a_wrong_topology_does_not():
    star = Graph(8, 0, np.c_[np.zeros(7, int), 1:8])
    assert not fit_lines(usual().data.problem, star).explains


def test_only_a_negative_impedance_is_penalised():
    assert negativity_penalty(np.array([2.0, -2.0]), np.array([4.0, 4.0])).tolist() == [0, 1]

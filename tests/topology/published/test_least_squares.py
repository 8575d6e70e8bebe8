from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from monitor.core.options import KnownLine
from monitor.network.kron import laplacian
from monitor.topology.published.least_squares import (
    constrained_least_squares,
    least_squares,
    non_negative_least_squares,
)
from tests.support.phasors import FEEDER, error, measured, tuned

SIZE = 7


def vectorised(voltages, currents, shunts, fixed, lowest):
    """The paper's problems 5 and 7 as it writes them, with a column for each unknown."""

    def line(pair):
        return laplacian(SIZE, np.array([pair]), np.ones(1))

    given = sum(siemens * line(pair) for pair, siemens in fixed.items()) + np.zeros((SIZE, SIZE))
    lines = [unit * line(pair) for pair in combinations(range(SIZE), 2) if pair not in fixed for unit in (1, -1j)]
    grounds = [unit * np.diag(bus) for bus in np.eye(SIZE) for unit in (1, 1j)] * shunts
    design = np.array([(voltages @ part).ravel().astype(complex).view(float) for part in lines + grounds]).T
    bounds = [lowest] * len(lines) + [-np.inf] * len(grounds), np.inf
    solution = lsq_linear(design, (currents - voltages @ given).ravel().view(float), bounds, method="bvls").x
    return given + np.tensordot(solution, lines + grounds, 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shunts", [False, True])
@pytest.mark.parametrize("fixed", [{}, {(0, 1): 0, (1, 4): 2 - 1j}])
@pytest.mark.parametrize(("solve", "lowest"), [(constrained_least_squares, -np.inf), (non_negative_least_squares, 0)])
def test_it_solves_the_vectorised_problem(solve, lowest, fixed, shunts, seed):
    voltages, currents = np.random.default_rng(seed).standard_normal((2, 20, SIZE, 2)) @ [1, 1j]
    expected = vectorised(voltages, currents, shunts, fixed, lowest)
    np.testing.assert_allclose(solve(voltages, currents, shunts=shunts, fixed=fixed), expected, atol=1e-6)


@pytest.mark.parametrize("non_negative", [False, True])
def test_the_charging_of_cables_is_found(non_negative):
    cabled = replace(FEEDER, charging_s=dict.fromkeys(FEEDER.lines, 1e-4))
    answer = least_squares(tuned(measured(cabled), shunts=True, non_negative=non_negative))
    assert answer.diagnostics["shunt_b_siemens"] == pytest.approx(1e-4 * len(FEEDER.lines), rel=0.01)
    assert error(answer, cabled) < 0.01


def test_known_open_pairs_improve_the_other_lines():
    measurements = measured(FEEDER, noise=1e-5)
    absent = tuple(KnownLine(*pair, state="open") for pair in combinations(FEEDER.buses, 2) if pair not in FEEDER.lines)
    blind = least_squares(measurements)
    assert error(least_squares(replace(measurements, known=absent)), FEEDER) < error(blind, FEEDER)
    assert "shrinks" in blind.doubts[0]

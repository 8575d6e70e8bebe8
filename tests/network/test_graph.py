import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.algebra import Cholesky
from monitor.network.graph import Graph
from monitor.network.kron import laplacian


def random_mesh(seed, size, loops):
    rng = np.random.default_rng(seed)
    ends = [(rng.integers(node), node) for node in range(1, size)]
    ends += [rng.choice(size, 2, replace=False) for _ in range(loops)]
    ohms = rng.uniform(0.1, 1, len(ends)) + 1j * rng.uniform(0.1, 1, len(ends))
    return Graph(size, 0, rng.permuted(np.array(ends), axis=1)), ohms


def impedance(graph, ohms):
    shares = graph.distribution_factors(ohms)
    return (shares * ohms) @ shares.T


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 999), st.integers(2, 12), st.integers(0, 4))
def test_shares_give_the_inverse_of_the_grounded_admittance_matrix(seed, size, loops):
    graph, ohms = random_mesh(seed, size, loops)
    expected = np.linalg.inv(laplacian(size, graph.ends, 1 / ohms)[1:, 1:])
    np.testing.assert_allclose(impedance(graph, ohms)[1:, 1:], expected, atol=1e-10)
    assert len(graph.loops) == loops


def test_a_step_of_one_line_in_a_loop_moves_the_impedance_matrix_exactly_as_the_linear_fit_says():
    graph, ohms = random_mesh(1, 8, 3)
    step = 0.2 * (np.arange(len(ohms)) == len(ohms) - 1)
    column = graph.distribution_factors(ohms)[:, -1]
    moved = impedance(graph, graph.stepped(ohms, step)) - impedance(graph, ohms)
    np.testing.assert_allclose(moved, 0.2 * np.outer(column, column), atol=1e-12)


def test_a_singular_matrix_is_still_factored():
    np.testing.assert_allclose(np.ones((2, 2)) @ Cholesky(np.ones((2, 2))).solve(np.ones(2)), 1)

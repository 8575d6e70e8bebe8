import numpy as np

from monitor.network.graph import Graph
from monitor.network.kron import Equivalent, looped_junctions, triangles

STAR = np.array([[0, 3], [1, 3], [2, 3]])


def test_only_a_junction_on_a_loop_is_ambiguous():
    assert not looped_junctions(Graph(3, 0, STAR)).any()
    looped = Graph(3, 0, np.r_[STAR, [[0, 1]]])
    assert looped_junctions(looped).tolist() == [False, False, False, True]
    assert triangles(looped).tolist() == [True, True, False, True]


def test_a_star_in_a_loop_becomes_its_triangle_with_the_errors_carried_along():
    graph, ohms, covariance = Graph(3, 0, np.r_[STAR, [[0, 1]]]), np.array([1.0, 1, 1, 3]), np.diag([0, 0, 1e-4, 0])
    found = Equivalent.of(graph, ohms, covariance)
    moved = Equivalent.of(graph, ohms + 1e-6 * np.eye(4)[2], covariance)
    assert found.graph.ends.tolist() == [[0, 1], [0, 2], [1, 2]]
    np.testing.assert_allclose(found.ohms, [1.5, 3, 3])
    np.testing.assert_allclose(found.variance, ((moved.ohms - found.ohms) / 1e-6) ** 2 * 1e-4, rtol=1e-4)

from dataclasses import replace

import numpy as np

from monitor.estimation.parameters.jacobian import FactoredJacobian
from monitor.estimation.rls import InformationState
from tests.support.estimators import usual


def dense(jacobian):
    return np.array([jacobian.effect(unit).ravel() for unit in np.eye(jacobian.left.shape[2])]).T


def test_its_products_are_those_of_the_matrix_that_it_stands_for():
    rng = np.random.default_rng(0)
    left, right, residual = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((2, 5, 6), (2, 4, 3), (5, 4)))
    jacobian = FactoredJacobian(left, right)
    matrix = dense(jacobian)
    np.testing.assert_allclose(jacobian.gram(jacobian), matrix.conj().T @ matrix)
    np.testing.assert_allclose(jacobian.gradient(residual), matrix.conj().T @ residual.ravel())
    np.testing.assert_allclose(jacobian.own_blocks(2)[1], jacobian.gram(jacobian)[1::3, 1::3])


def test_a_network_s_jacobian_is_the_derivative_of_its_residuals():
    network, rows = usual().network, usual().rows[:3]
    step = 1e-7 * np.random.default_rng(0).standard_normal(len(network.prior_std))
    step[network.metering.width] *= 1e-3  # the charging is in siemens
    moved = replace(network, state=InformationState(network.state.mean + step, network.state.information))
    change = rows @ network.covariance.whiten(moved.constraints - network.constraints).T
    np.testing.assert_allclose(network.jacobian(rows).effect(step), change, atol=1e-3 * abs(change).max())

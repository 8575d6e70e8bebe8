import numpy as np

from monitor.estimation.rls import InformationState

PRIOR = 1e-6 * np.eye(3)


def updated(state, x, y, forgetting_factor=1.0):
    for rows, targets in zip(np.split(x, 10), np.split(y, 10), strict=True):
        state = state.forget(forgetting_factor, PRIOR).updated(rows.T @ rows, rows.T @ (targets - rows @ state.mean))
    return state


def test_without_forgetting_it_is_least_squares():
    x, y = np.split(np.random.default_rng(0).standard_normal((100, 4)), [3], axis=1)
    np.testing.assert_allclose(
        updated(InformationState(np.zeros((3, 1)), PRIOR), x, y).mean, np.linalg.lstsq(x, y)[0], atol=1e-7
    )


def test_with_forgetting_it_follows_a_change():
    x = np.random.default_rng(0).standard_normal((100, 3))
    before = updated(InformationState(np.zeros(3), PRIOR), x, x @ [1, 2, 3], forgetting_factor=0.5)
    np.testing.assert_allclose(updated(before, x, x @ [1, 2, 9], forgetting_factor=0.5).mean, [1, 2, 9], atol=0.02)


def test_it_does_not_wind_up_while_the_inputs_stand_still():
    state, still = InformationState(np.array([1.0, 2, 3]), np.eye(3)), np.tile([1.0, 0, 0], (10, 1))
    for _ in range(200):
        state = updated(state, still, np.ones(10), forgetting_factor=0.5)
    assert np.linalg.eigvalsh(state.information).min() >= 1e-6
    np.testing.assert_allclose(state.mean, [1, 2, 3])

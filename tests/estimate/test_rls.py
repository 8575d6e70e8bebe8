import numpy as np

from monitor.estimate.rls import Belief

PRIOR = 1e-6 * np.eye(3)


def taught(belief, x, y, keep=1.0):
    for rows, targets in zip(np.split(x, 10), np.split(y, 10), strict=True):
        belief = belief.faded(keep, PRIOR).updated(rows.T @ rows, rows.T @ (targets - rows @ belief.mean))
    return belief


def test_without_forgetting_it_is_least_squares():
    x, y = np.split(np.random.default_rng(0).standard_normal((100, 4)), [3], axis=1)
    np.testing.assert_allclose(taught(Belief(np.zeros((3, 1)), PRIOR), x, y).mean, np.linalg.lstsq(x, y)[0], atol=1e-7)


def test_with_forgetting_it_follows_a_change():
    x = np.random.default_rng(0).standard_normal((100, 3))
    before = taught(Belief(np.zeros(3), PRIOR), x, x @ [1, 2, 3], keep=0.5)
    np.testing.assert_allclose(taught(before, x, x @ [1, 2, 9], keep=0.5).mean, [1, 2, 9], atol=0.02)


def test_it_does_not_wind_up_while_the_inputs_stand_still():
    belief, still = Belief(np.array([1.0, 2, 3]), np.eye(3)), np.tile([1.0, 0, 0], (10, 1))
    for _ in range(200):
        belief = taught(belief, still, np.ones(10), keep=0.5)
    assert np.linalg.eigvalsh(belief.information).min() >= 1e-6
    np.testing.assert_allclose(belief.mean, [1, 2, 3])

import numpy as np
import pytest

from monitor.estimation.noise import Noise, estimate_noise, estimate_rho
from tests.support.estimators import usual


def series(rho, count=100_000):
    values = np.random.default_rng(0).standard_normal((count, 1))
    for k in range(1, count):
        values[k] = rho * values[k - 1] + np.sqrt(1 - rho**2) * values[k]
    return values


def test_a_noisy_voltage_is_told_from_the_others():
    rows = usual().rows.copy()
    rows[:, 2] += np.random.default_rng(0).standard_normal((len(rows), 2)) @ [1, 1j]
    noise = estimate_noise(usual().metering, usual().network.constraints, rows, len(rows), len(rows))
    assert noise.variance[2] == pytest.approx(1, rel=0.15)
    assert np.delete(noise.variance[:8], 2).max() < 0.05


@pytest.mark.parametrize("rho", [0, 0.8])
def test_rho_and_the_effective_sample_size_are_those_of_an_ar1_series(rho):
    values = series(rho)
    steps = np.diff(values, axis=0)
    assert estimate_rho(np.eye(1), values, steps.T @ steps) == pytest.approx(rho, abs=0.02)
    means = values.reshape(-1, 200).mean(axis=1)
    assert 200 * Noise(np.ones(1), rho).ess_fraction(200) == pytest.approx(1 / means.var(), rel=0.2)


def test_whitened_constraints_give_residuals_of_unit_covariance():
    noise, constraints = Noise(np.array([1.0, 4, 9])), np.array([[1.0, -1, 0], [0, 1, -1]])
    whitened = noise.whiten(constraints)
    np.testing.assert_allclose(whitened * noise.variance @ whitened.T, np.eye(2), atol=1e-9)

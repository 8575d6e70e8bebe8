import numpy as np
import pytest

from monitor.detection.meters.likelihood import Gaps, fitted, left_of

ROWS, SIZE = 200, 12


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_size_is_fitted_through_gross_outliers(rng):
    effects = rng.normal(size=(1, ROWS, SIZE))
    residuals = 0.7 * effects[0] + rng.normal(size=(ROWS, SIZE))
    residuals[:10] += 100 * effects[0, :10]

    (size,), (std,), left = fitted(residuals, effects)

    assert size == pytest.approx(0.7, abs=2 * std)
    assert std < 0.05
    assert left[10:].std() == pytest.approx(1, abs=0.05)


def test_the_deviations_allow_for_steps_that_share_a_row(rng):
    def error():
        effects, noise = (np.diff(rng.normal(size=(61, SIZE)), axis=0) / 2**0.5 for _ in range(2))
        size, std, _ = fitted(noise, effects[None])
        return size[0] / std[0]

    assert 0.75 < np.std([error() for _ in range(300)]) < 1.05


def test_noise_along_a_signature_is_measured_and_discounted(rng):
    signature, quiet = rng.normal(size=(SIZE, 1)), rng.normal(size=(ROWS, SIZE))
    noisy = quiet + 10 * rng.normal(size=(ROWS, 1)) * signature.T / np.linalg.norm(signature)

    allowed, elsewhere = left_of(noisy, signature), left_of(noisy, rng.normal(size=(SIZE, 1)))

    assert allowed.noise == pytest.approx(101, rel=0.3)
    assert allowed.chi_square.mean() == pytest.approx(SIZE, rel=0.1)
    assert left_of(quiet).cost < allowed.cost < elsewhere.cost


def test_a_lost_reading_is_discounted_in_its_row_alone(rng):
    signatures, variance = rng.normal(size=(SIZE, 5)), np.zeros((3, 5))
    variance[1, 2] = 1e8
    residuals = np.tile(50 * signatures[:, 2], (3, 1))

    whitened = Gaps.of(signatures, variance)(residuals)

    np.testing.assert_allclose(whitened[[0, 2]], residuals[[0, 2]])
    assert np.linalg.norm(whitened[1]) == pytest.approx(50 / 1e4, rel=1e-3)


def test_several_gaps_whiten_a_row_by_its_own_covariance(rng):
    signatures, variance = rng.normal(size=(SIZE, 5)), np.array([[0, 3, 0, 0.5, 8]])
    row = rng.normal(size=SIZE)

    whitened = Gaps.of(signatures, variance)(row[None])[0]

    covariance = np.eye(SIZE) + signatures * variance @ signatures.T
    assert whitened @ whitened == pytest.approx(row @ np.linalg.solve(covariance, row))

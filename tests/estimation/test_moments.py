import numpy as np
import pytest

from monitor.estimation.moments import BATCH_ROWS, WINDOW_BLOCKS, Moments, RollingCovariance


def complex_rows(count, width=5):
    return np.random.default_rng(0).standard_normal((count, width, 2)) @ [1, 1j]


@pytest.mark.parametrize("count", [1, BATCH_ROWS, 3 * BATCH_ROWS + 7])
def test_rolling_moments_equal_those_of_all_rows_at_once(count):
    rows, rolling = complex_rows(count), RollingCovariance()
    for row in rows:
        rolling.add(row)
    moments, steps = rolling.moments(), np.diff(rows, axis=0)
    assert moments.count == count
    np.testing.assert_allclose(moments.gram, rows.conj().T @ rows, atol=1e-10)
    np.testing.assert_allclose(moments.step_gram, steps.conj().T @ steps, atol=1e-10)


def test_the_window_forgets_whole_blocks_and_stays_bounded():
    rolling = RollingCovariance(window=4 * WINDOW_BLOCKS * BATCH_ROWS)
    for value in np.r_[np.full(100, 1e12), np.ones(5000)]:
        rolling.add(np.array([value]))
    moments = rolling.moments()
    assert rolling.window <= moments.count <= 1.25 * rolling.window
    assert moments.gram[0, 0] == moments.count  # exactly: the large values left no rounding behind


def test_stand_in_rows_give_the_same_regression():
    rows = complex_rows(200)
    few = Moments.of(rows).rows()
    assert len(few) == 5
    np.testing.assert_allclose(*(np.linalg.lstsq(x[:, 1:], x[:, 0])[0] for x in (few, rows)))


def test_stand_in_rows_with_rho_are_those_of_the_whitened_series():
    rows = complex_rows(5000)
    few, whitened = Moments.of(rows).rows(0.8), (rows[1:] - 0.8 * rows[:-1]) / 0.6
    np.testing.assert_allclose(few.conj().T @ few / 5000, whitened.conj().T @ whitened / 5000, atol=5e-3)

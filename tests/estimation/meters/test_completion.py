"""The regression with no topology: its gaps, its spikes and its octaves."""

import numpy as np
import pytest
from scipy import signal

from monitor.estimation.meters.regression import Completed, LinearModel
from monitor.estimation.meters.spectrum import Spectrum

SLOPES = 0.1 * np.minimum.outer(np.arange(1, 6), np.arange(1, 6))
NOISE_V = 0.02


def rows_of(count=600, memory=0.0):
    """Five meters in a row behind a supply whose voltage varies, with noise of this autocorrelation."""
    rng = np.random.default_rng(0)
    amps, noise = rng.normal(5, 2, (count, 5)), rng.normal(0, NOISE_V, (count, 5))
    volts = rng.normal(230, 1, (count, 1)) - amps @ SLOPES.T + signal.lfilter([1], [1, -memory], noise, axis=0)
    return np.c_[volts, amps]


def error_of(model):
    """The supply's noise hides a constant in each column."""
    errors = model.slopes - SLOPES
    return abs(errors - errors.mean(axis=0)).max()


def test_lost_voltages_are_imputed_from_the_neighbours():
    rows = rows_of()
    missing = (np.random.default_rng(1).random(rows.shape) < 0.1) & (np.arange(10) < 5)
    completed = Completed.of(np.where(missing, 230, rows), missing.astype(float), 5)
    assert np.median(abs(completed.rows + completed.means - rows)[missing]) < 3 * NOISE_V
    assert completed.gaps == pytest.approx(missing[:, :5].mean(axis=0))
    assert error_of(completed.model) < 0.005


def test_a_spike_is_replaced():
    rows = rows_of()
    spoiled = rows.copy()
    spoiled[100, 2] += 15
    completed = Completed.of(spoiled, 0 * rows, 5)
    assert (completed.rows + completed.means)[100, 2] == pytest.approx(rows[100, 2], abs=0.5)
    assert np.flatnonzero(completed.gaps).tolist() == [2]


def test_rows_without_any_current_leave_the_slopes_as_they_are():
    rows, missing = rows_of(), np.zeros((600, 10))
    rows[::4, 5:], missing[::4, 5:] = 5, 1
    assert error_of(Completed.of(rows, missing, 5).model) < 0.002


def test_the_octaves_hold_all_of_the_moments():
    completed = Completed.of(rows_of(), np.zeros((600, 10)), 5)
    spectrum = Spectrum.of(completed)
    assert spectrum.moments.sum(axis=0) == pytest.approx(completed.rows.T @ completed.rows)
    assert [spectrum.count(halvings) for halvings in range(3)] == [599, 299, 149]


def test_weighted_octaves_give_better_slopes_in_slow_noise():
    completed = Completed.of(rows_of(memory=0.99), np.zeros((600, 10)), 5)
    weighted = LinearModel.of_moments(Spectrum.of(completed).weighted(0), 599, 5)
    assert error_of(weighted) < error_of(completed.model) / 2

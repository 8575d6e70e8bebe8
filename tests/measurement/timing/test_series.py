"""Means over intervals, against exact integrals."""

import numpy as np
import pytest

from monitor.measurement.timing.series import Series

PERIOD_S = 900.0


def read(integral, ends_s, lost=()):
    """One channel's exact means over the periods that end at these times."""
    values = (integral(ends_s) - integral(ends_s - PERIOD_S)) / PERIOD_S
    values[list(lost)] = np.nan
    return Series.of(ends_s[:, None], values[:, None, None])


def means_of(series, edges_s):
    means, missing = series.interval_means(series.time_s, np.full(series.channels, PERIOD_S), edges_s)
    return means[:, 0, 0], missing[:, 0]


def wave(time_s):
    """The integral of a cosine with a period of three hours, and an amplitude of 1."""
    return 10_800 / (2 * np.pi) * np.sin(2 * np.pi * time_s / 10_800)


@pytest.mark.parametrize("readings", [1, 2, 4])
def test_whole_readings_give_the_exact_mean(readings):
    edges_s = PERIOD_S * np.arange(0, 41, readings)
    means, missing = means_of(read(wave, PERIOD_S * np.arange(1, 41)), edges_s)
    assert means == pytest.approx(np.diff(wave(edges_s)) / np.diff(edges_s), abs=1e-9)
    assert not missing.any()


@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.8])
def test_a_ramp_is_exact_wherever_the_stamps_fall(fraction):
    edges_s = PERIOD_S * np.arange(3, 18)
    means, _ = means_of(read(np.square, PERIOD_S * (np.arange(20) + fraction)), edges_s)
    assert means == pytest.approx(edges_s[1:] + edges_s[:-1])


def test_a_slow_wave_is_not_damped_by_stamps_between_the_edges():
    edges_s = PERIOD_S * np.arange(3, 38)
    means, _ = means_of(read(wave, PERIOD_S * (np.arange(40) + 0.5)), edges_s)
    # Straight lines would lose 1 − cos(π / 12) of it, which is 0.034.
    assert means == pytest.approx(np.diff(wave(edges_s)) / PERIOD_S, abs=0.003)


def test_a_short_gap_is_bridged_and_a_long_one_has_the_mean():
    series = read(np.square, PERIOD_S * np.arange(1, 21), lost=[3, *range(10, 16)])
    means, missing = means_of(series, PERIOD_S * np.arange(21))
    assert np.flatnonzero(missing).tolist() == [3, *range(10, 16)]
    assert means[3] == pytest.approx(7 * PERIOD_S)
    assert means[10:16] == pytest.approx(series.values.mean())


def test_channels_do_not_mix_and_a_silent_one_is_all_missing():
    values = np.random.default_rng(0).normal(size=(12, 3, 2)) + np.array([0, 0, 1e4])[:, None]
    values[:, 1] = np.nan
    series = Series.of(np.tile(PERIOD_S * np.arange(1, 13)[:, None], 3), values)
    means, missing = series.interval_means(series.time_s, np.full(3, PERIOD_S), PERIOD_S * np.arange(13))
    assert means[:, ::2] == pytest.approx(values[:, ::2])
    assert missing.tolist() == [[0, 1, 0]] * 12
    assert series.periods_s() == pytest.approx([PERIOD_S, np.nan, PERIOD_S], nan_ok=True)

import numpy as np
import pytest

from monitor.core.clock import YEAR_S
from monitor.detection.threshold import ChiSquareThreshold


@pytest.mark.parametrize("per_year", [100, 1000])
def test_pure_noise_exceeds_it_as_often_as_the_setting_says(per_year):
    threshold, count = ChiSquareThreshold(scatter=0).at_rate(per_year, 60), 1_000_000
    exceeding = (np.random.default_rng(0).chisquare(64, count) > threshold.limit(64)).sum()
    assert exceeding == pytest.approx(per_year * count * 60 / YEAR_S, rel=0.25)


def test_it_learns_the_level_of_the_noise_and_one_huge_error_hardly_moves_it():
    threshold = ChiSquareThreshold().at_rate(0.01, 60)
    for chi_square in 2 * np.random.default_rng(0).chisquare(64, 2000):
        threshold.update(chi_square, 64)
    before = threshold.limit(64)
    threshold.update(1e12, 64)
    assert np.exp(threshold.level) == pytest.approx(2, rel=0.05)
    assert before < threshold.limit(64) < 1.1 * before

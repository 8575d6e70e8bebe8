from dataclasses import replace

import numpy as np
import pytest

from monitor.estimation.imputation import PseudoMeasurements, ResidualTest, Sample
from tests.support.estimators import usual

SUM_IS_ZERO = ResidualTest(np.array([[1.0, 1, 1]]))


def test_a_gap_gets_its_conditional_mean_and_variance_and_uses_up_a_degree_of_freedom():
    imputed = SUM_IS_ZERO.impute(Sample(np.array([2.0, 3, 0]), np.array([0, 0, 99.0]), np.array([False, False, True])))
    assert imputed.row == pytest.approx([2, 3, -5 * 0.99])
    assert imputed.imputation.covariance.item() == pytest.approx(0.99)
    assert (imputed.chi_square, imputed.dof) == pytest.approx((25 / 100, 0.01))


def test_the_largest_normalized_residual_is_the_bad_reading_and_is_what_excluding_it_gains():
    test, pseudo, row = usual().network.residual_test, usual().detectors()[1], usual().later(1)[0]
    row[3] *= 1.001
    sample = pseudo.sample(row)
    squares, gain = test.normalized_residuals(sample), test.impute(sample).chi_square
    gain -= test.impute(pseudo.excluding(sample, 3)).chi_square
    assert (squares.argmax(), squares.max()) == (3, pytest.approx(gain, rel=1e-3))


def test_the_prior_of_a_lost_current_is_its_last_value_and_widens_while_it_stays_lost():
    metering, rows = usual().metering, usual().rows
    pseudo, lost, variances = PseudoMeasurements.of(metering, rows), rows[1].copy(), []
    pseudo = replace(pseudo, step=pseudo.step / 1000)  # as between close frames
    pseudo.update(rows[0], np.zeros(metering.width, bool))
    lost[12] = np.nan
    for _ in range(200):
        sample = pseudo.sample(lost)
        pseudo.update(sample.row, sample.gaps)
        variances.append(sample.variance[12])
    assert (sample.row[12], np.flatnonzero(sample.gaps).tolist()) == (rows[0, 12], [12])
    assert variances[0] < variances[-1] == variances[-2]

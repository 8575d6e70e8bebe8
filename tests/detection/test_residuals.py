import numpy as np
import pytest

from simulators import ImpedanceChange
from tests.support.estimators import usual


def test_quiet_rows_fit_with_the_chi_square_of_their_degrees_of_freedom():
    checked = usual().checked(usual().later(200))
    assert all(one.clean for one in checked)
    assert np.mean([one.imputed.chi_square / one.imputed.dof for one in checked]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("columns", "factor"), [([3], 1.02), ([2, 6], 1.02), ([12], -1)])
def test_bad_readings_are_found_and_the_rest_fit(columns, factor):
    rows = usual().later(1)
    rows[0, columns] *= factor
    (checked,) = usual().checked(rows)
    assert (checked.fits, sorted(checked.bad)) == (True, columns)
    np.testing.assert_array_equal(checked.sample.row, rows[0])


def test_too_many_bad_readings_are_a_change():
    rows = usual().later(1)
    rows[0, [1, 3, 5, 7]] *= [1.02, 0.97, 1.04, 0.99]
    assert not usual().checked(rows)[0].fits


@pytest.mark.parametrize("factor", [1, 1.03])
def test_the_innovations_are_of_unit_size_unless_a_line_has_moved(factor):
    predictor, pseudo, _ = usual().detectors()
    for row in usual().later(64, episodes=[ImpedanceChange(("2", "3"), r=factor)]):
        predictor.add(predictor.impute(pseudo.sample(row)))
    (innovations,) = predictor.take_innovations()
    assert 0.3 < abs(innovations).max() < 4 if factor == 1 else abs(innovations[2]) > 10

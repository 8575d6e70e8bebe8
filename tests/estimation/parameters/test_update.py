import numpy as np
import pytest

from monitor.estimation.parameters.update import marginal_likelihood, rls_step
from simulators import ImpedanceChange
from tests.support.estimators import FEEDER, usual

LINE = next(iter(FEEDER.lines))


def samples(count, **changes):
    return list(map(usual().detectors()[1].sample, usual().later(count, **changes)))


def test_as_many_rows_again_halve_the_variance():
    network = usual().network
    after = rls_step(network, network.state, [network.impute(sample) for sample in samples(400)], block=1)
    assert np.median(after.variance / network.variance) == pytest.approx(0.5, abs=0.12)


def test_forgetting_spares_an_open_line():
    network = usual().network.with_line(1, 7, np.array([1 + 1j]), 0.01)
    ratios = network.forget(0.5).variance[0] / network.variance[0]
    assert (np.median(ratios[:-1]), ratios[-1]) == pytest.approx((2, 1), rel=0.02)


@pytest.mark.parametrize(("factor", "free_wins"), [(1, False), (1.05, True)])
def test_a_free_parameter_pays_occam_s_factor_and_wins_only_where_it_is_needed(factor, free_wins):
    network, line = usual().network, usual().network.line_between(*map(int, LINE))
    rows = samples(5, episodes=[ImpedanceChange(LINE, r=factor)])
    fixed, free = (
        marginal_likelihood(x, rows) for x in (network, network.with_process_noise(network.places_of(line), 1))
    )
    assert free.chi_square < fixed.chi_square
    assert (free.neg2_log_likelihood < fixed.neg2_log_likelihood) == free_wins
    assert free.network.ohms[0, line].real == pytest.approx(factor * FEEDER.lines[LINE].real, rel=0.01)

import numpy as np
import pytest

from monitor.topology.published.interface import NoAnswerError
from monitor.topology.published.wiener import nearest_laplacian, well_conditioned_filter, wiener
from simulators import Pmus, Scenario, ieee33
from tests.support.phasors import FEEDER, error, measured, tuned
from tests.support.truth import learn, lines_of


def test_the_filter_is_not_shrunk_by_noise_on_the_voltages():
    rng = np.random.default_rng(0)
    admittance, voltages = rng.standard_normal((3, 3)), rng.standard_normal((20_000, 3))
    noisy = [x + 0.5 * rng.standard_normal(x.shape) for x in (voltages, voltages @ admittance.T)]
    np.testing.assert_allclose(well_conditioned_filter(*noisy, rank=3), admittance, atol=0.03)


def test_no_laplacian_is_nearer_than_the_post_filtered_one():
    rng = np.random.default_rng(0)
    estimate, other = rng.standard_normal((2, 6, 6, 2)) @ [1, 1j]
    nearest = nearest_laplacian(estimate)
    np.testing.assert_allclose([nearest - nearest.T, nearest @ np.ones((6, 6))], 0, atol=1e-12)
    assert abs(np.vdot(estimate - nearest, nearest_laplacian(other))) < 1e-12


def test_the_method_finds_every_line_of_ieee33_and_states_no_error_bars():
    model = learn(Scenario(ieee33(), snapshots=3000, period_s=900, devices=Pmus(noise=2e-6)), method="wiener")
    found = lines_of(model)
    errors = [abs(complex(found[key].r_ohm, found[key].x_ohm) / z - 1) for key, z in ieee33().lines.items()]
    assert model.method == "wiener"
    assert np.median(errors) < 0.021  # the error that the paper reports
    assert all(line.r_std_ohm is None for line in model.lines)


def test_the_spectrum_gives_every_direction_and_the_filter_beats_the_plain_one():
    measurements = measured(FEEDER, noise=1e-5)
    filtered, plain = wiener(measurements), wiener(tuned(measurements, filter="plain"))
    assert filtered.diagnostics["rank"] == len(FEEDER.buses) - 1
    assert error(filtered, FEEDER) < error(plain, FEEDER) / 3
    assert not filtered.doubts
    assert "shrinks" in plain.doubts[0]


def test_a_short_rank_is_obeyed_and_doubted():
    answer = wiener(tuned(measured(FEEDER), rank=5))
    assert answer.diagnostics["rank"] == 5
    assert "keeps 5 of the grid's 11 directions" in answer.doubts[0]


@pytest.mark.parametrize("rank", [-1, 0, 13])
def test_an_impossible_rank_is_refused(rank):
    with pytest.raises(NoAnswerError, match="from 1 to the number of buses, 12"):
        wiener(tuned(measured(FEEDER), rank=rank))

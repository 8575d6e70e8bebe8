import numpy as np

from monitor.estimation.meters.slopes import voltage_driven
from tests.support.learning import data_of, places, recorded, with_values


def patterns_of(scenario, history):
    data = data_of(scenario, history)
    return data.metering, voltage_driven(data.metering, data.spectrum.weighted(0), data.aligned.completed.means)


def test_lived_in_homes_have_no_current_that_only_follows_their_voltage():
    assert patterns_of(*recorded())[1].shape[1] == 0


def test_of_an_empty_home_only_the_fridge_is_a_regressor():
    scenario, history = recorded()
    running = np.random.default_rng(0).random((len(history), 1, 1))
    empty = with_values(history, np.s_[:, places(history, "h3"), 1:], [80, -20] + running * [100, 70])

    metering, patterns = patterns_of(scenario, empty)

    (mixture,) = patterns[metering.columns_of("h3")[1:]].T
    assert abs(np.linalg.norm(mixture) - 1) < 1e-9
    assert min(abs(mixture @ [100, 70]), abs(mixture @ [100, -70])) < 3

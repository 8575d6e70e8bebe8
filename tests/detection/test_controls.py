import pytest

from monitor.core.options import Options
from monitor.detection.controls import Controls
from simulators import Capacitor, FrequencyExcursion, RegulatorTap
from tests.support.estimators import usual

OPTIONS = Options(capacitors=("5",), regulators=("2",))


def step_of(*episodes):
    network, sample = usual().network, usual().detectors()[1].sample(usual().later(1, episodes=episodes)[0])
    controls = Controls.of(usual().metering, OPTIONS).stepped(network, sample)
    return controls and [network.impute(one).chi_square for one in (sample, controls.corrected(network, sample))]


@pytest.mark.parametrize("episode", [Capacitor("5", 100e3), RegulatorTap("2", 1.00625), FrequencyExcursion(-1)])
def test_a_step_is_estimated_and_corrected_for(episode):
    before, after = step_of(episode)
    assert before > 100 > after


def test_noise_is_no_step_and_neither_is_what_no_regulator_can_do():
    assert step_of() is None
    assert step_of(RegulatorTap("2", 1.4)) is None

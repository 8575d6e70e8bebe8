from dataclasses import replace

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.reading import VA
from simulators import (
    Capacitor,
    FrequencyExcursion,
    Frozen,
    Gap,
    Households,
    ImpedanceChange,
    LoadStep,
    Pmus,
    RegulatorTap,
    Scenario,
    SupplyStep,
    ieee33,
)

CALM = Scenario(ieee33(), snapshots=30, devices=Pmus(noise=0))


def truth(*episodes, scenario=CALM):
    volts, amps = zip(*replace(scenario, episodes=episodes).phasors(), strict=True)
    return np.vstack(volts), np.vstack(amps)


def last_line_ohms(volts, amps):
    return (volts[:, 16] - volts[:, 17]) / amps[:, 17]


def test_an_impedance_steps_and_steps_back():
    ohms = last_line_ohms(*truth(ImpedanceChange(("17", "16"), r=2, start=10, stop=20)))
    assert ohms == pytest.approx([0.732 + 0.574j] * 10 + [1.464 + 0.574j] * 10 + [0.732 + 0.574j] * 10)


def test_an_impedance_drifts_evenly():
    ohms = last_line_ohms(*truth(ImpedanceChange(("16", "17"), x=2, start=5, ramp=20)))
    assert ohms.imag == pytest.approx(0.574 * np.interp(range(30), [4, 24], [1, 2]))


def test_a_long_ramp_has_few_stairs_and_changes_only_at_them():
    drift = ImpedanceChange(("16", "17"), r=2, start=7, stop=3000, ramp=1001)
    strengths = np.array([drift.strength(number) for number in range(5000)])
    assert set(np.flatnonzero(np.diff(strengths)) + 1) == drift.turns()
    assert abs(np.diff(strengths)).max() < 0.01
    assert strengths[[6, 1007, 2999, 4000]].tolist() == [0, 1, 1, 0]


def test_a_load_step_is_metered():
    before, after = (volts * amps.conj() for volts, amps in (truth(), truth(LoadStep("9", 1e5 + 2e4j, start=10))))
    expected = np.zeros_like(before)
    expected[10:, 9] = 1e5 + 2e4j
    assert np.allclose((after - before)[:, 1:], expected[:, 1:], atol=1e-3)


def test_a_sag_and_a_tap_change_multiply():
    volts, _ = truth(SupplyStep(1.0125, start=10), SupplyStep(0.8, start=20, stop=25))
    assert volts[:, 0] / truth()[0][:, 0] == pytest.approx([1] * 10 + [1.0125] * 10 + [0.81] * 5 + [1.0125] * 5)


def test_a_capacitor_draws_past_the_meters():
    volts, amps = truth(Capacitor("17", 1e5, start=10))
    unmetered = -amps.sum(axis=1)
    assert unmetered[:10] == pytest.approx(0, abs=1e-9)
    assert unmetered[10:] == pytest.approx(1e5j * volts[10:, 17] / CALM.feeder.nominal_v**2)


@pytest.mark.parametrize("ratio", [0.95, 1.05])
def test_a_regulator_sits_at_the_end_of_its_line(ratio):
    volts, amps = truth(RegulatorTap("16", ratio))
    assert last_line_ohms(volts, amps) == pytest.approx(0.732 + 0.574j)
    assert (volts[:, 15] - volts[:, 16] / ratio) / (ratio * amps[:, 16:18].sum(axis=1)) == pytest.approx(1.289 + 1.721j)


def test_the_frequency_scales_reactances_and_turns_angles():
    excursion = FrequencyExcursion(-1, start=10, stop=20)
    assert last_line_ohms(*truth(excursion))[10:20] == pytest.approx(0.732 + 0.98 * 0.574j)
    angles = [snapshot.values[0, VA] for snapshot in replace(CALM, period_s=0.02, episodes=[excursion])]
    assert np.diff(angles) == pytest.approx([0] * 9 + [-2 * np.pi * 0.02] * 10 + [0] * 10)


def test_the_grid_goes_on_during_a_gap():
    whole, holed = list(CALM), list(replace(CALM, episodes=[Gap(start=10, stop=20)]))
    for expected, found in zip(whole[:10] + whole[20:], holed, strict=True):
        assert found.time_ns == expected.time_ns
        assert np.allclose(found.values, expected.values, equal_nan=True)


def test_slow_loads_move_less_from_frame_to_frame():
    usual, slow = (
        abs(np.diff(truth(scenario=replace(CALM, period_s=0.02, loads=Households(quickest_s=quickest_s)))[1], axis=0))
        for quickest_s in (0, 60)
    )
    assert 0 < slow.mean() < usual.mean() / 3


def test_impossible_episodes_are_refused_together():
    episodes = [
        Gap(start=30),
        Gap(start=5, stop=5),
        LoadStep("x", 1),
        Frozen("2"),
        ImpedanceChange(("1", "9")),
        SupplyStep(1, ramp=0),
    ]
    with pytest.raises(InputError) as refusal:
        replace(CALM, episodes=episodes, devices=Pmus(at=["0", "1"]))
    assert refusal.value.problems == (
        "snapshot 30: the change lies outside the recording",
        "snapshot 5: Gap: it must stop after it starts, not at 5",
        "snapshot 0: LoadStep: there is no bus x",
        "snapshot 0: Frozen: bus 2 has no device",
        "snapshot 0: ImpedanceChange: there is no line 1-9",
        "snapshot 0: SupplyStep: a ramp takes at least 1 snapshot, not 0",
    )

"""A line whose impedance steps or creeps, under field errors."""

import pytest

from simulators import ImpedanceChange, Pmus, Scenario, radial
from tests.scenarios.alerts.stories import FEEDER, ONSET, incidents, named, replay, story
from tests.support import truth
from tests.support.truth import keys, lines_of


@pytest.mark.parametrize(
    ("line", "r", "x"), [(("4", "5"), 1.3, 1), (("26", "27"), 2, 1), (("2", "3"), 0.7, 0.7), (("12", "13"), 0.7, 0.7)]
)
def test_a_step_is_told_with_the_old_and_the_new_ohms(line, r, x):
    scenario = story(ImpedanceChange(line, r=r, x=x, start=ONSET))
    (incident,) = incidents(replay(scenario)[0])
    located = named(scenario, incident, ONSET, "impedance_change")
    (change,) = located.impedances
    assert keys(located.changed) == keys([change.line]) == (line,)
    assert (located.opened, located.closed) == ((), ())
    assert complex(change.old_r_ohm, change.old_x_ohm) == pytest.approx(FEEDER.lines[line], rel=0.03)
    assert complex(change.r_ohm, change.x_ohm) == pytest.approx(scenario.feeder_at(ONSET).lines[line], rel=0.03)


def test_a_slow_drift_is_one_incident_that_follows_the_line_until_it_rests():
    line = ("7", "8")
    scenario = story(ImpedanceChange(line, r=1.2, start=ONSET, ramp=800), length=1600)
    events, model = replay(scenario)
    (incident,) = incidents(events)
    assert {(event.kind, keys(event.changed)) for event in incident} == {("impedance_change", (line,))}
    assert scenario.number(incident[0].time) < ONSET + 800
    assert incident[-1].state == "resolved"
    (change,) = incident[-1].impedances
    assert change.old_r_ohm == pytest.approx(FEEDER.lines[line].real, rel=0.03)
    assert change.r_ohm == pytest.approx(1.2 * FEEDER.lines[line].real, rel=0.03)
    assert lines_of(model)[line].r_ohm == pytest.approx(change.r_ohm, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_fast_drift_under_little_noise_is_no_switching(seed):
    drift = ImpedanceChange(("0", "1"), r=1.12, start=100, ramp=300)
    scenario = Scenario(radial(6), snapshots=450, period_s=900, devices=Pmus(noise=1e-5), episodes=[drift], seed=seed)
    events, _ = truth.replay(scenario)
    assert {(event.kind, keys(event.changed)) for event in events} == {("impedance_change", (("0", "1"),))}

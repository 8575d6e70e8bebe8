"""Devices that fail or fall silent, under field errors."""

import pytest

from monitor.core.options import Options
from monitor.core.reading import VM
from monitor.engine.tracker import GridTracker
from simulators import ClockOffset, Frozen, GainStep, ReversedCurrent, Silence, UnitStep
from tests.scenarios.alerts.stories import FEEDER, ONSET, TRANSFER, incidents, named, replay, story, switching
from tests.support.truth import edited, lines_of

CAUSES = {
    ReversedCurrent: "reversed_current",
    ClockOffset: "clock_offset",
    Frozen: "frozen",
    GainStep: "gain_step",
    UnitStep: "unit_step",
}


@pytest.mark.parametrize("bus", ["0", "12", "24"], ids=["root", "on the main", "leaf"])
@pytest.mark.parametrize("fault", CAUSES)
def test_a_fault_is_blamed_on_its_device_with_its_cause_until_it_recovers(fault, bus):
    scenario = story(fault(bus, start=ONSET, stop=ONSET + 35), length=55)
    events, model = replay(scenario)
    (incident,) = incidents(events)
    located = named(scenario, incident, ONSET, "sensor_fault")
    assert (located.buses, located.cause) == ((bus,), CAUSES[fault])
    assert scenario.number(incident[-1].time) >= ONSET + 35
    assert lines_of(model).keys() == FEEDER.lines.keys()


def test_a_switching_is_named_while_a_device_is_set_aside():
    scenario = story(ReversedCurrent("12", start=ONSET), script={ONSET + 30: TRANSFER}, length=70)
    fault, change = incidents(replay(scenario)[0])
    assert (fault[-1].state, fault[-1].buses) == ("located", ("12",))
    assert switching(named(scenario, change, ONSET + 30)) == TRANSFER


@pytest.mark.parametrize("bus", ["12", "24"], ids=["on the main", "leaf"])
def test_zero_volts_at_a_device_that_still_draws_is_its_fault_and_no_outage(bus):
    def blown_fuse(number, values):
        values[FEEDER.places[bus], VM] *= number < ONSET

    (incident,) = incidents(replay(edited(story(), blown_fuse))[0])
    assert (incident[-1].kind, incident[-1].state, incident[-1].buses) == ("sensor_fault", "located", (bus,))


@pytest.mark.parametrize("bus", ["0", "12", "24"], ids=["root", "on the main", "leaf"])
def test_a_silent_device_is_stale_until_it_reports_again(bus):
    scenario = story(Silence(bus, start=ONSET, stop=ONSET + 30))
    events, _ = replay(scenario)
    assert [(x.kind, x.state, x.buses) for x in events] == [("data_stale", s, (bus,)) for s in ("detected", "resolved")]
    assert [scenario.number(x.time) - ONSET for x in events] == pytest.approx([11, 30], abs=1)


def test_a_silent_grid_is_told_once_and_only_if_it_has_had_readings():
    tracker, snapshots = GridTracker.new("north", Options()), iter(story())
    assert tracker.silence() == []
    tracker.feed(next(snapshots))
    (told,) = tracker.silence()
    assert tracker.silence() == []
    (over,) = tracker.feed(next(snapshots))
    assert (told.kind, told.state, over.state, over.id) == ("data_stale", "detected", "resolved", told.id)

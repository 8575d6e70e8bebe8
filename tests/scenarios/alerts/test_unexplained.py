"""The sensitivity, and what nothing explains."""

from dataclasses import replace

from monitor.core.options import Options
from monitor.core.reading import VM
from monitor.engine.tracker import GridTracker
from simulators import ImpedanceChange, Pmus, Switching, radial
from tests.scenarios.alerts.stories import ONSET, incidents, replay, story
from tests.support.truth import edited, lines_of


def test_a_higher_sensitivity_tells_a_faint_change_sooner():
    scenario = story(ImpedanceChange(("14", "15"), r=1.6, start=ONSET), devices=Pmus(noise=1e-4), length=40)
    keen, wary = (replay(scenario, false_alerts_per_year=rate)[0] for rate in (100, 1e-6))
    assert scenario.number(keen[0].time) >= ONSET
    assert not wary or keen[0].time < wary[0].time


def test_what_nothing_explains_stays_detected_and_leaves_the_model_until_a_reconstruction():
    """A feeder of ten buses is rebuilt: far more than two switchings."""
    before, after = radial(10), radial(10, seed=1)
    many = Switching(opened=before.lines.keys() - after.lines.keys(), closed=after.lines.keys() - before.lines.keys())
    feeder = replace(before, ties={line: after.lines[line] for line in many.closed})
    scenario = story(feeder=feeder, script={ONSET: many}, length=200)
    tracker, events = GridTracker.new("north", Options()), []
    assert len(many.opened) > 2
    for number, snapshot in enumerate(scenario):
        events += [event for event in tracker.feed(snapshot) if event.kind != "model_ready"]
        if number == ONSET + 20:
            assert [event.state for event in events] == ["detected"]
            assert lines_of(tracker.model).keys() == before.lines.keys()
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert Switching(events[1].opened, events[1].closed) == many
    assert lines_of(tracker.model).keys() == after.lines.keys()


def test_a_grid_that_no_topology_fits_is_quiet_and_still_tells_a_change():
    feeder = radial(10)

    def crosstalk(_, values):
        """Each voltage takes up some of another bus's, as no lines could make it."""
        values[1:, VM] += 0.5 * (values[:0:-1, VM] - values[0, VM])

    scenario = story(feeder=feeder, script={ONSET + 200: feeder.transfers()[0]}, length=230, devices=Pmus())
    events, model = replay(edited(scenario, crosstalk))
    (incident,) = incidents(events)
    assert model.status != "identified"
    assert ONSET + 200 <= scenario.number(incident[0].time) <= ONSET + 210
    assert not any(event.opened or event.closed for event in incident)

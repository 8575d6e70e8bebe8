"""Which changes are told, how soon, and by what name."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import VM
from monitor.engine.tracker import GridTracker
from simulators import Homes, Pmus, Scenario, SmartMeters, ieee33, low_voltage, radial
from tests.support.truth import edited, errors_in_deviations, keys, lines_of, replay

FEEDER = ieee33()
TRANSFER = FEEDER.transfers()[7]


@pytest.mark.parametrize("transfer", FEEDER.transfers()[::6], ids=str)
def test_a_transfer_and_the_switching_back_are_told_at_once_and_named(transfer):
    script = {300: transfer, 330: transfer.undone()}
    scenario = Scenario(FEEDER, snapshots=360, period_s=900, script=script)
    events, _ = replay(scenario)
    assert [event.state for event in events] == ["detected", "located", "resolved"] * 2
    for (onset, switching), (told, named, resolved) in zip(script.items(), (events[:3], events[3:]), strict=True):
        assert told.id == named.id == resolved.id
        assert (scenario.number(told.onset), scenario.number(told.time)) == (onset, onset + 1)
        assert scenario.number(named.time) < onset + 5
        assert (keys(named.opened), keys(named.closed)) == (switching.opened, switching.closed)
        assert (resolved.opened, resolved.closed) == (named.opened, named.closed)
    assert events[0].id != events[3].id


def test_the_model_after_a_change_keeps_what_was_learned_before():
    scenario = Scenario(FEEDER, snapshots=1010, period_s=900, script={1000: TRANSFER})
    events, model = replay(scenario)
    before = lines_of(replay(Scenario(FEEDER, snapshots=1000, period_s=900))[1])
    assert model.status == "identified"
    assert abs(errors_in_deviations(model, scenario.feeder_at(1000))).max() < 4
    assert all(line.r_std_ohm < 2 * before[key].r_std_ohm for key, line in lines_of(model).items() if key in before)
    cut_off = FEEDER.switched(type(TRANSFER)(opened=TRANSFER.opened)).parents()
    assert set(events[1].buses) == set(FEEDER.buses[1:]) - set(cut_off)


@pytest.mark.parametrize("period_s", [0.02, 900])
def test_a_quiet_grid_with_spikes_and_lost_readings_raises_no_alert(period_s):
    rng = np.random.default_rng(0)

    def rough(_, values):
        values[rng.random(15) < 1e-3, VM] *= 1.02
        values[rng.random(15) < 0.03] = np.nan

    scenario = Scenario(radial(15), snapshots=3000, period_s=period_s, devices=Pmus(correlation_s=2 * period_s))
    events, model = replay(edited(scenario, rough))
    assert events == []
    certain = {key for key, line in lines_of(model).items() if line.certain}
    assert len(certain) > 7
    assert certain <= radial(15).lines.keys()


def test_events_do_not_depend_on_when_or_where_jobs_run():
    scenario = Scenario(FEEDER, snapshots=900, period_s=0.1, script={800: TRANSFER})
    inline, eager = GridTracker.new("north", Options()), GridTracker.new("north", Options())
    expected, events, done = [event for snapshot in scenario for event in inline.feed(snapshot)], [], None
    for snapshot in scenario:
        if eager.job and eager.job is not done:
            done = eager.job
            eager.deliver(done, pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(done)).run())))
        assert not eager.waits_for(snapshot)
        events += eager.feed(snapshot)
    assert events == expected
    assert any(event.state == "located" for event in events)


def test_progress_counts_down_to_the_first_model_and_shows_open_incidents():
    tracker, seen = GridTracker.new("north", Options()), []
    for snapshot in Scenario(FEEDER, snapshots=303, period_s=900, script={300: TRANSFER}):
        tracker.feed(snapshot)
        seen.append(tracker.progress())
    assert (seen[50].status, seen[50].fit_ratio) == ("learning", None)
    assert seen[50].snapshots_to_next_model == seen[60].snapshots_to_next_model + 10
    assert (seen[299].status, seen[299].open_incidents) == ("identified", ())
    assert seen[299].fit_ratio == pytest.approx(1, abs=0.3)
    assert [event.state for event in seen[302].open_incidents] == ["located"]


@pytest.mark.parametrize(("peak_va", "told"), [(1e-9, 10), (5e3, 12)], ids=["a new house", "one that had no meter"])
def test_a_watched_grid_that_grows_past_the_limit_says_so_once(peak_va, told, monkeypatch):
    monkeypatch.setattr("monitor.measurement.inference.MAX_METERS", 5)
    devices, tracker = SmartMeters(joins={"h5": 200}), GridTracker.new("north", Options())
    feeder = replace(low_voltage(5), peak_va=low_voltage(5).peak_va | {"h5": peak_va})
    scenario = Scenario(feeder, snapshots=500, period_s=900, loads=Homes(), devices=devices)
    events = [event for snapshot in scenario for event in tracker.feed(snapshot) if "limit" in event.summary]
    assert [scenario.number(event.time) // 20 for event in events] == [told]
    assert tracker.model.status == "partial"
    assert "no longer refitted" in tracker.model.warnings[0]

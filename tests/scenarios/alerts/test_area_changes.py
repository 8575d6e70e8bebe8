"""What moves in an area is told and named, and what does not is not."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import P, Q
from monitor.engine.states import State
from monitor.engine.tracker import GridTracker
from tests.support.areas import BLIND, assert_is_a_tree, meters, recorded, scenario, stream
from tests.support.streets import between, frozen, joining, scaled, watched

DAY = 4.4
STREETS = {"meters": 70, "days": 5.5, "seed": 1, "style": "european"}


def hours_after(event, town, day=DAY):
    return (datetime.fromisoformat(event.time).timestamp() - town.time_ns(day) / 1e9) / 3600


def places(model, names):
    return {name: (meters(model)[name].phase, meters(model)[name].transformer) for name in names}


def true_places(truth, names):
    return {name: (truth.meters[name].phase, truth.meters[name].transformer) for name in names}


@pytest.mark.parametrize(
    ("name", "settings", "told_h"),
    [
        ("transformer-phase", {}, 6),
        ("meter-transformer", {}, 24),
        ("meter-phase", STREETS, 8),
        ("street-transformer", STREETS, 6),
    ],
)
def test_a_move_is_one_incident_that_names_its_meters_and_edits_the_model(name, settings, told_h):
    town = scenario(**settings, changes=((name, DAY),))
    moved = town.changes[0].meters
    tracker, (incident,) = watched(stream(**settings, changes=((name, DAY),)), recorded(town))
    assert 0 < hours_after(incident[0], town) <= told_h
    assert (incident[-1].kind, set(incident[-1].buses)) == ("topology_change", moved)
    assert incident[-1].evidence.log10_odds > 3
    assert places(tracker.model, moved) == true_places(town.truth, moved)
    assert_is_a_tree(tracker.model)


def test_after_a_move_only_its_two_transformers_are_refitted():
    changes = (("meter-transformer", 6.4),)
    town = scenario(days=11, changes=changes)
    tracker, plans = GridTracker.new("town", recorded(town)), []
    for snapshot in town.snapshots():
        tracker.feed(snapshot)
        if job := tracker.job:
            before, plan = tracker.model, job.split()
            tracker.deliver(job, plan.joined([part.run() for part in plan.jobs]))
            plans.append(set(plan.shared))
    concerned = set(town.changes[0].transformers)
    assert plans == [town.truth.transformers.keys()] * 2 + [concerned]
    owner = {bus.id: bus.transformer for bus in tracker.model.buses}
    kept = [
        {x for x in model.lines if owner.get(x.to_bus, "") not in {*concerned, ""}} for model in (before, tracker.model)
    ]
    assert {(x.from_bus, x.to_bus, x.r_ohm) for x in kept[0]} == {(x.from_bus, x.to_bus, x.r_ohm) for x in kept[1]}
    assert next(x for x in tracker.model.lines if x.to_bus in town.changes[0].meters).r_ohm > 0


def test_a_street_that_is_switched_back_is_a_second_incident():
    settings, changes = STREETS | {"days": 6.75}, (("street-transformer", DAY),)
    town = scenario(**settings, changes=changes)
    snapshots = between(stream(**settings, changes=changes), -1, DAY + 1) + between(stream(**settings), DAY + 1)
    tracker, (there, back) = watched(snapshots, recorded(town))
    moved = town.changes[0].meters
    assert (there[-1].state, set(there[-1].buses), set(back[-1].buses)) == ("resolved", moved, moved)
    assert places(tracker.model, moved) == true_places(town.truth_at(0), moved)


def test_a_frozen_meter_is_faulty_and_has_moved_nowhere():
    tracker, (incident,) = watched(frozen(stream(), {"m07"}, 3.5, 5), recorded(scenario()))
    assert [(x.kind, x.state, x.cause, x.buses) for x in incident[-2:]] == [
        ("sensor_fault", state, "frozen", ("m07",)) for state in ("located", "resolved")
    ]
    assert places(tracker.model, ["m07"]) == true_places(scenario().truth, ["m07"])


def test_an_outage_is_told_with_its_meters():
    off = scenario().truth.transformers["T03"].meters
    _, (lost, back) = watched(between(scaled(stream(), off, 4, 4.2, volts=0, power=0), -1, 5), BLIND)
    assert (set(lost[-1].buses), set(back[-1].buses)) == (off, off)
    assert "lost supply" in lost[-1].summary


@pytest.mark.parametrize("power", [0, -1])
def test_a_current_that_is_misread_is_no_move(power):
    _, incidents = watched(scaled(stream(), {"m07", "m30", "m55"}, 3.5, 7, power=power), BLIND)
    assert incidents == []


def test_a_house_that_stood_empty_while_the_ohms_were_learned_moves_nothing():
    snapshots = [replace(one, values=one.values.copy()) for one in stream()]
    for one in between(snapshots, -1, 4):
        one.values[::9, [P, Q]] = 30, 0
    assert watched(snapshots, BLIND)[1] == []


def test_a_meter_that_joins_is_placed_after_three_days():
    tracker, incidents = watched(joining(stream(), "m07", 3.5), recorded(scenario()))
    assert (incidents, places(tracker.model, ["m07"])) == ([], true_places(scenario().truth, ["m07"]))


def test_new_records_rename_the_transformers_without_learning_afresh():
    tracker, _ = watched(between(stream(), -1, 3.5), BLIND)
    assert tracker.retune(recorded(scenario()))
    watched(between(stream(), 3.5, 3.6), tracker=tracker)
    assert places(tracker.model, meters(tracker.model)) == true_places(scenario().truth, scenario().truth.meters)


def test_a_few_meters_whose_power_comes_late_are_no_area():
    first = [replace(one, channels=one.channels[:12], values=one.values[:12].copy()) for one in stream()[:30]]
    for one in first[:20]:
        one.values[:, [P, Q]] = np.nan
    tracker, _ = watched(first[:20], Options())
    assert tracker.state is State.MONITORING_AREA
    watched(first[20:], tracker=tracker)
    assert (tracker.state, len(tracker.backlog.snapshots)) == (State.LEARNING, 30)

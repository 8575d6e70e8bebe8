"""Every kind of switching gets its right name, under field errors."""

from dataclasses import replace

import pytest

from monitor.core.options import KnownLine, Options
from monitor.core.reading import IM, VM
from monitor.engine.tracker import GridTracker
from simulators import Silence, Switching, radial
from tests.scenarios.alerts.stories import (
    FEEDER,
    FIELD,
    ONSET,
    OTHER_TRANSFER,
    TRANSFER,
    incidents,
    named,
    replay,
    story,
    switching,
)
from tests.support.truth import edited, lines_of

CUT = Switching(opened=[("28", "29")])
CUT_OFF = {"29", "30", "31", "32"}


def test_a_transfer_is_named_with_its_evidence_and_the_way_back_at_once():
    scenario = story(script={ONSET: TRANSFER, ONSET + 35: TRANSFER.undone()})
    events, model = replay(scenario)
    there, back = incidents(events)
    first = named(scenario, there, ONSET)
    assert switching(first) == TRANSFER
    assert first.evidence.log10_odds > 3.4
    assert first.evidence.alternatives == ()
    assert switching(named(scenario, back, ONSET + 35)) == TRANSFER.undone()
    assert back[1].time == back[0].time
    assert lines_of(model).keys() == FEEDER.lines.keys()


@pytest.mark.parametrize("tie", [("7", "20"), ("17", "32")], ids="-".join)
def test_a_loop_is_closed_and_opened_again(tie):
    loop = Switching(closed=[tie])
    scenario = story(script={ONSET: loop, ONSET + 40: loop.undone()}, length=80)
    closing, opening = incidents(replay(scenario)[0])
    assert switching(named(scenario, closing, ONSET)) == loop
    assert switching(named(scenario, opening, ONSET + 40)) == loop.undone()
    assert "1 loop" in closing[1].summary
    assert "radial again" in opening[1].summary


@pytest.mark.parametrize("battery", [True, False], ids=["zero volts", "silence"])
@pytest.mark.parametrize("restoration", [CUT.undone(), Switching(closed=[("17", "32")])], ids=["same line", "tie"])
def test_an_outage_and_its_restoration_name_the_buses(battery, restoration):
    script = {ONSET: CUT, ONSET + 40: restoration}
    scenario = story(script=script, length=80, devices=replace(FIELD, battery=battery))
    events, model = replay(scenario)
    outage, back = incidents(events)
    lost, regained = named(scenario, outage, ONSET), named(scenario, back, ONSET + 40)
    assert (switching(lost), set(lost.buses)) == (CUT, CUT_OFF)
    assert (switching(regained), set(regained.buses)) == (restoration, CUT_OFF)
    assert "4 buses lost supply" in lost.summary
    assert "4 buses regained supply" in regained.summary
    assert lines_of(model).keys() == scenario.feeder_at(ONSET + 40).lines.keys()


@pytest.mark.parametrize("apart", [0, 1, 2, 3])
def test_two_switchings_together_are_both_named(apart):
    both = Switching(TRANSFER.opened + OTHER_TRANSFER.opened, TRANSFER.closed + OTHER_TRANSFER.closed)
    scenario = story(script={ONSET: TRANSFER, ONSET + apart: OTHER_TRANSFER} if apart else {ONSET: both})
    events, model = replay(scenario)
    located = [event for event in events if event.state == "located"]
    assert Switching(*(sum((getattr(x, side) for x in located), ()) for side in ("opened", "closed"))) == both
    assert scenario.number(located[-1].time) <= ONSET + 30
    assert {incident[-1].state for incident in incidents(events)} == {"resolved"}
    assert lines_of(model).keys() == FEEDER.switched(both).lines.keys()


@pytest.mark.parametrize("number", [20, 60, 110])
def test_a_change_during_the_first_learning_leaves_the_later_grid(number):
    events, model = replay(story(script={number: TRANSFER}, length=100))
    assert model.status == "identified"
    assert lines_of(model).keys() == FEEDER.switched(TRANSFER).lines.keys()
    assert [switching(event) for event in events if event.state == "located"] in ([], [TRANSFER])


def test_a_switch_list_sharpens_the_answer():
    feeder = radial(10)
    transfer = feeder.transfers()[0]
    scenario = story(feeder=feeder, script={ONSET: transfer}, length=30, devices=replace(FIELD, noise=1e-4))
    lines = [KnownLine(*line, z.real, z.imag) for line, z in feeder.lines.items()]
    ties = [KnownLine(*line, z.real, z.imag, "switch") for line, z in feeder.ties.items()]
    without, listed = (
        next(event for event in replay(scenario, known=tuple(known))[0] if event.state == "located")
        for known in (lines, lines + ties)
    )
    assert transfer in [switching(one) for one in (without, *without.evidence.alternatives)]
    assert switching(listed) == transfer
    assert listed.time < without.time or listed.evidence.log10_odds > without.evidence.log10_odds


def test_where_the_data_cannot_choose_the_event_says_so():
    """Bus 10 draws next to nothing and is silent, so the line may as well have opened on its other side."""
    feeder = replace(FEEDER, peak_va={**FEEDER.peak_va, "10": 100})
    transfer = Switching(opened=[("9", "10")], closed=[("11", "21")])
    blind = Silence("10", start=ONSET - 5)
    events, model = replay(story(blind, feeder=feeder, script={ONSET: transfer}))
    (located,) = (event for event in events if event.state == "located")
    candidates = [switching(one) for one in (located, *located.evidence.alternatives)]
    assert {transfer, Switching(opened=[("10", "11")], closed=transfer.closed)} <= set(candidates)
    assert located.evidence.log10_odds < 3.5
    assert "as well" in located.summary
    assert not all(line.certain for line in model.lines)


def test_the_loss_of_the_whole_supply_names_every_bus_and_no_line():
    def blackout(number, values):
        if ONSET <= number < ONSET + 20:
            values[:, [VM, IM]] = 0

    scenario = story()
    events, model = replay(edited(scenario, blackout))
    for incident, onset, verb in zip(incidents(events), (ONSET, ONSET + 20), ("lost", "regained"), strict=True):
        located = named(scenario, incident, onset)
        assert (set(located.buses), located.opened, located.closed) == (set(FEEDER.buses), (), ())
        assert f"33 buses {verb} supply" in located.summary
    assert lines_of(model).keys() == FEEDER.lines.keys()


def test_the_fit_is_good_again_as_soon_as_a_transfer_is_named():
    tracker, fits = GridTracker.new("north", Options()), {}
    for snapshot in story(script={ONSET: TRANSFER}, length=20):
        fits |= {event.state: tracker.progress().fit_ratio for event in tracker.feed(snapshot)}
    assert fits["detected"] > 10
    assert max(fits["located"], fits["resolved"]) < 2

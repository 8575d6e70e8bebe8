"""Three phases: which meter is on which, one tree or three, and unbalanced phasors."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from monitor.cli import main
from simulators import Pmus, Rephasing, Scenario, low_voltage, moved, radial, street_move, unbalanced, write_csv
from tests.support.branches import (
    DAY,
    branches,
    certain_but_wrong,
    metered,
    resistance_errors,
    share_found,
    told,
    true_branches,
)
from tests.support.truth import keys, learn, lines_of, replay

FEEDER = low_voltage(15, three_phase=True)
MIXED = low_voltage(12, three_phase=True, three_phase_houses=3)
BALANCED = radial(10)


def phases_of(model):
    return {bus.id: bus.phase for bus in model.buses if bus.phase}


def groups(phases):
    return {frozenset(bus for bus in phases if phases[bus] == phase) for phase in phases.values()}


def swapped(snapshots):
    """As labelled by someone who takes b for c."""
    snapshots, other = list(snapshots), {"b": "c", "c": "b"}
    channels = tuple(one._replace(phase=other.get(one.phase, one.phase)) for one in snapshots[0].channels)
    return [replace(snapshot, channels=channels) for snapshot in snapshots]


@pytest.mark.parametrize("devices", [{"reactive": False}, {"step_v": 1}, {"averaged": True}], ids=str)
def test_unlabelled_meters_are_grouped_by_phase(devices):
    model = learn(metered(FEEDER, 7, head=False, **devices), phases=3)
    assert groups(phases_of(model)) == groups(FEEDER.phases)


@pytest.mark.parametrize(
    ("feeder", "devices"),
    [(FEEDER, {"head": False}), (FEEDER, {"named_phases": True}), (MIXED, {}), (MIXED, {"head": False})],
    ids=["unlabelled", "labelled", "mixed", "mixed with no head meter"],
)
def test_coupled_phases_give_one_tree(feeder, devices):
    model = learn(metered(feeder, 7, **devices), phases=3)
    assert groups(phases_of(model)) == groups(feeder.phases)
    assert share_found(model, feeder) > 0.9
    assert not certain_but_wrong(model, feeder)
    truth = true_branches(feeder, model)
    mutual = [
        line.r_mutual_ohm / truth[meters].mutual.real
        for meters, line in branches(model).items()
        if line.certain and line.r_mutual_ohm is not None
    ]
    assert np.median(mutual) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("order", ["abc", "acb"])
def test_a_head_meter_lends_its_letters_in_either_order(order):
    scenario = metered(MIXED, 7)
    model = learn(scenario if order == "abc" else swapped(scenario))
    assert phases_of(model) == {bus: order["abc".index(phase)] for bus, phase in MIXED.phases.items()}
    assert share_found(model, MIXED) > 0.9
    assert abs(resistance_errors(model, MIXED)).max() < 4


def test_a_warning_says_so_if_no_coupling_joins_the_phases():
    model = learn(metered(replace(FEEDER, mutual={}), 7, head=False), phases=3)
    assert groups(phases_of(model)) == groups(FEEDER.phases)
    assert told(model, "No coupling")


def test_three_phases_taken_for_one_give_no_certain_line():
    model = learn(metered(FEEDER, 3, head=False))
    assert model.status == "partial"
    assert not any(line.certain for line in model.lines)


@pytest.mark.parametrize("feeder", [FEEDER, MIXED], ids=["single-phase", "mixed"])
def test_single_phase_pmus_give_phases_and_one_tree(feeder):
    model = learn(replace(metered(feeder, 4), devices=Pmus(at=("sub", *feeder.customers))))
    assert phases_of(model) == feeder.phases
    assert share_found(model, feeder) > 0.9
    assert not certain_but_wrong(model, feeder)


def test_the_option_reaches_the_engine_from_the_command_line(tmp_path):
    with (path := tmp_path / "north.csv").open("w") as stream:
        write_csv(metered(FEEDER, 3, head=False), stream)
    model = json.loads(CliRunner().invoke(main, ["identify", str(path), "--phases", "3", "--format", "json"]).stdout)
    assert groups({bus["id"]: bus["phase"] for bus in model["buses"] if bus["phase"]}) == groups(FEEDER.phases)


@pytest.mark.parametrize("devices", [{"head": False}, {"named_phases": True}], ids=str)
def test_a_meter_that_changes_phase_is_named(devices):
    change, onset = Rephasing("h7", "b" if FEEDER.phases["h7"] == "a" else "a"), 10 * DAY + 40
    scenario = metered(FEEDER, 11, script={onset: change}, **devices)
    events, model = replay(scenario, phases=3)
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert scenario.number(events[0].time) <= onset + 4
    assert (events[1].buses, events[1].opened, events[1].closed) == (("h7",), (), ())
    assert groups(phases_of(model)) == groups(FEEDER.after(change).phases)
    assert not certain_but_wrong(model, FEEDER)


@pytest.mark.parametrize("head", [True, False], ids=["head meter", "none"])
def test_a_moved_street_is_named_on_all_its_phases(head):
    move, onset = street_move(FEEDER), 10 * DAY + 40
    scenario = metered(FEEDER, 11, script={onset: move}, head=head)
    events, _ = replay(scenario, phases=3)
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert scenario.number(events[0].time) <= onset + 4
    assert scenario.number(events[1].time) <= onset + 48
    assert set(events[1].buses) == moved(FEEDER, move)


@pytest.mark.parametrize("order", ["abc", "acb"])
def test_unbalanced_pmus_on_transposed_lines_give_the_positive_sequence(order):
    scenario = Scenario(unbalanced(BALANCED), snapshots=500, period_s=900)
    model = learn(scenario if order == "abc" else swapped(scenario))
    assert model.status == "identified"
    found = {key: complex(line.r_ohm, line.x_ohm) for key, line in lines_of(model).items()}
    assert found == pytest.approx(BALANCED.lines, rel=0.005)


@pytest.mark.parametrize(("skew", "noise"), [(0.1, 1e-4), (0.3, 1e-6)])
def test_unbalanced_pmus_on_untransposed_lines_give_no_wrong_certain_line(skew, noise):
    model = learn(Scenario(unbalanced(BALANCED, skew=skew), snapshots=500, period_s=900, devices=Pmus(noise=noise)))
    assert {key for key, line in lines_of(model).items() if line.certain} <= BALANCED.lines.keys()
    assert lines_of(model).keys() == BALANCED.lines.keys()


def test_a_transfer_is_named_from_unbalanced_pmus():
    transfer = BALANCED.transfers()[0]
    events, _ = replay(Scenario(unbalanced(BALANCED), snapshots=340, period_s=900, script={300: transfer}))
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert (keys(events[1].opened), keys(events[1].closed)) == (transfer.opened, transfer.closed)


def test_a_line_that_no_wire_could_be_casts_doubt_on_its_neighbours():
    feeder = low_voltage(24, three_phase=True)
    model = learn(list(metered(feeder, 7, head=False)), phases=3)
    assert sum(line.certain for line in model.lines) > 10
    assert certain_but_wrong(model, feeder) == []

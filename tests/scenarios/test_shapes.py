"""Grids of every shape from phasors: meshes, hidden junctions, line currents, transformers and unmetered load."""

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import IM
from monitor.engine.tracker import GridTracker
from simulators import Feeder, Households, Pmus, Scenario, Switching, meshed, radial, with_transformer
from tests.support.branches import branches, certain_but_wrong, resistance_errors, told, true_branches
from tests.support.truth import edited, errors_in_deviations, keys, learn, lines_of, only, replay

TREE = radial(16)
MESH = meshed(TREE)


def forked(hidden="jkl"):
    """Three forks in a row, and a tie between the ends of two laterals. The `hidden` buses draw nothing."""
    rng, pairs = np.random.default_rng(0), ["0j", "1j", "12", "jk", "3k", "34", "kl", "5l", "56", "7l", "78", "24"]
    ohms = {tuple(pair): complex(*rng.uniform(0.4, 1.2, 2)) for pair in pairs}
    buses = tuple("012345678jkl")
    return Feeder(
        buses=buses,
        nominal_v=7300,
        lines=dict(list(ohms.items())[:-1]),
        ties=dict(list(ohms.items())[-1:]),
        peak_va={bus: 90e3 + 40e3j for bus in buses[1:] if bus not in hidden},
    )


FORKED, METERS = forked(), tuple("012345678")


def quarter_hours(feeder, count=600, **more):
    return Scenario(feeder, snapshots=count, period_s=900, **more)


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_a_mesh_is_learned_with_its_loops(seed):
    mesh = meshed(radial(16, seed=seed))
    model = learn(quarter_hours(mesh, seed=seed))
    assert lines_of(model).keys() == mesh.lines.keys()
    assert (model.status, model.root) == ("identified", "0")
    assert abs(errors_in_deviations(model, mesh)).max() < 4


def test_a_triangle_is_found_but_not_certain_since_a_hidden_star_looks_the_same():
    model = learn(quarter_hours(MESH))
    assert lines_of(model).keys() == MESH.lines.keys()
    assert keys(key for key, line in lines_of(model).items() if not line.certain) == keys(
        ["67", ("6", "12"), ("7", "12")]
    )
    assert told(model, "among 6, 7 and 12")


@pytest.mark.parametrize("feeder", [TREE, meshed(radial(16, seed=2))], ids=["tree", "mesh"])
@pytest.mark.parametrize("both_ends", [True, False], ids=["both ends", "one end"])
def test_line_currents_do_for_bus_currents(feeder, both_ends):
    scenario = quarter_hours(feeder, devices=Pmus(flows=True))
    far_ends = [int(channel.bus) > int(channel.to) and not both_ends for channel in scenario.channels]

    def unmeasured(_, values):
        values[far_ends, IM:] = np.nan

    model = learn(edited(scenario, unmeasured))
    assert (model.status, model.root, lines_of(model).keys()) == ("identified", "0", feeder.lines.keys())
    assert abs(errors_in_deviations(model, feeder)).max() < 4


@pytest.mark.parametrize(("bus", "shift_deg"), [("1", -30), ("6", 0), ("6", 150), ("6", 180)])
def test_a_transformer_is_a_line_between_two_levels(bus, shift_deg):
    feeder = with_transformer(TREE, bus, shift_deg=shift_deg)
    model = learn(quarter_hours(feeder))
    assert (model.status, lines_of(model).keys()) == ("identified", feeder.lines.keys())
    assert abs(errors_in_deviations(model, feeder)).max() < 4
    for found in model.buses:
        ratio = found.level_v * np.exp(1j * np.radians(found.shift_deg)) / model.buses[0].level_v
        assert ratio == pytest.approx(feeder.ratios.get(found.id, 1), rel=0.01)


def test_a_transfer_behind_a_transformer_is_named():
    feeder = with_transformer(TREE, "2")
    transfer = feeder.transfers()[0]
    events, model = replay(quarter_hours(feeder, 440, script={400: transfer}))
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert (keys(events[1].opened), keys(events[1].closed)) == (transfer.opened, transfer.closed)
    assert abs(errors_in_deviations(model, feeder.switched(transfer))).max() < 4


@pytest.mark.parametrize("meters", [METERS, METERS[1:]], ids=["head meter", "none"])
def test_hidden_junctions_are_found(meters):
    model = learn(only(quarter_hours(FORKED), meters))
    assert (model.status, model.warnings) == ("identified", ())
    assert branches(model).keys() == true_branches(FORKED, model).keys()
    assert sum(bus.hidden for bus in model.buses) == 3
    assert abs(resistance_errors(model, FORKED)).max() < 4


def test_junctions_keep_their_ids_from_one_model_to_the_next():
    tracker, seen = GridTracker.new("north", Options()), set()
    for snapshot in only(quarter_hours(FORKED, 1000), METERS):
        tracker.feed(snapshot)
        seen.add(tracker.model.lines)
    assert len(seen - {()}) > 2
    assert len({frozenset((line.from_bus, line.to_bus) for line in lines) for lines in seen if lines}) == 1


def test_hidden_buses_inside_a_loop_give_the_reduced_equivalent():
    mesh = FORKED.switched(Switching(closed=[("2", "4")]))
    model = learn(only(quarter_hours(mesh), METERS))
    assert model.status == "partial"
    assert told(model, "reduced equivalent")
    assert {key for key, line in lines_of(model).items() if line.certain} <= mesh.lines.keys()
    # Being equivalent, it takes the same current between any two meters.
    found = {key: complex(line.r_ohm, line.x_ohm) for key, line in lines_of(model).items()}
    assert from_the_root(found) == pytest.approx(from_the_root(mesh.lines), rel=0.01)


def from_the_root(lines):
    """The impedance matrix of the metered buses."""
    buses = sorted({bus for line in lines for bus in line} - {"0"})
    incidence = np.array([[(bus == one) - (bus == other) for bus in buses] for one, other in lines])
    return np.linalg.inv(incidence.T / list(lines.values()) @ incidence)[: len(METERS) - 1, : len(METERS) - 1]


@pytest.mark.parametrize("meters", [METERS, METERS[1:]], ids=["head meter", "none"])
def test_unmetered_load_is_noticed_and_placed_and_bends_nothing(meters):
    feeder = forked(hidden="jk")
    model = learn(only(quarter_hours(feeder, 1000), meters))
    assert model.status == "partial"
    assert not certain_but_wrong(model, feeder)
    assert branches(model).keys() == true_branches(feeder, model).keys()
    assert told(model, f"at or near {branches(model)[frozenset('5678')].to_bus} (next to 5 and 7)")


def test_loads_that_stand_still_are_named_as_the_cause():
    model = learn(quarter_hours(TREE, loads=Households(variation=0)))
    assert model.status != "identified"
    assert told(model, "The loads hardly vary")
    assert {key for key, line in lines_of(model).items() if line.certain} <= TREE.lines.keys()


@pytest.mark.parametrize("tie", TREE.ties, ids="-".join)
def test_a_loop_that_opens_and_closes_is_named(tie):
    opening = Switching(opened=[tie])
    scenario = quarter_hours(MESH, 480, script={400: opening, 440: opening.undone()})
    events, model = replay(scenario)
    assert [event.state for event in events] == ["detected", "located", "resolved"] * 2
    assert [(keys(event.opened), keys(event.closed)) for event in events[1::3]] == [((tie,), ()), ((), (tie,))]
    assert [scenario.number(event.onset) for event in events[::3]] == [400, 440]
    assert lines_of(model).keys() == MESH.lines.keys()


@pytest.mark.parametrize("opened", [("1", "2"), ("1", "j"), ("3", "k")], ids="-".join)
def test_a_transfer_among_hidden_junctions_is_named(opened):
    scenario = quarter_hours(FORKED, 700, script={400: Switching(opened=[opened], closed=[("2", "4")])})
    events, model = replay(only(scenario, METERS))
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert scenario.number(events[1].time) < 410
    assert keys(events[1].closed) == (("2", "4"),)
    assert set(events[1].buses) == set(METERS[1:]) - FORKED.switched(Switching(opened=[opened])).parents().keys()
    assert branches(model).keys() == true_branches(scenario.feeder_at(400), model).keys()


@pytest.mark.parametrize(("period_s", "count"), [(1 / 60, 3000), (3600, 300)], ids=["60 a second", "hourly"])
def test_a_transfer_is_named_at_any_rate(period_s, count):
    feeder = radial(10)
    transfer = feeder.transfers()[0]
    scenario = Scenario(feeder, snapshots=count + 60, period_s=period_s, script={count: transfer})
    events, model = replay(scenario)
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert scenario.number(events[0].time) <= count + 4
    assert (keys(events[1].opened), keys(events[1].closed)) == (transfer.opened, transfer.closed)
    assert lines_of(model).keys() == scenario.feeder_at(count).lines.keys()

"""What the utility's records add, and what happens where they are wrong."""

from dataclasses import replace

import pytest

from monitor.core.options import KnownLine
from simulators import Pmus, Scenario, ieee33
from tests.support.truth import keys, learn, lines_of, only, replay

FEEDER = ieee33()
TRANSFER = FEEDER.transfers()[7]
CLOSED = tuple(KnownLine(*key, z.real, z.imag) for key, z in FEEDER.lines.items())
TIES = tuple(KnownLine(*key, z.real, z.imag, "open") for key, z in FEEDER.ties.items())


def test_a_fully_known_grid_is_monitored_from_its_first_snapshots():
    scenario = Scenario(FEEDER, snapshots=400, period_s=900, script={12: TRANSFER})
    events, model = replay(scenario, known=CLOSED + TIES)
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert scenario.number(events[1].time) < 16
    assert (keys(events[1].opened), keys(events[1].closed)) == (TRANSFER.opened, TRANSFER.closed)
    assert (model.status, lines_of(model).keys()) == ("identified", scenario.feeder_at(12).lines.keys())


def test_the_data_set_the_switches_and_give_the_missing_impedances():
    switches = {*FEEDER.ties, *TRANSFER.opened, ("14", "15"), ("27", "28")}
    known = tuple(
        KnownLine(*key, state="switch" if key in switches else "closed") for key in FEEDER.lines | FEEDER.ties
    )
    switched = FEEDER.switched(TRANSFER)
    model = learn(Scenario(switched, snapshots=20, period_s=900), known=known)
    assert (model.status, lines_of(model).keys()) == ("identified", switched.lines.keys())
    assert lines_of(model)[TRANSFER.closed[0]].r_ohm == pytest.approx(switched.lines[TRANSFER.closed[0]].real, rel=0.05)


def test_known_impedances_are_reported_as_given():
    found = lines_of(learn(Scenario(FEEDER, snapshots=200, period_s=900, devices=Pmus(noise=1e-4)), known=CLOSED[:10]))
    for line in CLOSED[:10]:
        assert found[line.from_bus, line.to_bus].r_ohm == pytest.approx(line.r_ohm, rel=1e-5)


def test_known_lines_hold_where_the_data_are_too_noisy_to_tell():
    scenario = Scenario(FEEDER, snapshots=200, period_s=900, devices=Pmus(noise=2e-3))
    trusted = tuple(KnownLine(*key) for key in list(FEEDER.lines)[:-1])
    assert lines_of(learn(scenario)).keys() != FEEDER.lines.keys()
    assert lines_of(learn(scenario, known=trusted)).keys() >= set(list(FEEDER.lines)[:-1])


def test_unmetered_buses_on_record_keep_their_names():
    idle = replace(FEEDER, peak_va={bus: va for bus, va in FEEDER.peak_va.items() if bus not in {"5", "9"}})
    metered = [bus for bus in FEEDER.buses if bus not in {"5", "9"}]
    model = learn(only(Scenario(idle, snapshots=300, period_s=900), metered), known=CLOSED)
    assert (model.status, lines_of(model).keys()) == ("identified", FEEDER.lines.keys())
    assert {bus.id for bus in model.buses if bus.hidden} == {"5", "9"}


def test_a_wrong_impedance_on_record_is_disputed():
    known = (replace(CLOSED[5], r_ohm=3 * CLOSED[5].r_ohm), *CLOSED[:5], *CLOSED[6:])
    model = learn(Scenario(FEEDER, snapshots=300, period_s=900), known=known)
    assert model.warnings == ("The readings contradict the recorded impedance of 5-6, so it is estimated.",)
    assert lines_of(model)["5", "6"].r_ohm == pytest.approx(CLOSED[5].r_ohm, rel=0.02)


@pytest.mark.parametrize("count", [10, 300])
def test_wrong_states_on_record_are_never_identified(count):
    switched = FEEDER.switched(TRANSFER)
    model = learn(Scenario(switched, snapshots=count, period_s=900), known=CLOSED + TIES)
    assert model.status != "identified"
    assert {key for key, line in lines_of(model).items() if line.certain} <= switched.lines.keys()
    if count == 300:
        assert "contradict the recorded state" in model.warnings[0]


def test_a_misspelt_bus_on_record_is_pointed_out():
    model = learn(Scenario(FEEDER, snapshots=200, period_s=900), known=(KnownLine("0", "l"),))
    assert model.warnings == ("The known lines at l are not used: no reading comes from there.",)

"""Each warning names its real cause."""

import re

import numpy as np
import pytest

from monitor.core.reading import Channel
from monitor.measurement.timing.history import History
from tests.support.branches import branches, certain_but_wrong, meters_of, told
from tests.support.learning import learned, places, recorded, with_channels, with_values


def test_sound_readings_give_no_warning():
    model = learned(*recorded())
    assert (model.status, model.warnings) == ("identified", ())


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("energy", {}),
        ("registers", {}),
        ("import-export", {}),
        ("hourly", {}),
        ("own-instant", {"days": 4}),
        ("means", {"lost": 0.2}),
        ("means", {"lost": 0.4}),
        ("means", {"head": False}),
        ("spot-voltage", {"start_stamped_share": 0, "head": False}),
    ],
    ids=str,
)
def test_no_unmetered_load_is_blamed_where_there_is_none(kind, more):
    scenario, history = recorded(kind, **more)
    model = learned(scenario, history)
    assert not told(model, "no meter reports")
    assert not certain_but_wrong(model, scenario.feeder)


@pytest.mark.parametrize("more", [{}, {"lost": 0.2}], ids=str)
def test_an_unmetered_home_is_told_with_about_its_share(more):
    scenario, history = recorded(three_phase=False, **more)
    (home,), (head,) = places(history, "h4"), places(history, "sub")
    squares = np.nanmean(history.values[..., 1] ** 2, axis=0)
    model = learned(scenario, with_channels(history, places(history, *scenario.metered - {"h4"})))
    (warning,) = told(model, "no meter reports")
    share = float(re.match(r"[\d.]+", warning)[0]) / 100
    assert share == pytest.approx(np.sqrt(squares[home] / squares[head]), rel=0.4)


@pytest.mark.parametrize(("bus", "factor"), [("h3", -1), ("h3", 1000), ("h3", 0.001), ("h3", -0.001), ("sub", 0.001)])
def test_a_wrong_sign_or_unit_is_named_and_allowed_for(bus, factor):
    scenario, history = recorded()
    powers = np.s_[:, places(history, bus), 1:]
    model = learned(scenario, with_values(history, powers, factor * history.values[powers]))
    (warning,) = model.warnings
    assert f"Check the wiring and units at {bus} (its current reads {factor:g} times" in warning
    ohms = [{meters: line.r_ohm for meters, line in branches(one).items()} for one in (model, learned(*recorded()))]
    assert ohms[0] == pytest.approx(ohms[1], rel=0.02)


def test_a_meter_that_is_counted_twice_is_no_unmetered_load():
    scenario, history = recorded()
    values = history.values[:, [*range(len(history.channels)), *places(history, "h3")]]
    model = learned(scenario, History((*history.channels, Channel("twin")), history.times_ns, values))
    assert told(model, "counted twice")
    assert told(model, "The power at h3 and twin is constant, or a copy")
    assert not told(model, "goes to load")
    assert not told(model, "Too little is drawn")


def test_a_meter_without_power_is_named():
    scenario, history = recorded()
    model = learned(scenario, with_values(history, np.s_[:, places(history, "h3"), 1:]))
    assert told(model, "Taken to draw nothing, for lack of a current or power: h3.")
    assert "h3" in meters_of(model)
    assert not certain_but_wrong(model, scenario.feeder)


def test_three_phases_taken_for_one_are_suggested():
    scenario, history = recorded(head=False)
    model = learned(scenario, history, phases=1)
    assert told(model, "the option phases = 3")
    assert not certain_but_wrong(model, scenario.feeder)


@pytest.mark.parametrize("three_phase", [False, True], ids=["one phase", "three"])
def test_readings_without_noise_are_explained_as_far_as_the_model_is_linear(three_phase):
    scenario, history = recorded(three_phase=three_phase, noise_v=0, step_v=0, voltage_error=0, power_error=0)
    model = learned(scenario, history)
    assert not told(model, "No radial grid")
    assert sum(line.certain for line in model.lines) > 0.8 * len(model.lines)
    assert not certain_but_wrong(model, scenario.feeder)

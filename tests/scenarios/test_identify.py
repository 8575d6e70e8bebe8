"""What is learned from a whole recording, and how honestly."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.errors import InputError
from monitor.core.reading import IA, IM, VA, VM
from simulators import Households, Pmus, Scenario, ieee33, radial
from tests.support.truth import edited, errors_in_deviations, learn, lines_of, only


def quarter_hours(feeder, count, **more):
    return Scenario(feeder, snapshots=count, period_s=900, **more)


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(2, 30), st.integers(0, 999))
def test_any_radial_feeder_is_learned(size, seed):
    feeder = radial(size, seed=seed)
    model = learn(quarter_hours(feeder, 400, seed=seed), root="0")
    assert (model.status, model.warnings, model.snapshots) == ("identified", (), 400)
    assert lines_of(model).keys() == feeder.lines.keys()


@pytest.mark.parametrize(
    ("period_s", "devices"),
    [(900, Pmus(noise=1e-4)), (900, Pmus(current_noise=3e-3)), (1, Pmus(correlation_s=5))],
    ids=["white", "noisy currents", "wandering"],
)
def test_error_bars_are_honest(period_s, devices):
    model = learn(Scenario(ieee33(), snapshots=1500, period_s=period_s, devices=devices))
    assert 0.7 < np.sqrt(np.mean(errors_in_deviations(model, ieee33()) ** 2)) < 1.35


def test_transformer_errors_and_cable_charging_do_not_bend_the_tree():
    feeder, rng = radial(20), np.random.default_rng(0)
    feeder = replace(feeder, charging_s={line: 2e-4 * abs(z) for line, z in feeder.lines.items()})
    errors = rng.standard_normal((20, 4)) * [1e-3, 1e-3, 3e-3, 3e-3]

    def miscalibrated(_, values):
        values[:, [VM, IM]] *= 1 + errors[:, [0, 2]]
        values[:, [VA, IA]] += errors[:, [1, 3]]

    model = learn(edited(quarter_hours(feeder, 1000), miscalibrated))
    assert model.status == "identified"
    assert abs(errors_in_deviations(model, feeder)).max() < 4


def test_exact_readings_give_exact_lines():
    found = lines_of(learn(quarter_hours(ieee33(), 200, devices=Pmus(noise=0))))
    for key, ohms in ieee33().lines.items():
        assert complex(found[key].r_ohm, found[key].x_ohm) == pytest.approx(ohms, rel=1e-6)


def test_the_order_of_the_buses_does_not_matter():
    scenario = quarter_hours(radial(10), 300)
    one, other = (lines_of(learn(only(scenario, order))) for order in ("0123456789", "7301962854"))
    assert one.keys() == other.keys()
    assert all(abs(one[key].r_ohm - other[key].r_ohm) < 0.1 * one[key].r_std_ohm for key in one)


@pytest.mark.parametrize("count", [0, 1, 30])
def test_too_little_data_is_still_learning(count):
    model = learn(list(quarter_hours(ieee33(), 30))[:count])
    assert (model.status, model.lines, model.snapshots) == ("learning", (), count)
    assert model.root in {bus.id for bus in model.buses}
    assert ("Too little data" if count else "No readings") in model.warnings[0]


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_loads_that_stand_still_give_no_certain_line(noise):
    model = learn(quarter_hours(radial(12), 400, loads=Households(variation=0), devices=Pmus(noise=noise)))
    assert model.status == "partial"
    assert not any(line.certain for line in model.lines)
    assert "hardly vary" in " ".join(model.warnings)


def test_voltages_of_another_grid_are_not_claimed():
    others = [snapshot.values for snapshot in quarter_hours(radial(12), 600, seed=1)]

    def foreign(number, values):
        values[:, [VM, VA]] = others[number][:, [VM, VA]]

    model = learn(edited(quarter_hours(radial(12), 600), foreign))
    assert model.status == "partial"
    assert not any(line.certain for line in model.lines)


def test_a_reversed_current_transformer_is_named_and_allowed_for():
    def reversed_ct(_, values):
        values[5, IA] += np.pi

    model = learn(edited(quarter_hours(radial(12), 600), reversed_ct))
    assert model.status == "partial"
    assert "at 5 (its current reads -1 times" in model.warnings[0]
    assert abs(errors_in_deviations(model, radial(12))).max() < 4


def test_in_deep_noise_no_wrong_line_is_certain():
    model = learn(quarter_hours(ieee33(), 300, devices=Pmus(noise=2e-3)))
    assert model.status == "partial"
    assert {key for key, line in lines_of(model).items() if line.certain} <= ieee33().lines.keys()


def test_a_recording_with_a_switching_gives_the_last_topology():
    scenario = quarter_hours(ieee33(), 620, script={600: ieee33().transfers()[20]})
    assert lines_of(learn(scenario)).keys() == scenario.feeder_at(600).lines.keys()


def test_a_misspelt_root_is_an_error():
    with pytest.raises(InputError, match="No bus is called sub; the root seems to be 0"):
        learn(quarter_hours(radial(6), 100), root="sub")

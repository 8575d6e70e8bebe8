from dataclasses import fields, replace

import numpy as np
import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.core.reading import IA, IM, VA, VM, P
from simulators import (
    ClockOffset,
    FieldErrors,
    Frozen,
    GainStep,
    Pmus,
    ReversedCurrent,
    Scenario,
    Silence,
    SmartMeters,
    Switching,
    UnitStep,
    radial,
)

FEEDER = radial(8)
NONE = FieldErrors(**{field.name: 0 for field in fields(FieldErrors)})
EXACT = Scenario(FEEDER, snapshots=3000, devices=Pmus(noise=0))


def values(scenario):
    table = np.full((scenario.snapshots, len(scenario.channels), 6), np.nan)
    for row, snapshot in zip(table, scenario, strict=True):
        row[: len(snapshot.values)] = snapshot.values
    return table


def phasors(scenario):
    table = values(scenario)
    return table[..., [VM, IM]] * np.exp(1j * table[..., [VA, IA]])


def factors(noise=0, **errors):
    """Measured over true: snapshot × bus × (voltage, current)."""
    return phasors(replace(EXACT, devices=Pmus(noise=noise, field_errors=replace(NONE, **errors)))) / phasors(EXACT)


def test_transformer_errors_are_fixed_and_of_their_class():
    found = factors(voltage_error=1e-3, current_error=1e-2)
    assert np.allclose(found, found[0], rtol=1e-12, atol=0)
    assert np.sqrt((abs(found[0] - 1) ** 2).mean(axis=0) / 2) == pytest.approx([1e-3, 1e-2], rel=0.5)


def test_all_angles_turn_together():
    found = factors(frequency_hz=0.02)
    assert np.allclose(found, found[:, :1, :1])
    assert np.allclose(abs(found), 1)
    assert abs(found.mean()) < 0.1


def test_readings_are_lost_whole_and_spikes_go_both_ways():
    found = factors(lost=0.1, spikes=0.02, spike_size=0.05)
    lost = np.isnan(found)
    assert (lost[..., 0] == lost[..., 1]).all()
    assert lost.mean() == pytest.approx(0.1, rel=0.1)
    sizes, counts = np.unique(abs(found[..., 0][~lost[..., 0]]).round(6), return_counts=True)
    assert sizes.tolist() == [0.95, 1, 1.05]
    assert counts / counts.sum() == pytest.approx([0.01, 0.98, 0.01], rel=0.25)


def test_noise_remembers_and_its_level_wanders():
    steady = abs(factors(1e-4, correlation_snapshots=4.5)[..., 0]) - 1
    assert steady.std() == pytest.approx(1e-4, rel=0.05)
    assert (steady[1:] * steady[:-1]).mean() / steady.var() == pytest.approx(0.8, abs=0.02)
    wandering = abs(factors(1e-4, correlation_snapshots=4.5, noise_spread=0.3)[..., 0]) - 1
    level = np.log(wandering / steady)
    assert level.std() == pytest.approx(0.3, rel=0.2)
    assert np.diff(level, axis=0).std() < 0.05


def test_field_errors_do_not_depend_on_where_the_run_is_cut():
    whole = replace(EXACT, snapshots=200, devices=Pmus(field_errors=FieldErrors()))
    cut = replace(whole, episodes=[GainStep("3", 1, start=70, stop=71)])
    assert np.allclose(phasors(whole), phasors(cut), rtol=1e-9, equal_nan=True)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (ReversedCurrent("3"), [1, -1]),
        (ClockOffset("3", 0.005), [1j, 1j]),
        (GainStep("3", 1.01), [1.01, 1]),
        (GainStep("3", 2, of="current"), [1, 2]),
        (UnitStep("3"), [0.001, 1]),
        (Silence("3"), [np.nan, np.nan]),
    ],
)
def test_a_fault_touches_its_device_from_start_to_stop(fault, expected):
    sound = replace(EXACT, snapshots=30)
    wanted = np.ones((30, 8, 2), complex)
    wanted[10:20, 3] = expected
    found = phasors(replace(sound, episodes=[replace(fault, start=10, stop=20)]))
    assert np.allclose(found, wanted * phasors(sound), equal_nan=True)


def test_a_frozen_device_repeats_the_last_reading_that_it_sent():
    episodes = [Silence("3", start=8, stop=10), Frozen("3", start=10, stop=2500)]
    found, sound = phasors(replace(EXACT, episodes=episodes)), phasors(EXACT)
    assert (found[10:2500, 3] == found[7, 3]).all()
    assert np.allclose(found[2500:], sound[2500:])


def test_a_smart_meter_can_be_reversed_too():
    sound = replace(EXACT, snapshots=10, devices=SmartMeters())
    assert (values(replace(sound, episodes=[ReversedCurrent("3")]))[:, 3, P] == -values(sound)[:, 3, P]).all()


@pytest.mark.parametrize(("battery", "expected"), [(True, 0), (False, np.nan)])
def test_a_bus_without_supply_reads_zero_or_is_silent(battery, expected):
    outage = Switching(opened=[("7", FEEDER.parents()["7"])])
    volts = values(replace(EXACT, snapshots=10, script={5: outage}, devices=Pmus(battery=battery)))[..., VM]
    assert np.array_equal(volts[5:, 7], [expected] * 5, equal_nan=True)
    assert (volts[:5] > 0).all()
    assert (volts[:, :7] > 0).all()


def test_the_command_adds_field_errors_to_pmus_alone():
    result = CliRunner().invoke(main, ["simulate", "--feeder", "8", "--snapshots", "50", "--field-errors"])
    volts = values(Scenario(FEEDER, snapshots=50, devices=Pmus(field_errors=FieldErrors())))[..., VM]
    header, *rows = (line.split(",") for line in result.stdout.splitlines())
    assert [float(row[header.index("vm_v")]) for row in rows] == pytest.approx(volts[~np.isnan(volts)], rel=1e-10)
    refused = CliRunner().invoke(main, ["simulate", "--houses", "8", "--field-errors"])
    assert refused.exit_code == 2
    assert "--field-errors is for PMUs" in refused.stderr

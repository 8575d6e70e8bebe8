"""What happens on any grid raises no alert, and does not blind the monitor to the switching that follows."""

from dataclasses import replace

import pytest

from monitor.core.reading import VM
from simulators import (
    Capacitor,
    FrequencyExcursion,
    Gap,
    Households,
    LoadStep,
    Pmus,
    RegulatorTap,
    Scenario,
    SupplyStep,
    radial,
    unbalanced,
)
from tests.scenarios.alerts.stories import FIELD, ONSET, TRANSFER, incidents, named, replay, story, switching

LATER = ONSET + 80
SPAN = {"start": ONSET, "stop": ONSET + 40}
SHIFTS = [{"start": start, "stop": start + 13} for start in range(5, LATER - 20, 29)]
"""About three hours in and four out, from the very start."""
CAPACITOR, REGULATOR = {"capacitors": ("29",)}, {"regulators": ("8",)}
USUAL = {
    "load step": ([LoadStep("17", 150e3 + 70e3j, **SPAN)], {}),
    "tap change": ([SupplyStep(1.0125, **SPAN)], {}),
    "sag": ([SupplyStep(0.8, start=ONSET, stop=ONSET + 5)], {}),
    "frequency": ([FrequencyExcursion(-0.5, ramp=3, **SPAN)], {}),
    "gap": ([Gap(**SPAN)], {}),
    "capacitor": ([Capacitor("29", 200e3, **SPAN)], CAPACITOR),
    "regulator": ([RegulatorTap("8", 1.00625, **SPAN)], REGULATOR),
    "capacitor from the start": ([Capacitor("29", 200e3, **shift) for shift in SHIFTS], CAPACITOR),
    "regulator from the start": ([RegulatorTap("8", 1.00625, **shift) for shift in SHIFTS], REGULATOR),
}


def only_the_transfer_is_told(scenario, snapshots, **options):
    events, _ = replay(snapshots, **options)
    assert [event.summary for event in events if scenario.number(event.time) < LATER] == []
    (incident,) = incidents(events)
    return switching(named(scenario, incident, LATER)) == TRANSFER


@pytest.mark.parametrize(("episodes", "options"), USUAL.values(), ids=USUAL)
def test_normal_operation(episodes, options):
    scenario = story(*episodes, script={LATER: TRANSFER}, length=120)
    assert only_the_transfer_is_told(scenario, scenario, **options)


def test_clouds_over_panels_at_every_bus():
    scenario = story(script={LATER: TRANSFER}, length=120, loads=Households(pv_share=1))
    assert only_the_transfer_is_told(scenario, scenario)


def test_noise_that_doubles():
    scenario = story(script={LATER: TRANSFER}, length=120)
    louder = replace(scenario, devices=replace(FIELD, noise=2 * FIELD.noise))
    assert only_the_transfer_is_told(scenario, [*list(scenario)[:ONSET], *list(louder)[ONSET:]])


def test_a_sag_at_fifty_frames_a_second():
    scenario = story(SupplyStep(0.7, start=1900, stop=1915), period_s=0.02, length=1700)
    events, model = replay(scenario)
    assert (events, model.status != "learning") == ([], True)


@pytest.mark.parametrize("name", ["capacitor", "regulator"])
def test_the_same_step_at_a_bus_that_is_not_marked_is_told(name):
    assert replay(story(*USUAL[name][0], length=20))[0]


@pytest.mark.parametrize("sizes", [(0.98, 1.02), (1.02, 1.02), (0.98, 0.98)])
def test_two_spikes_in_a_row_at_the_end_of_a_feeder(sizes):
    scenario = story(script={LATER: TRANSFER}, length=120)
    snapshots = list(scenario)
    for snapshot, size in zip(snapshots[ONSET:], sizes, strict=False):
        (row,) = (row for row, channel in enumerate(snapshot.channels) if channel.bus == "17")
        assert snapshot.values[row, VM] > 0
        snapshot.values[row, VM] *= size
    assert only_the_transfer_is_told(scenario, snapshots)


@pytest.mark.parametrize(("buses", "seed"), [(13, 207), (13, 219), (16, 222)])
def test_the_lack_of_fit_of_untransposed_lines_is_no_loop(buses, seed):
    feeder = unbalanced(radial(buses, seed=seed), skew=0.1, seed=seed)
    assert replay(Scenario(feeder, snapshots=1500, devices=Pmus(noise=1e-4), seed=seed), phases=3)[0] == []

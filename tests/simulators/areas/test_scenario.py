from collections import Counter

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.reading import VM, P
from simulators import AREA_CHANGES, AREA_KINDS, area


def values(town):
    return np.array([snapshot.values for snapshot in town.snapshots()])


@pytest.mark.parametrize(
    ("style", "levels", "least", "most"),
    [("american", {120, 240}, 1, 8), ("european", {230}, 20, 80), ("mixed", {120, 208, 230, 240}, 1, 80)],
)
def test_a_style_has_its_levels_and_sizes(style, levels, least, most):
    town = area(250, days=1, seed=2, style=style)
    meters, sizes = town.truth.meters, [len(each.meters) for each in town.truth.transformers.values()]
    assert {meter.level_v for meter in meters.values()} == levels
    assert least <= min(sizes) <= max(sizes) <= most
    assert sum(sizes) == 250
    assert min(Counter(meter.phase for meter in meters.values())[phase] for phase in "abc") > 50
    channels = next(town.snapshots()).channels
    assert Counter(channel.bus for channel in channels) == {
        bus: 3 if meter.phases == "abc" else 1 for bus, meter in meters.items()
    }
    shares = values(town)[..., VM] / [meters[channel.bus].level_v for channel in channels]
    assert 0.9 < shares.min() < shares.max() < 1.1


@pytest.mark.parametrize("kind", AREA_KINDS)
def test_every_kind_gives_the_same_rising_snapshots_on_each_pass(kind):
    town = area(6, days=0.5, kind=kind)
    times = [snapshot.time_ns for snapshot in town.snapshots()]
    assert times == sorted(set(times))
    first = values(town)
    np.testing.assert_array_equal(first, values(town))
    powered = np.isfinite(first[..., P]).any(axis=0)
    assert {meter.channel.bus for meter, has in zip(town.meters, powered, strict=True) if has} == town.with_power


def test_unaligned_voltages_keep_their_stamps_and_lose_a_fifth():
    town = area(40, days=1, kind="voltage-unaligned")
    assert np.isnan(values(town)[..., VM]).mean() == pytest.approx(0.2, abs=0.03)
    snapshot = next(town.snapshots())
    sent = np.isfinite(snapshot.values[:, VM])
    np.testing.assert_array_equal(snapshot.offsets_s[:, 0], [meter.instant_s for meter in town.meters] * sent)


@pytest.mark.parametrize("name", AREA_CHANGES)
def test_a_change_moves_just_its_meters_and_shows_from_its_time(name):
    still, town = (area(120, days=1, seed=3, style="mixed", changes=changes) for changes in ([], [(name, 0.5)]))
    (change,) = town.changes
    before, after = town.truth_at(0.49).meters, town.truth.meters
    assert {bus for bus in after if after[bus] != before[bus]} == change.meters
    moved = {after[bus].transformer != before[bus].transformer for bus in change.meters}
    assert moved == {name.endswith("-transformer")}
    columns = [meter.channel.bus in change.meters for meter in town.meters]
    differences = np.abs(values(town) - values(still))[:, columns, VM]
    assert differences[:48].max() < 0.11
    assert differences[49:].max(axis=0).min() > 0.15


def test_records_are_wrong_in_the_shares_asked_for():
    town = area(200, days=1)
    records, meters = town.records(wrong_phases=0.1, wrong_transformers=0.05), town.truth.meters
    assert sum(record.phase != meters[record.bus].phase for record in records) == 20
    assert sum(record.transformer != meters[record.bus].transformer for record in records) == 10
    assert all(abs(record.latitude - 45) < 0.1 and abs(record.longitude - 10) < 0.1 for record in records)


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ({"style": "martian"}, "martian is none of"),
        ({"changes": [("meter-phase", 0.5)]}, "no place for meter-phase"),
        ({"changes": [("flood", 0.5)]}, "no change is called flood"),
        ({"changes": [("transformer-phase", 2)]}, "outside the recording"),
    ],
)
def test_what_cannot_be_simulated_is_refused(arguments, problem):
    with pytest.raises(InputError, match=problem):
        area(20, days=1, **arguments)

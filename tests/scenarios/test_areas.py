"""Each meter's phase and transformer in an area, and the one model of all its trees."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.areas.scoring import score, wrong_phases
from monitor.core.errors import InputError
from monitor.core.options import MeterRecord, Options
from monitor.core.reading import VM, Channel, P, Q, Snapshot
from monitor.engine.batch import identify
from simulators import street
from tests.support.areas import learned, meters, recorded, scenario, stream, transformers
from tests.support.learning import history_of
from tests.support.streets import DAY_NS, silent


def test_with_no_records_every_meter_is_placed_and_each_transformer_has_its_ohms():
    model = learned(stream())
    found = score(model, scenario().truth)
    assert (found["wrong_phases"], found["wrongly_certain"]) == (0, 0)
    assert found["right_transformers"] == found["transformers"] == model.diagnostics["transformers"]
    assert found["certain"] > 0.95 * found["claims"]
    assert found["within"] >= 0.75 * found["ohms"] >= 0.6 * found["transformers"]
    assert {round(bus.level_v / 120) for bus in meters(model).values()} == {1, 2}


def test_the_records_give_names_labels_and_places_and_their_errors_are_corrected():
    town = scenario()
    options = recorded(town, wrong_phases=0.15, wrong_transformers=0.05)
    wrong = [
        x
        for x in options.meters
        if (x.phase, x.transformer) != (town.truth.meters[x.bus].phase, town.truth.meters[x.bus].transformer)
    ]
    found = meters(learned(stream(), options))
    assert len(wrong) > 10
    for record in options.meters:
        bus, true = found[record.bus], town.truth.meters[record.bus]
        named = true.transformer in {x.transformer for x in options.meters}  # Else nothing could give its name.
        assert (bus.phase, bus.transformer == true.transformer) == (true.phase, named)
        assert named or not bus.assignment.transformer_certain
        assert (bus.label, bus.latitude, bus.longitude) == (record.label, record.latitude, record.longitude)
    assert all(found[x.bus].assignment.phase_certain for x in wrong)


@pytest.mark.parametrize(
    ("style", "kind", "count"),
    [
        ("mixed", "means", 130),
        ("european", "voltage-unaligned", 130),
        ("american", "wrong-clocks", 90),
        ("american", "some-power", 90),
    ],
)
def test_what_is_certain_is_right_in_other_grids_and_with_poorer_readings(style, kind, count):
    town = scenario(count, style=style, kind=kind)
    model = learned(town.snapshots(), recorded(town, wrong_phases=0.08, wrong_transformers=0.03))
    found = score(model, town.truth)
    assert found["wrong_phases"] <= 0.01 * found["phases"]
    assert found["wrongly_certain"] <= 0.01 * found["certain"]
    assert np.mean([bus.transformer == town.truth.meters[x].transformer for x, bus in meters(model).items()]) > 0.97
    assert found["certain"] > 0.7 * found["claims"]
    if kind == "wrong-clocks":
        assert any("Check the time zone" in warning for warning in model.warnings)
    if kind == "voltage-unaligned":
        assert all(line.r_ohm is None for line in model.lines)


def test_the_model_is_that_of_the_end_of_the_recording():
    changes = (("transformer-phase", 4.4), ("meter-transformer", 4.4))
    town = scenario(changes=changes)
    found = meters(learned(stream(changes=changes), recorded(town)))
    assert {name: (bus.phase, bus.transformer) for name, bus in found.items()} == {
        name: (meter.phase, meter.transformer) for name, meter in town.truth.meters.items()
    }


def test_records_that_name_unknown_meters_and_lack_some_give_warnings_and_a_result():
    first, *others = scenario().records()
    model = learned(stream(), Options(phases=3, meters=(*others, MeterRecord("gone", "a", "T01"))))
    assert "No readings come from 1 meter of the records: gone." in model.warnings
    assert f"The records lack 1 meter: {first.bus}." in model.warnings
    assert meters(model)[first.bus].transformer == first.transformer


def test_a_meter_that_has_hardly_read_stays_where_the_records_have_it_or_is_not_placed():
    snapshots, true = silent(stream(), {"m01"}, 0.2), scenario().truth.meters["m01"]
    blind, known = (learned(snapshots, options) for options in (Options(phases=3), recorded(scenario())))
    assert meters(blind)["m01"].transformer is None
    assert "Too few voltages have come to place 1 meter: m01." in blind.warnings
    bus = meters(known)["m01"]
    assert (bus.transformer, bus.phase, bus.assignment.transformer_certain) == (true.transformer, true.phase, False)


def test_names_that_the_model_would_use_itself_stay_apart():
    names = {"m01": "supply", "m02": "T01", "m03": "junction-1"}
    channels = tuple(Channel(names.get(x.bus, x.bus)) for x in stream()[0].channels)
    records = tuple(replace(x, bus=names.get(x.bus, x.bus)) for x in scenario().records())
    model = learned([replace(x, channels=channels) for x in stream()], Options(phases=3, meters=records))
    assert (model.root, set(meters(model))) == ("supply'", {x.bus for x in channels})
    assert next(bus for bus in model.buses if bus.id == "T01'").transformer == "T01"


@pytest.mark.parametrize("root", [None, "head"])
def test_a_meter_at_the_head_of_the_feeder_is_the_root_and_on_no_transformer(root):
    channels, snapshots = (*stream()[0].channels, Channel("head")), []
    usual_v = np.median([one.values[:, VM] for one in stream()], axis=0)
    for one in stream():
        head = np.full((1, one.values.shape[1]), np.nan)
        head[0, [VM, P, Q]] = 7200 * np.mean(one.values[:, VM] / usual_v), *one.values[:, [P, Q]].sum(axis=0)
        snapshots.append(replace(one, channels=channels, values=np.r_[one.values, head]))
    model = learned(snapshots, replace(recorded(scenario()), root=root))
    assert (model.root, transformers(model)[None]) == ("head", {"head"})
    assert model.diagnostics["transformers"] == len(scenario().truth.transformers)


def test_the_zones_of_the_trunk_are_guesses_that_keep_the_transformers_of_a_lateral_together():
    town = scenario(400, 5, kind="means")
    model = learned(town.snapshots(), recorded(town))
    owner = {bus.id: bus.transformer for bus in model.buses}
    trunk = [line for line in model.lines if not owner[line.to_bus]]
    zones = {owner[x.to_bus]: x.from_bus for x in model.lines if owner[x.to_bus] and not owner[x.from_bus]}
    assert trunk
    assert not any(line.certain or line.r_ohm for line in trunk)
    fed_by = {line.to_bus: line.from_bus for line in town.truth.trunk}
    pairs = [
        (a, b)
        for a in zones
        for b in zones
        if town.truth.transformers[a].phase == town.truth.transformers[b].phase and a != b
    ]
    near = [zones[a] == zones[b] for a, b in pairs if fed_by[fed_by[a]] == fed_by[b]]
    assert np.mean(near) > 1.5 * np.mean([zones[a] == zones[b] for a, b in pairs])


def test_one_street_stays_one_tree_and_takes_the_letters_and_the_name_of_its_records():
    town = street("means", houses=15, days=7, seed=1, three_phase=True, head=False)
    turned = dict(zip("abc", "cab", strict=True))
    records = tuple(
        MeterRecord(x, turned[phase], "Mill Lane", f"No. {x}")
        for x, phase in town.feeder.phases.items()
        if x in town.homes
    )
    model = identify(history_of(town).snapshots(), Options(phases=3, meters=records))
    assert "transformers" not in model.diagnostics
    assert {(x.id, x.phase, x.transformer, x.label) for x in meters(model).values()} == {
        (x.bus, x.phase, x.transformer, x.label) for x in records
    }


def test_voltages_alone_give_the_phases_of_one_street():
    town = scenario(36, style="european", kind="voltage-only")
    found = {name: bus.phase for name, bus in meters(learned(town.snapshots())).items()}
    assert not wrong_phases(found, town.truth)


def test_too_short_a_recording_says_what_is_needed():
    model = identify(stream()[:40], recorded(scenario()))
    assert (model.status, model.lines) == ("learning", ())
    assert model.warnings == ("Too little data: a first model needs 49 intervals of 900 s.",)


def test_past_the_limit_the_first_snapshots_are_refused():
    channels, taken = tuple(Channel(f"m{k}") for k in range(20_001)), []
    values = np.full((len(channels), 6), np.nan)
    values[:, [VM, P]] = 230, 500

    def snapshots():
        for k in range(10_000):
            taken.append(k)
            yield Snapshot(k * 900 * 10**9, channels, values)

    with pytest.raises(InputError, match="20,001 meters, and the limit is 20,000"):
        identify(snapshots(), Options())
    assert len(taken) < 50


@pytest.mark.parametrize("gap_days", [1, 200])
def test_a_gap_in_the_recording_leaves_every_meter_placed(gap_days):
    snapshots = stream(30, 5)
    later = [replace(one, time_ns=one.time_ns + gap_days * DAY_NS) for one in snapshots[320:]]
    model = learned(snapshots[:320] + later, recorded(scenario(30, 5)))
    assert model.diagnostics["meters"] == 30


def test_a_few_transformers_do_not_overrule_their_recorded_phases():
    town = scenario(30, 5)
    found = score(learned(stream(30, 5), recorded(town)), town.truth)
    assert found["wrong_phases"] == 0


def test_spot_voltages_beside_mean_powers_give_no_transformer_its_ohms():
    town = scenario(60, 4, kind="spot-voltage")
    found = score(learned(town.snapshots(), recorded(town)), town.truth)
    assert (found["ohms"], found["wrong_phases"]) == (0, 0)


def test_daily_readings_are_too_few():
    assert "49 intervals of 86400 s" in identify(stream()[::96], recorded(scenario())).warnings[0]

"""Fields and meters that report apart, at several periods or at their own minute: every reading gets its place."""

import random

import numpy as np
import pytest

from monitor.core.reading import VM, P
from monitor.ingest.align.aligner import Aligner
from monitor.stored.codec import decode, encode
from tests.support.metering import MINUTE, START, STREETS, aligned, contents, fields_of, reading, stamped, street

every_street = pytest.mark.parametrize("kind", STREETS)


def sent(readings, name):
    return {
        (one.channel.bus, round((one.time_ns - START) / MINUTE, 6)): fields_of(one)[name]
        for one in readings
        if name in fields_of(one)
    }


@every_street
@pytest.mark.parametrize("seed", range(2))
def test_every_reading_is_in_a_snapshot_with_its_own_stamp(kind, seed):
    readings = street(seed, lost=0.02, **STREETS[kind])
    snapshots, reasons, aligner = aligned(readings, in_order=True)
    assert (reasons.keys() - {"no_interval"}, aligner.accepted) == (set(), len(readings))
    assert stamped(snapshots, VM) == sent(readings, "vm_v")
    assert kind == "registers" or stamped(snapshots, P) == sent(readings, "p_w")


@every_street
def test_rows_at_once_and_a_stream_give_the_same_snapshots(kind, monkeypatch):
    readings = street(3, lost=0.02, **STREETS[kind])
    expected, reasons, slow = aligned(readings)
    singles, add = [], Aligner.add
    monkeypatch.setattr(Aligner, "add", lambda self, one: singles.append(one) or add(self, one))
    monkeypatch.setattr("monitor.ingest.align.aligner.STRIDE_ROWS", 20)
    snapshots, refused, quick = aligned(readings, at_once=True, in_order=True)
    assert contents(snapshots) == contents(expected)
    assert (refused, quick.accepted, quick.missing) == (reasons, slow.accepted, slow.missing)
    assert len(singles) < len(readings) / 3


@every_street
def test_what_is_not_due_is_neither_missing_nor_waited_for(kind):
    aligner, readings = Aligner(), street(4, **STREETS[kind])
    seen = [(one.time_ns - snapshot.time_ns, aligner.missing) for one in readings for snapshot in aligner.add(one)]
    waits_ns, missing = np.array(seen[20:]).T
    assert missing[0] == missing[-1] <= 2 * ("spread" in STREETS[kind])  # The first tick may begin before the stream.
    assert waits_ns.max() <= STREETS[kind].get("spread", 0.5) * MINUTE


@every_street
def test_a_restart_at_any_point_changes_nothing(kind):
    readings, rng = street(5, lost=0.05, **STREETS[kind] | {"minutes": 600}), random.Random(0)
    aligner, snapshots = Aligner(), []
    for one in readings:
        snapshots += aligner.add(one)
        if rng.random() < 0.05:
            stored, aligner = aligner.stored(), Aligner()
            aligner.restore(decode(encode(stored), type(stored)))
    expected, _, unbroken = aligned(readings)
    assert (contents(snapshots + aligner.flush()), aligner.missing) == (contents(expected), unbroken.missing)


@pytest.mark.parametrize(("periods", "tick"), [((10, 15), 5), ((15, 60), 15), ((20, 30), 10), ((1, 15), 1)])
def test_the_tick_divides_all_periods(periods, tick):
    readings = street(0, lambda _: zip(periods, ("vm_v", "p_w"), strict=True), minutes=300, lost=0.02, jitter=0.02)
    assert aligned(readings)[2].period_s == pytest.approx(60 * tick, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_meters_at_their_own_minute_keep_their_tick_as_others_go_missing(seed):
    readings = street(seed, lambda _: [(5, "vm_v")], meters=12, minutes=2000, spread=5, jitter=0.2, lost=0.2)
    snapshots, reasons, _ = aligned(readings, in_order=True)
    minutes = np.array([one.values[:, VM] for one in snapshots[20:-1]])
    since_tick = minutes - 5 * np.arange(len(minutes))[:, None]
    assert not reasons
    assert (np.nanmax(since_tick, axis=0) - np.nanmin(since_tick, axis=0) < 0.5).all()


def test_a_meter_that_drifts_through_a_whole_period_skips_one_tick():
    rng = random.Random(0)
    readings = [reading(5 * k, bus, vm_v=k) for k in range(3000) for bus in "abc"]
    readings += [reading(5.0015 * k + rng.uniform(0, 0.1), "drifting", vm_v=k) for k in range(2999)]
    snapshots, reasons, aligner = aligned(sorted(readings))
    assert (reasons, aligner.missing, len(snapshots)) == ({}, 1, 3000)


def test_a_field_that_starts_to_come_apart_is_waited_for_from_its_second_reading():
    readings = [reading(15 * k, bus, vm_v=k) for k in range(30) for bus in "ab"]
    readings += [reading(15 * k, "b", p_w=k) for k in range(20, 30)]
    snapshots, reasons, _ = aligned(sorted(readings, key=lambda one: one.time_ns))
    assert (reasons, list(stamped(snapshots, P).values())) == ({"late": 1}, list(range(21, 30)))


def test_a_meter_that_slows_down_is_soon_no_longer_missed():
    aligner, missing = Aligner(), []
    for k in range(200):
        closed = [
            one for bus in "ab" + "c" * (k < 20 or k % 2 == 0) for one in aligner.add(reading(15 * k, bus, vm_v=1))
        ]
        missing.append(aligner.missing)
    assert (len(closed), missing[100]) == (1, missing[-1])


def test_a_lost_value_in_a_reading_holds_nothing_up():
    aligner = Aligner()
    for one in street(0, lambda _: [(15, "vm_v p_w")], meters=1, minutes=150):
        aligner.add(one)
    assert len(aligner.add(reading(160, "m0", vm_v=230))) == 1


def test_offsets_are_left_out_for_phasors_and_for_stamps_on_the_tick():
    phasors = street(0, lambda _: [(1, "vm_v va_rad")], minutes=20, jitter=0.1)
    punctual = street(0, lambda _: [(1, "vm_v p_w")], minutes=20)
    assert {one.offsets_s for readings in (phasors, punctual) for one in aligned(readings)[0]} == {None}

import math
import random
from collections import Counter

import numpy as np
import pytest

from monitor.core.reading import Channel, Reading
from monitor.ingest.align.aligner import Aligner
from monitor.ingest.align.cadence import SILENT_PERIODS

SECOND = 10**9
START = 1_772_409_600 * SECOND
QUARTER = 900 * SECOND
YEAR = 365 * 96
BUSES = "abcde"


def reading(tick, bus, period=QUARTER, offset=0):
    """Its first value is its tick, so that a snapshot shows what was put in it."""
    return Reading(START + round(tick * period) + offset, Channel(bus), (tick, *[math.nan] * 5))


def rounds(ticks, buses=BUSES, period=QUARTER):
    return [reading(tick, bus, period) for tick in ticks for bus in buses]


class Stream:
    def __init__(self, readings=(), **options):
        self.reasons, self.snapshots, self.sent = Counter(), [], 0
        self.aligner = Aligner(reject=lambda rejection: self.reasons.update([rejection.reason]), **options)
        self.send(readings)

    def send(self, readings):
        """The ticks of the snapshots that these readings close."""
        closed = [snapshot for one in readings for snapshot in self.aligner.add(one)]
        self.snapshots += closed
        self.sent += len(readings)
        assert self.aligner.accepted + self.aligner.held + self.reasons.total() == self.sent
        return ticks_of(closed)

    def end(self):
        self.snapshots += self.aligner.flush()
        assert self.aligner.accepted + self.reasons.total() == self.sent
        assert (np.diff([snapshot.time_ns for snapshot in self.snapshots]) > 0).all()
        return ticks_of(self.snapshots)


def ticks_of(snapshots):
    assert all(np.nanmin(one.values) == np.nanmax(one.values) for one in snapshots), "ticks are mixed"
    return [np.nanmin(one.values) for one in snapshots]


def test_a_complete_snapshot_closes_with_its_last_reading():
    stream = Stream(rounds(range(10)))
    assert stream.send(rounds([10], "abcd")) == []
    assert stream.send(rounds([10], "e")) == [10]
    assert stream.aligner.period_s == 900
    assert stream.aligner.last_seen == dict.fromkeys(BUSES, START + 10 * QUARTER)
    assert stream.snapshots[0].channels is stream.snapshots[-1].channels


@pytest.mark.parametrize(("lateness_s", "closes_at"), [(None, 14), (900, 12), (0, 11)])
def test_an_incomplete_snapshot_closes_after_the_lateness(lateness_s, closes_at):
    stream = Stream(rounds(range(10)), lateness_s=lateness_s)
    assert stream.send(rounds([10], "abcd") + rounds(range(11, closes_at))) == []
    assert stream.send(rounds([closes_at])) == list(range(10, closes_at + 1))
    stream.send(rounds([10], "e") + rounds([closes_at], "a"))
    assert (stream.reasons, stream.aligner.missing) == ({"late": 1, "repeated": 1}, 1)


@pytest.mark.parametrize("ticks", [1, 2, 3, 40])
def test_meters_that_report_seconds_apart(ticks):
    rng = random.Random(ticks)
    readings = [reading(k, bus, offset=rng.randrange(-20, 90) * SECOND) for k in range(ticks) for bus in BUSES]
    stream = Stream(sorted(readings))
    assert (stream.end(), stream.reasons) == (list(range(ticks)), {})


@pytest.mark.parametrize("resolution_ns", [1, 1_000, 1_000_000])
def test_120_frames_a_second_with_stray_or_rounded_stamps(resolution_ns):
    rng = random.Random(1)
    exact = [one for one in rounds(range(3000), period=SECOND / 120) if rng.random() > 0.05]
    stream = Stream(
        [r._replace(time_ns=(r.time_ns + rng.randrange(40)) // resolution_ns * resolution_ns) for r in exact]
    )
    assert (stream.end(), stream.reasons) == (list(range(3000)), {})


@pytest.mark.parametrize("seed", range(25))
def test_a_skewed_backlog_with_losses_and_a_gap_equals_the_live_stream(seed):
    rng = random.Random(seed)
    period, skew = rng.choice([(QUARTER, 3), (SECOND / 50, 50)])
    ticks = [*range(150), *range(5000, 5150)]
    lag = {bus: rng.uniform(0, skew) for bus in BUSES}
    sent = [(k, reading(tick, bus, period, rng.randrange(999))) for k, tick in enumerate(ticks) for bus in BUSES]
    sent = [entry for entry in sent if rng.random() > 0.03]
    live = Stream([one for _, one in sent])
    backlog = Stream([one for _, one in sorted(sent, key=lambda entry: entry[0] + lag[entry[1].channel.bus])])
    assert live.end() == backlog.end() == ticks
    for ours, theirs in zip(live.snapshots, backlog.snapshots, strict=True):
        assert (ours.time_ns, ours.channels) == (theirs.time_ns, theirs.channels)
        np.testing.assert_equal(ours.values, theirs.values)


def test_repeats_are_used_once_and_may_bring_new_fields():
    stream = Stream([one for one in rounds(range(10)) for _ in range(3)])
    power = reading(10, "a")._replace(values=(99, *[math.nan] * 3, 10, math.nan))
    assert stream.send([reading(10, "a"), power, *rounds([10], "bcde")]) == [10]
    assert stream.snapshots[-1].values[0, 4] == 10
    assert (stream.end(), stream.reasons) == (list(range(11)), {"repeated": 100})


@pytest.mark.parametrize("position", [0, 1, 12, 60, 100])
@pytest.mark.parametrize(("tick", "reason"), [(5 * YEAR, "ahead"), (-26 * YEAR, "late")])
@pytest.mark.parametrize("buses", ["a", "z", BUSES], ids=["one", "stranger", "concentrator"])
def test_a_wild_stamp_does_not_move_the_clock(position, tick, reason, buses):
    readings = rounds(range(20))
    readings[position:position] = rounds([tick], buses)
    stream = Stream(readings)
    assert [closed for closed in ticks_of(stream.snapshots) if closed != tick] == list(range(20))
    if buses != BUSES:  # At either end of a stream, what all buses agree on is a snapshot beyond a gap.
        assert (stream.end(), stream.reasons) == (list(range(20)), {reason: 1})
        assert len(stream.snapshots[-1].channels) == len(BUSES)


@pytest.mark.parametrize(("error", "reason"), [(YEAR, "ahead"), (-YEAR, "late")])
def test_a_device_whose_clock_is_steadily_wrong(error, reason):
    stream = Stream([one for k in range(100) for one in [reading(k + error, "z"), *rounds([k])]])
    assert stream.aligner.held < 5
    assert (stream.end(), stream.reasons) == (list(range(100)), {reason: 100})


@pytest.mark.parametrize("back", [BUSES, "ab"])
@pytest.mark.parametrize("gap", [2, 15, 17, 30, YEAR])
def test_the_clock_follows_the_devices_across_a_gap(gap, back):
    after = range(10 + gap, 40 + gap)
    stream = Stream(rounds(range(10)) + rounds(after, back))
    assert (ticks_of(stream.snapshots), stream.reasons) == ([*range(10), *after], {})


@pytest.mark.parametrize("survivors", ["abcd", "ab", "a"])
def test_silent_devices_stop_delaying_and_can_return(survivors):
    end = 20 + SILENT_PERIODS + 10
    stream = Stream(rounds(range(20)) + rounds(range(20, end), survivors))
    assert stream.send(rounds([end], survivors)) == [end]
    stream.send(rounds(range(end + 1, end + 4)))
    assert not np.isnan(stream.snapshots[-1].values[:, 0]).any()
    assert stream.end() == list(range(end + 4))


def test_a_new_channel_joins_at_the_end():
    stream = Stream(rounds(range(10), "bcd") + rounds(range(10, 13), "bcda"))
    assert [channel.bus for channel in stream.snapshots[-1].channels] == list("bcda")
    assert stream.snapshots[-1].values[:, 0].tolist() == [12] * 4


def test_a_configured_period_is_kept():
    stream = Stream(
        [reading(k, bus, offset=s * SECOND) for k in range(9) for s in (0, 9) for bus in "ab"], period_s=900
    )
    assert (stream.end(), stream.reasons) == (list(range(9)), {"repeated": 18})


def test_channels_are_limited(monkeypatch):
    monkeypatch.setattr("monitor.ingest.align.aligner.MAX_CHANNELS", 200)
    stream = Stream(rounds(range(7), [str(bus) for bus in range(203)]))
    assert (stream.end(), stream.reasons) == (list(range(7)), {"too_many_channels": 21})
    assert stream.snapshots[-1].values.shape[0] == 200


@pytest.mark.parametrize("seed", range(30))
def test_chaos_keeps_order_and_accounts_for_every_reading(seed):
    rng = random.Random(seed)
    spread = rng.choice([1, 10**6, SECOND, QUARTER, YEAR * QUARTER])
    stream = Stream(
        [
            reading(0, rng.choice(BUSES), offset=k * SECOND // 7 + rng.randrange(spread))
            for k in range(rng.randrange(900))
        ]
    )
    assert stream.end()


@pytest.mark.parametrize("seed", range(10))
def test_free_running_devices_spread_over_the_whole_period(seed):
    rng = random.Random(seed)
    offsets = {str(bus): rng.randrange(QUARTER) for bus in range(20)}
    stream = Stream()
    readings = sorted(reading(k, bus, offset=offset) for k in range(200) for bus, offset in offsets.items())
    snapshots = [snapshot for one in readings for snapshot in stream.aligner.add(one)]
    assert len(snapshots) >= 199
    assert not any(np.isnan(snapshot.values[:, 0]).any() for snapshot in snapshots[20:])


def test_the_period_is_still_learned_after_a_lone_snapshot():
    stream = Stream(rounds([0]))
    assert stream.end() == [0]
    stream.send(rounds(range(10)))
    assert (stream.end(), stream.aligner.period_s, stream.reasons) == (list(range(10)), 900, {"late": 5})

from dataclasses import replace

from monitor.engine.meters.readings import MAX_SPAN_S, PART_SNAPSHOTS, Readings
from tests.support.streets import DAY_NS, snapshots


def filled(readings, times_ns):
    first = snapshots()[0]
    for time_ns in times_ns:
        readings.add(replace(first, time_ns=first.time_ns + time_ns))
    return readings


def test_the_memory_is_bounded_and_the_latest_readings_are_kept():
    channels = len(snapshots()[0].channels)
    readings = filled(Readings(cells=1000 * channels), range(20 * PART_SNAPSHOTS))
    assert 1000 * channels * 12 <= readings.size_bytes <= (1000 + PART_SNAPSHOTS) * channels * 12
    assert (readings.whole().times_ns - snapshots()[0].time_ns).tolist() == [*range(20 * PART_SNAPSHOTS)][-1000:]


def test_those_of_another_season_are_not_learned_from():
    times_ns = filled(Readings(), range(0, 200 * DAY_NS, DAY_NS // 4)).whole().times_ns
    assert times_ns[-1] - times_ns[0] == MAX_SPAN_S * 10**9
    assert len(filled(Readings(), [*range(500), *range(7000 * DAY_NS, 7000 * DAY_NS + 20)]).whole()) == 20

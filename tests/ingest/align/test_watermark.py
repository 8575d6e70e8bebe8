import random
from copy import deepcopy

import pytest

from monitor.core.reading import Channel, Reading
from monitor.ingest.align.watermark import MAX_SEEN_ONCE, Watermark

PERIOD = 900 * 10**9
BUSES = "abcde"


def deliver(watermark, bus, ticks):
    readings = [Reading(round(tick * PERIOD), Channel(bus), ()) for tick in ticks]
    if known := [one for one in readings if watermark.note(one.channel, one.time_ns)]:
        watermark.update(known, PERIOD)


def prompt(ticks, watermark=None, buses=BUSES):
    watermark = watermark or Watermark()
    for tick in ticks:
        for bus in buses:
            deliver(watermark, bus, [tick])
    return watermark


def test_nothing_is_complete_until_most_devices_have_delivered_three_times():
    assert prompt(range(1, 3)).complete_ns() == -1
    assert prompt(range(1, 4)).prompt


def test_each_device_is_allowed_its_own_delay():
    watermark = Watermark()
    for tick in range(20, 100):
        prompt([tick], watermark, "abc")
        deliver(watermark, "d", [tick - 10])
        if tick % 8 == 3:
            deliver(watermark, "e", range(tick - 7, tick + 1))
    allowed = {channel.bus: habit.allowed_ns / PERIOD for channel, habit in watermark.habits.items()}
    assert allowed == pytest.approx({"a": 0, "b": 0, "c": 0, "d": 15, "e": 10.5}, abs=1.5)
    assert (watermark.complete_ns(), watermark.prompt) == (89 * PERIOD, False)
    prompt(range(100, 130), watermark, "abc")
    assert watermark.complete_ns() == pytest.approx(114 * PERIOD, abs=2 * PERIOD)


def test_one_late_batch_and_any_history_teach_nothing():
    watermark = prompt(range(1000, 1030))
    deliver(watermark, "a", range(900, 1000))
    deliver(watermark, "new", range(50))
    assert prompt(range(1030, 1032), watermark).prompt


def test_a_habit_is_unlearned():
    watermark = Watermark()
    for tick in range(8, 80, 8):
        for bus in BUSES:
            deliver(watermark, bus, range(tick - 7, tick + 1))
    assert not watermark.prompt
    assert prompt(range(73, 100), watermark).prompt


def test_those_that_remain_move_the_clock():
    assert prompt(range(30, 60), prompt(range(1, 30)), "a").clock_ns == 59 * PERIOD


def test_a_wild_stamp_is_forgotten_at_the_next_sound_one():
    watermark = prompt(range(1, 30))
    deliver(watermark, "a", [10**5])
    assert prompt([30], watermark).reached_ns(0.01) == watermark.clock_ns == 30 * PERIOD


def test_names_that_come_once_are_bounded_and_have_no_vote():
    watermark = prompt(range(1, 30))
    for number in range(MAX_SEEN_ONCE + 5):
        deliver(watermark, str(number), [1000])
    assert (len(watermark.habits), len(watermark.seen_once), watermark.clock_ns) == (5, MAX_SEEN_ONCE, 29 * PERIOD)


@pytest.mark.parametrize("seed", range(10))
def test_the_short_way_for_a_usual_reading_does_what_the_long_one_does(seed):
    rng, short, taken = random.Random(seed), prompt(range(1, 20)), 0
    long = deepcopy(short)
    for tick in range(20, 300):
        for bus in rng.sample(BUSES, rng.choice([5, 5, 5, 4, 1]) if seed % 2 else 5):
            stamp = tick + rng.choices([0, rng.uniform(0, 0.01), -5, 500], [200, 100 * (seed > 5), 1, 1])[0]
            deliver(long, bus, [stamp])
            if short.note_usual(Channel(bus), round(stamp * PERIOD)):
                taken += 1
            else:
                deliver(short, bus, [stamp])
            assert short == long
    assert taken > 20

"""Streams with the faults of real devices' clocks, from messages to snapshots and events."""

import json
import math
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import VA, VM
from monitor.engine.tracker import GridTracker
from monitor.service.config.settings import GridConfig
from monitor.service.grid.intake import Intake
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import source_of
from monitor.stored.codec import decode, encode
from tests.service.fakes import new_intake
from tests.support.devices import NOON_S

OSLO = ZoneInfo("Europe/Oslo")


def send(intake, bus, time, **values):
    topic = f"gridmon/north/readings/{bus}"
    return intake.take(Message(topic, json.dumps({"time": time, "vm_v": 230} | values).encode()), source_of(topic))


def counted(intake):
    return {reason: count for reason, count in intake.rejected.items() if count}


def restarted(intake, config):
    fresh = Intake(config, intake.sequencer.archive, rejected=intake.rejected)
    fresh.restore(*(decode(encode(part), type(part)) for part in intake.stored()))
    return fresh


@pytest.mark.parametrize(("minutes", "copies"), [(5, 3), (15, 2), (30, 2), (60, 1)])
def test_the_repeated_autumn_hour_is_read_by_each_devices_order(minutes, copies):
    config, snapshots = GridConfig(zone=OSLO), []
    intake = new_intake(config)
    instants = [datetime(2026, 10, 24, 21, tzinfo=UTC) + timedelta(minutes=at) for at in range(0, 420, minutes)]
    for instant in instants:
        if instant.hour == 1 and not instant.minute:
            intake = restarted(intake, config)
        for bus in "12" * copies:
            snapshots += send(intake, bus, instant.astimezone(OSLO).replace(tzinfo=None).isoformat())
    snapshots += intake.sequencer.flush()
    assert [snapshot.time_ns / 1e9 for snapshot in snapshots] == [instant.timestamp() for instant in instants]
    assert intake.sequencer.accepted == 2 * len(instants)


def test_a_zone_leaves_other_stamps_alone_and_has_no_skipped_hour():
    intake = new_intake(GridConfig(zone=OSLO))
    for bus, time in enumerate(
        ["2026-03-02 13:00:00", "2026-03-02T12:00:00Z", NOON_S, str(NOON_S), "2026-03-29T02:30"]
    ):
        send(intake, bus, time)
    (snapshot,) = intake.sequencer.flush()
    assert (snapshot.time_ns, len(snapshot.channels), counted(intake)) == (NOON_S * 10**9, 4, {"bad_time": 1})


def test_with_no_zone_stamps_are_utc_with_one_warning():
    program = (
        "from monitor.ingest.messages.native import decode\n"
        "for second in b'01':\n"
        """    print(decode(b'{"time": "2026-03-02T12:00:0%c", "vm_v": 1}' % second, '7')[0][0].time_ns // 10**9)"""
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr.count("UTC")) == ([str(NOON_S), str(NOON_S + 1)], 1)


def events_of(snapshots):
    tracker = GridTracker.new("north", Options())
    return [event for snapshot in snapshots for event in tracker.feed(snapshot) if event.kind != "model_ready"]


@pytest.mark.parametrize("period_s", [1, 60, 900])
@pytest.mark.parametrize(("hours", "words"), [(1, "1 hour ahead of"), (-1, "1 hour behind"), (-2, "2 hours behind")])
@pytest.mark.parametrize("since", [0, 8])
def test_a_device_whole_hours_off_is_a_fault_with_its_offset_until_it_is_set_right(period_s, hours, words, since):
    intake, snapshots = new_intake(GridConfig()), []
    for tick in range(50):
        for bus in "1234":
            offset_s = 3600 * hours * (bus == "2" and since <= tick < 32)
            snapshots += send(intake, bus, NOON_S + tick * period_s + offset_s)
    events = events_of(snapshots)
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert {(event.kind, event.cause, event.buses) for event in events} == {("sensor_fault", "clock_offset", ("2",))}
    assert words in events[1].summary
    assert not np.isnan(snapshots[-1].values[:, VM]).any()


def test_batches_that_come_hours_late_are_aligned_and_are_no_fault():
    intake, snapshots = new_intake(GridConfig(period_s=900, lateness_s=4 * 3600)), []
    for tick in range(64):
        for bus in "123":
            snapshots += send(intake, bus, NOON_S + tick * 900, p_w=tick)
        for earlier in range(tick - 11, tick - 3) if tick % 8 == 3 and tick > 8 else ():
            snapshots += send(intake, "4", NOON_S + earlier * 900, p_w=earlier)
    assert (counted(intake), events_of(snapshots), len(snapshots)) == ({}, [], 56)
    assert [set(snapshot.values[:, 4]) for snapshot in snapshots] == [{tick} for tick in range(56)]


def test_angles_in_any_range_are_the_same_phasor():
    intake = new_intake(GridConfig())
    for bus, degrees in enumerate([240, -120, 240 + 360 * 100_000]):
        send(intake, bus, NOON_S, va_deg=degrees)
    (snapshot,) = intake.sequencer.flush()
    np.testing.assert_allclose(np.exp(1j * snapshot.values[:, VA]), complex(-0.5, -math.sqrt(0.75)), atol=1e-9)

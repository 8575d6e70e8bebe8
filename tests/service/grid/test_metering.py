"""Smart meters' fields and energies in the daemon: live, across a restart, and replayed from the archive."""

import io
import json
import random

import numpy as np
import pytest

from monitor.core.clock import LAST_NS
from monitor.core.options import Options
from monitor.core.reading import P
from monitor.engine.checkpoint import restored_snapshots, stored_snapshots
from monitor.ingest.recording import read_snapshots
from monitor.service.archive.replay import Replay
from monitor.service.config.settings import GridConfig
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import source_of
from monitor.stored import schema
from monitor.stored.codec import decode, encode
from tests.service.fakes import new_intake
from tests.service.grid.test_intake import counted, restarted
from tests.support.metering import MINUTE, START, STREETS, aligned, contents, fields_of, message, stamped, street

CONFIG = GridConfig()


def live(readings, restarts=0.0, between=lambda intake, one: None):
    intake, snapshots, rng = new_intake(CONFIG), [], random.Random(0)
    for position, one in enumerate(readings, 1):
        intake.sequencer.archive.position = position
        snapshots += intake.take(sent := message(one), source_of(sent.topic))
        between(intake, one)
        if rng.random() < restarts:
            intake.sequencer.archive.seal()
            intake = restarted(intake, CONFIG)
    return snapshots + intake.sequencer.flush(), intake


def files_of(intake):
    archive = intake.sequencer.archive
    archive.seal()
    return dict(archive.contents(archive.segments()))


def replayed(intake):
    return list(
        Replay("north", Options(), intake.sequencer.aligner.period_s, files_of(intake), -1, LAST_NS)._snapshots()
    )


def registers(**settings):
    return street(1, **STREETS["registers"] | {"minutes": 900} | settings)


@pytest.mark.parametrize("restarts", [0, 0.02])
@pytest.mark.parametrize("kind", STREETS)
def test_the_stream_and_its_archive_give_the_snapshots_of_a_recording(kind, restarts):
    readings = street(2, lost=0.02, **STREETS[kind] | {"minutes": 900})
    expected, reasons, _ = aligned(readings, in_order=True)
    snapshots, intake = live(readings, restarts)
    assert contents(snapshots) == contents(expected) == contents(replayed(intake))
    assert (counted(intake), intake.sequencer.accepted, intake.sequencer.missed.count) == (reasons, len(readings), 0)


def test_a_late_register_reading_gives_its_two_powers_in_the_replay():
    readings = registers()
    late = next(one for one in readings[800:] if "register_import_wh" in fields_of(one))
    snapshots, intake = live([*(one for one in readings if one is not late), late])
    expected = stamped(aligned(readings)[0], P)
    assert len(stamped(snapshots, P)) == len(expected) - 2
    assert (counted(intake), intake.sequencer.missed.count) == ({"no_interval": 1}, 1)
    assert stamped(replayed(intake), P) == expected


@pytest.mark.parametrize("apart", [False, True])
def test_registers_in_batches_give_the_same_powers(apart):
    readings, batches = registers(minutes=24 * 240), {}
    for one in readings:
        key = (one.time_ns - START) // (240 * MINUTE), apart and "vm_v" in fields_of(one), one.channel.bus
        batches.setdefault(key, []).append({"time": one.time_ns} | fields_of(one))
    intake, snapshots = new_intake(CONFIG), []
    for (_, _, bus), batch in sorted(batches.items()):
        topic = f"gridmon/north/readings/{bus}"
        snapshots += intake.take(Message(topic, json.dumps(batch).encode()), source_of(topic))
    snapshots += intake.sequencer.flush()
    assert (counted(intake), intake.sequencer.missed.count) == ({}, 0)
    assert contents(snapshots) == contents(aligned(readings)[0])


def test_registers_that_are_collected_less_often_than_the_voltages_are_soon_waited_for():
    def collected_ns(one):
        return one.time_ns if "vm_v" in fields_of(one) else one.time_ns + (START - one.time_ns) % (240 * MINUTE)

    readings = street(1, lambda _: [(15, "vm_v"), (15, "register_wh")], minutes=12 * 240 - 10, meters=4)
    snapshots, intake = live(sorted(readings, key=lambda one: (collected_ns(one), one.channel.bus)))
    assert contents(snapshots[-100:]) == contents(aligned(readings)[0][-100:])
    assert 220 * 60 <= intake.sequencer.allowed_lateness_s <= 360 * 60


def test_aligning_again_loses_no_power_and_counts_nothing_twice():
    def realign(intake, one):
        if one is readings[len(readings) // 2]:
            intake.sequencer.realign(intake.sequencer.closed_ns, intake.sequencer.aligner.period_s)

    readings = street(1, lambda _: [(5, "vm_v"), (60, "register_wh")], minutes=1500, lost=0.05)
    (snapshots, intake), (expected, unbroken) = live(readings, between=realign), live(readings)
    assert (contents(snapshots), counted(intake)) == (contents(expected), counted(unbroken))


def test_the_archive_keeps_registers_as_they_came():
    readings = registers()
    (data,) = files_of(live(readings)[1]).values()
    snapshots = list(read_snapshots(io.BytesIO(data), name="day", reject=pytest.fail))
    assert contents(snapshots) == contents(aligned(readings)[0])
    assert np.allclose(list(stamped(snapshots, P).values()), 1000)


def test_a_checkpoint_keeps_the_stamps_of_waiting_snapshots():
    snapshots = aligned(street(0, **STREETS["own minute"] | {"minutes": 50}))[0]
    stored = [decode(encode(one), schema.Snapshot) for one in stored_snapshots(snapshots)]
    assert snapshots[0].offsets_s is not None
    assert contents(restored_snapshots(stored, snapshots[-1].channels)) == contents(snapshots)

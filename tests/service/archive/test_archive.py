import io
import math
import random

import numpy as np
import pytest

from monitor.core.reading import Channel, Reading
from monitor.ingest.recording import read_snapshots
from monitor.service.archive.archives import Archives
from monitor.service.archive.table import DAY_NS, lacking, merged
from monitor.service.store.folder import StorageErrors

START_NS, HOUR_NS, NAN = 20_514 * DAY_NS, DAY_NS // 24, math.nan
CHANNELS = [Channel("007"), Channel("7", "b"), Channel("7", "b", "=A1/../ü"), Channel("nan")]
everywhere = pytest.mark.parametrize("on_disk", [True, False], ids=["on disk", "in memory"])


def opened(folder, days=400, megabytes=100, position=1, errors=None):
    archives = Archives(folder, errors or StorageErrors())
    return archives.open("north", archives.limits(days, megabytes), position)


def hourly(hours, seed=0):
    rng = random.Random(seed)
    values = lambda: (round(rng.gauss(230, 1), 1), NAN, NAN, NAN, rng.random(), NAN)  # noqa: E731
    return [Reading(START_NS + hour * HOUR_NS, channel, values()) for hour in hours for channel in CHANNELS]


def filled(archive, readings):
    for reading in readings:
        archive.add(reading)
    return archive


def contents(archive, *span):
    tables = archive.read(*span)
    return [
        repr((time_ns, one.channels[at], tuple(x.tolist()))) for one in tables for time_ns, at, x in one.rows.tolist()
    ]


def texts(readings):
    return [repr(tuple(reading)) for reading in readings]


@everywhere
@pytest.mark.parametrize("seed", range(3))
def test_readings_in_any_order_and_twice_come_back_once_in_time_order_and_exact(tmp_path, on_disk, seed):
    rng, readings = random.Random(seed), hourly(range(100))
    archive = opened(tmp_path if on_disk else None)
    for reading in rng.sample(2 * readings, 2 * len(readings)):
        archive.add(reading)
        if rng.random() < 0.02:
            rng.choice([archive.seal, archive.write, archive.tidy])()
    assert contents(archive) == texts(readings)
    assert contents(archive, START_NS + 20 * HOUR_NS, START_NS + 50 * HOUR_NS) == texts(readings[21 * 4 : 51 * 4])
    archive.write()
    for _ in range(2):
        archive.tidy()
    assert archive.count == len(readings)
    if on_disk:
        assert contents(opened(tmp_path)) == texts(readings)
        assert len(list(tmp_path.glob("archive/*/*"))) == 5


@pytest.mark.parametrize("sealed", [False, True])
def test_a_second_reading_adds_fields_and_changes_none(sealed):
    first = Reading(START_NS, CHANNELS[0], (230.0, *[NAN] * 5))
    second = first._replace(values=(1.0, NAN, NAN, NAN, 500.0, NAN))
    archive = filled(opened(None), [first])
    if sealed:
        archive.seal()
    archive.position += 1
    assert archive.has(first._replace(values=(1.0, *[NAN] * 5)))
    assert not any(
        map(archive.has, [second, first._replace(time_ns=START_NS + 1), first._replace(channel=CHANNELS[1])])
    )
    known = merged(archive.read())
    archive.add(second)
    assert archive.has(second)
    assert contents(archive) == texts([first._replace(values=(230.0, NAN, NAN, NAN, 500.0, NAN))])
    assert [len(lacking(known, offered).rows) for offered in (known, merged(archive.read()))] == [0, 1]


def test_a_file_of_the_archive_is_a_recording(tmp_path):
    filled(opened(tmp_path), hourly(range(24))).write()
    (path,) = tmp_path.glob("archive/*/2026-03-02.*.parquet")
    snapshots = list(read_snapshots(io.BytesIO(path.read_bytes()), name="day", reject=pytest.fail))
    assert (len(snapshots), set(snapshots[0].channels)) == (24, set(CHANNELS))


@everywhere
def test_the_oldest_days_go_and_a_wild_stamp_costs_one(tmp_path, on_disk):
    archive = filled(opened(tmp_path if on_disk else None, days=3), hourly([*range(120), 24 * 3650]))
    archive.write()
    archive.tidy()
    assert contents(archive)[:-4] == texts(hourly(range(120))[72 * 4 :])
    assert archive.oldest_accepted_ns(START_NS + 119 * HOUR_NS) == START_NS + 2 * DAY_NS


@everywhere
def test_its_size_is_bounded_and_the_newest_stay(tmp_path, on_disk):
    archive = opened(tmp_path if on_disk else None, megabytes=0.02)
    for day in range(40):
        filled(archive, hourly(range(24 * day, 24 * day + 24), day)).write()
        archive.tidy()
        assert archive.size_bytes <= 20_000
    assert sum(path.stat().st_size for path in tmp_path.glob("archive/*/*")) == archive.size_bytes * on_disk
    oldest_ns = archive.oldest_accepted_ns(START_NS + 40 * DAY_NS)
    assert START_NS + 20 * DAY_NS < oldest_ns == next(archive.read()).rows["time_ns"][0]
    assert contents(archive)[-96:] == texts(hourly(range(24 * 39, 24 * 40), 39))


def test_with_no_folder_the_grids_share_one_bound(monkeypatch):
    monkeypatch.setattr("monitor.service.archive.archives.MEMORY_BYTES", 100_000)
    archives = Archives(None, StorageErrors())
    both = [archives.open(grid, archives.limits(400, 100)) for grid in "ab"]
    for archive in both:
        filled(archive, hourly(range(2000))).bound_memory()
        assert 40_000 < archive.size_bytes <= 50_000


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:60] + b"?" + data[61:], lambda _: b""])
def test_a_damaged_file_costs_its_own_readings_and_is_counted_and_kept(tmp_path, caplog, damage):
    readings, errors = hourly(range(72)), StorageErrors()
    filled(opened(tmp_path), readings).write()
    (path,) = tmp_path.glob("archive/*/2026-03-03.*")
    path.write_bytes(damaged := damage(path.read_bytes()))
    for _ in range(2):
        assert contents(opened(tmp_path, errors=errors)) == texts(readings[:96] + readings[192:])
    assert (errors.count, [kept.read_bytes() for kept in tmp_path.glob("archive/*/*.damaged-*")]) == (1, [damaged])
    assert "its 96 readings are lost" in caplog.text


def test_a_replay_of_the_journal_sees_the_archive_as_it_was(tmp_path):
    archive, readings = opened(tmp_path, position=10), hourly(range(10))
    filled(archive, readings[:20]).write()
    archive.position = 20
    filled(archive, readings[20:]).write()
    again = opened(tmp_path, position=10)
    again.tidy()
    assert (contents(again), again.has(readings[20])) == (texts(readings[:20]), False)
    again.reveal()
    assert contents(again) == texts(readings)


def test_what_the_disk_refuses_stays_in_memory_and_replaces_nothing_until_it_is_written(tmp_path, monkeypatch):
    archive, readings = opened(tmp_path), hourly(range(10))
    filled(archive, readings[:20]).write()
    with monkeypatch.context() as patch:
        patch.setattr("monitor.service.archive.files.write_atomically", lambda *_: open("/", "w"))  # noqa: PTH123, SIM115
        filled(archive, readings[20:]).seal()
        for _ in range(2):
            with pytest.raises(OSError, match="directory"):
                archive.tidy()
        assert (contents(archive), contents(opened(tmp_path))) == (texts(readings), texts(readings[:20]))
    archive.write()
    assert (contents(opened(tmp_path)), len(list(tmp_path.glob("archive/*/*")))) == (texts(readings), 1)


def test_parts_that_a_kill_left_beside_their_merger_go_with_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr("monitor.service.archive.archive.SMALL_ROWS", 30)
    archive, readings = opened(tmp_path), hourly(range(10))
    for part in (readings[:20], readings[20:]):
        filled(archive, part).write()
    parts = {path: path.read_bytes() for path in tmp_path.glob("archive/*/*")}
    for _ in range(2):
        archive.tidy()
    for path, data in parts.items():
        path.write_bytes(data)
    archive = opened(tmp_path)
    assert archive.count == 80
    archive.tidy()
    assert (archive.count, contents(opened(tmp_path))) == (40, texts(readings))


def test_an_amendment_reaches_the_files(tmp_path):
    archive = filled(opened(tmp_path), readings := hourly(range(50)))
    archive.amend(lambda table: table.where(table.of_channels(lambda channel: channel.bus != "7")))
    archive.write()
    assert contents(opened(tmp_path)) == texts(one for one in readings if one.channel.bus != "7")
    assert np.all([b"=A1" not in path.read_bytes() for path in tmp_path.glob("archive/*/*")])

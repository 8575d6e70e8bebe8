"""What an import prepares, for rows in any order and an archive that has some of them."""

import numpy as np
import pytest

from monitor.core.reading import VM, P
from monitor.ingest import recording
from monitor.service.archive import importing
from monitor.service.archive.files import segments_in
from monitor.service.archive.importing import Prepared, prepare
from monitor.service.archive.table import DAY_NS
from tests.support.archives import archive_at, same, stored, table_of, village

TABLE = table_of(village(5 * 96))
DAY, LAST_NS = 7 * 96, int(TABLE.rows["time_ns"][-1])


@pytest.fixture
def load(tmp_path):
    def load(rows, **limits):
        (folder := tmp_path / "prepared").mkdir(exist_ok=True)
        archive = archive_at(tmp_path, writing=True, **limits)
        batches = recording.sorted_rows(np.array_split(rows, 20), folder)
        result = prepare(batches, TABLE.channels, archive, folder)
        assert sum(segment.count for segment in segments_in(folder)) == result.added
        archive.position = 1
        archive.move_in(folder)
        archive.tidy()
        return result

    return load


def test_any_order_gives_the_same_archive_also_where_nothing_fits_in_memory(load, tmp_path, monkeypatch):
    for name, rows in (("RUN_ROWS", 300), ("PIECE_ROWS", 16), ("ROUND_PIECES", 4)):
        monkeypatch.setattr(recording, name, rows)
    monkeypatch.setattr(importing, "MAX_ROWS", 200)
    shuffled = np.random.default_rng(0).permutation(np.concatenate([TABLE.rows, TABLE.rows[:50]]))
    assert load(shuffled) == Prepared(added=5 * DAY, repeated=50, last_ns=LAST_NS)
    assert same(stored(tmp_path), TABLE)


def test_only_what_is_lacking_is_added_and_a_stored_value_stands(load, tmp_path):
    voltages = TABLE.rows[: 2 * DAY].copy()
    voltages["values"][DAY:, P:] = np.nan
    load(voltages)
    other = TABLE.rows.copy()
    other["values"][:DAY, VM] += 1
    assert load(other) == Prepared(added=4 * DAY, present=DAY, last_ns=LAST_NS)
    assert load(other) == Prepared(present=5 * DAY, last_ns=LAST_NS)
    assert same(stored(tmp_path), TABLE)


def test_fields_in_rows_of_their_own_are_one_reading(load, tmp_path):
    voltages, powers = TABLE.rows.copy(), TABLE.rows.copy()
    voltages["values"][:, P:], powers["values"][:, VM] = np.nan, np.nan
    assert load(np.concatenate([powers, voltages])) == Prepared(added=5 * DAY, last_ns=LAST_NS)
    assert same(stored(tmp_path), TABLE)


def test_what_the_archive_would_drop_is_counted_and_left_out(load, tmp_path):
    load(TABLE.rows[:DAY])
    assert load(TABLE.rows, days=3) == Prepared(3 * DAY, DAY, past_days=DAY, displaced=DAY, last_ns=LAST_NS)
    assert load(TABLE.rows, days=3) == Prepared(0, 3 * DAY, past_days=2 * DAY, last_ns=LAST_NS)
    room_mb = archive_at(tmp_path).size_bytes * 4.5 / 3e6
    assert load(TABLE.rows, megabytes=room_mb) == Prepared(DAY, 3 * DAY, past_size=DAY, last_ns=LAST_NS)
    assert archive_at(tmp_path).count == 4 * DAY


def test_one_wrong_clock_does_not_move_the_end(load):
    rows = TABLE.rows.copy()
    rows["time_ns"][0] += 1000 * DAY_NS
    assert load(rows).last_ns == LAST_NS

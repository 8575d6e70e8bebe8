"""The quick ways through a recording give what the plain ways give."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.errors import InputError
from monitor.core.reading import Channel
from monitor.ingest.align import aligner as align
from monitor.ingest.align.aligner import Aligner
from monitor.ingest.recording import read_snapshots
from monitor.ingest.row_arrays import ROW, as_readings
from monitor.ingest.tables import arrow, reader

CHANNELS = [Channel("z"), *(Channel("m", phase) for phase in "abc"), Channel("m", "a", "z"), Channel("b"), Channel("c")]


def stream(seed, jitter, faults):
    """Drifting stamps, with losses, repeats, strays, a gap, and a channel that comes and goes."""
    random = np.random.default_rng(seed)
    rows = np.zeros((120, len(CHANNELS)), ROW)
    ticks = np.arange(120) + 1000 * (np.arange(120) > random.integers(200)) + random.normal(0, jitter, 120).cumsum() / 4
    rows["time_ns"] = 17 * 10**17 + ((ticks[:, None] + random.uniform(-jitter, jitter, rows.shape)) * 6e10).astype(int)
    rows["time_ns"] += (random.random(rows.shape) < faults) * random.integers(-(10**12), 10**12, rows.shape)
    rows["channel"], rows["values"] = np.arange(len(CHANNELS)), random.random((*rows.shape, 6))
    copies = random.choice(3, rows.shape, p=[faults, 1 - 2 * faults, faults])
    copies[slice(*np.sort(random.integers(-60, 120, 2)).clip(0)), -1] = 0
    rows = rows.ravel().repeat(copies.ravel())
    return rows[np.argsort(rows["time_ns"], kind="stable")]


def plain(snapshots):
    return [(one.time_ns, one.channels, one.values.tobytes(), repr(one.offsets_s)) for one in snapshots]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 0.3, 0.5]), st.sampled_from([0, 0.002, 0.03]), st.integers(1, 4))
def test_rows_at_once_equal_rows_one_by_one(seed, jitter, faults, parts):
    refused, expected = [], []
    quick, slow = Aligner(reject=refused.append, in_order=True), Aligner(reject=expected.append, in_order=True)
    rows = stream(seed, jitter, faults)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(align, "STRIDE_ROWS", 10)
        at_once = [one for part in np.array_split(rows, parts) for one in quick.add_rows(part, CHANNELS)]
    one_by_one = [one for reading in as_readings(rows, CHANNELS) for one in slow.add(reading)]
    assert plain(at_once + quick.flush()) == plain(one_by_one + slow.flush())
    assert (refused, quick.accepted, quick.missing) == (expected, slow.accepted, slow.missing)
    assert quick.last_seen == slow.last_seen


def test_a_regular_stream_is_not_taken_one_by_one(monkeypatch):
    rows, singles, add = stream(4, 0.1, 0), [], Aligner.add
    monkeypatch.setattr(align, "STRIDE_ROWS", 10)
    monkeypatch.setattr(Aligner, "add", lambda self, reading: singles.append(reading) or add(self, reading))
    assert len(list(Aligner().add_rows(rows, CHANNELS))) == 120
    assert len(singles) < len(rows) / 2


STAMPS = [
    "{}",
    "{}000",
    "{}000000",
    "{}000000001",
    "{}.5",
    "2026-03-02T00:{1:02}:00.123456789+01:00",
    "13/3/2026 0:{1:02}",
]
ODD_CELLS = [
    *(
        "",
        " ",
        "NA",
        "nan",
        "nan(1)",
        "inf",
        "-1",
        "+1",
        "1e3",
        "1_0",
        "0x10",
        "−1",
        "1,5",
        "1.5 ",
        ".5",
        "1.",
        "007",
        "time",
    ),
    *('"1"', '""', '"a;b"', '"a""b"', '"a"b', ' "1"', '"', '"a\nb"', ";", "\n", "#", "\0", "Süd", "9" * 19, "9" * 20),
    *("2026-02-30T00:00:00Z", "2026-03-02T24:00:00Z", "1969-12-31T00:00:00Z", "2026-03-02T00:00:60Z"),
]


def outcome(text):
    rejections = []
    try:
        return plain(read_snapshots(io.BytesIO(text.encode()), name="f", reject=rejections.append)), rejections
    except InputError as error:
        return error.problems


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.sampled_from(STAMPS),
    st.sampled_from(".,"),
    st.lists(st.tuples(st.integers(16, 63), st.sampled_from(ODD_CELLS)), max_size=2),
)
def test_arrow_reads_what_python_reads(stamp, mark, changes):
    rows = ([stamp.format(1_772_409_600 + k, k), bus, f"23{k}{mark}1", "x"] for k in range(8) for bus in ("007", "NA"))
    cells = [cell for row in rows for cell in row]
    for at, cell in changes:
        cells[at] = cell
    text = "time;bus;vm_v;note\n" + "".join(";".join(cells[at : at + 4]) + "\n" for at in range(0, 64, 4))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "BATCH_ROWS", 4)
        quick = outcome(text)
        patch.setattr(arrow, "split", lambda *_: None)
        assert quick == outcome(text)


def test_arrow_takes_plain_and_simply_quoted_rows():
    columns = arrow.split('"007",1.5\nNA,\n', ",", 2, {"bus": 0, "p_w": 1})
    assert list(columns["bus"]) == ["007", "NA"]
    np.testing.assert_equal(columns["p_w"].floats("."), [1.5, np.nan])

import gzip
import io
import math

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.ingest import recording
from monitor.ingest.fields import MAX_CHANNELS
from monitor.ingest.recording import read_snapshots
from monitor.ingest.tables.reader import BATCH_ROWS
from monitor.ingest.tables.table import MAX_PROBLEMS
from monitor.ingest.tables.text import CHUNK_BYTES, MAX_LINE_CHARACTERS

HEADER = "time,bus,phase,vm_v,p_kw\n"
ROWS = [
    f"2026-03-13T00:{minute}:00Z,{cells}\n"
    for minute in ("00", "15", "30")
    for cells in ("007,a,230.5,1.125", "NA,b,229.25,-2000.5", "Süd,,231,")
]
CLEAN = HEADER + "".join(ROWS)


class Pipe(io.BytesIO):
    seek = tell = None


def read(content, rejections=None):
    """Unless a list is given for them, a rejection fails the test."""
    stream = Pipe(content.encode() if isinstance(content, str) else content)
    reject = (lambda rejection: pytest.fail(rejection.detail)) if rejections is None else rejections.append
    snapshots = list(read_snapshots(stream, name="f.csv", reject=reject))
    assert not stream.closed
    return snapshots


def problems(content):
    with pytest.raises(InputError) as caught:
        read(content, [])
    return caught.value.problems


def dated(date):
    return CLEAN.replace("2026-03-13T", date).replace("Z", "")


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "a decimal mark to each column": CLEAN.replace(",", ";").replace("230.5", "230,5").replace("229.25", "229,25"),
    "thousands": CLEAN.replace("-2000.5", '"-2,000.5"'),
    "thousands and decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
    "header": " Time ,BUS,Phase,Vm (V),P kW\n" + "".join(ROWS),
    "title": 'Export, "north\n\nsep=,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "extra columns": CLEAN.replace("\n", ',"a\nnote",\n'),
    "joined files": HEADER + "".join(ROWS[:4]) + "\ufeff" + HEADER + "".join(ROWS[4:]),
    "by bus": HEADER + "".join(sorted(ROWS, key=lambda row: row.split(",")[1])),
    "newest first": HEADER + "".join(reversed(ROWS)),
    **{date: dated(date) for date in ("13/03/2026 ", "3/13/2026 ", "13.03.2026 ", "2026/03/13 ")},
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(form):
    snapshots = read(FORMS[form])
    assert [snapshot.time_ns for snapshot in snapshots] == [(1_773_360_000 + 900 * k) * 10**9 for k in range(3)]
    for snapshot in snapshots:
        assert snapshot.channels == (("007", "a", None), ("NA", "b", None), ("Süd", None, None))
        np.testing.assert_equal(snapshot.values[:, [0, 4]], [[230.5, 1125], [229.25, -2000500], [231, math.nan]])


def test_nanosecond_stamps_stay_exact():
    stamps = [1_507_668_449_108_333_329 + k * 10**9 // 120 + 37 * (k > 70) for k in range(140)]
    rows = (f"{t},{bus},{phase},120,1\n" for k, t in enumerate(stamps) for bus in "xyz"[: k + 1] for phase in "abc")
    assert [snapshot.time_ns for snapshot in read(HEADER + "".join(rows))] == stamps


def test_a_code_page_that_shows_late():
    content = HEADER + "\n" * CHUNK_BYTES + "1,Süd,,230,1\n"
    assert read(content.encode("cp1252"))[0].channels[0].bus == "Süd"


def test_unusable_rows_are_reported():
    rejections = []
    stray = "2000-01-01T00:00:00Z,NA,b,1,1\n2099-01-01T00:00:00Z,NA,b,1,1\n2026-03-13T00:00:00Z,x,,,\n"
    assert len(read(CLEAN + ROWS[0] + stray, rejections)) == 3
    assert sorted(rejection.reason for rejection in rejections) == ["ahead", "late", "no_values", "repeated"]


def test_all_problems_come_with_line_and_column():
    good = "1,a,,230,1\n" * BATCH_ROWS
    bad = '1,"two\nlines",,230,1\n\nnoon,a,,230,1\n1,,,230,1\n1,a,d,-1,x\n1,a\n1,a,,230,5,1\n'
    first = BATCH_ROWS + 5
    assert [problem.split(": ")[0] for problem in problems(HEADER + good + bad)] == [
        f"f.csv, line {first}, column time",
        f"f.csv, line {first + 1}, column bus",
        f"f.csv, line {first + 2}, column phase",
        f"f.csv, line {first + 2}, column vm_v",
        f"f.csv, line {first + 2}, column p_kw",
        f"f.csv, line {first + 3}",
        f"f.csv, line {first + 4}",
    ]


def test_problems_are_capped():
    assert len(problems(HEADER + "1,a,,x,1\n" * 1000)) == MAX_PROBLEMS + 1


BAD = {
    "is empty": "",
    "no readings": HEADER,
    "no column bus": "time,meter,vm_v\n1,a,230\n",
    "no column is a measurement": "time,bus,volts\n1,a,230\n",
    "more than once": "time,bus,vm_v,VM_V\n1,a,1,2\n",
    "same quantity": "time,bus,vm_v,vm_kv\n1,a,1,2\n",
    "ambiguous": dated("02/03/2026 "),
    "decimals or thousands": "time;bus;p_w\n1;a;1,250\n",
    "mark for decimals": "time;bus;vm_v;im_a;p_w\n1;a;230,5;1.5;1.250\n",
    "decimal mark": "time;bus;p_w\n1;a;1,5\n2;a;1.5\n",
    "lost its digits": HEADER + "1.50767E+18,a,,230,1\n",
    "day count": HEADER + "46083.25,a,,230,1\n",
    "outside": HEADER + "1,a,,230,1e308\n",
    "line 3: a quotation mark": HEADER + '1,a,,230,1\n2,"a,,230,1\n3,a,,230,1\n',
    "line 11: not valid UTF-8": CLEAN.encode() + b"\xff",
    "cut short": gzip.compress(CLEAN.encode())[:-9],
    "workbook": b"PK\x03\x04",
    "line 2: longer than": HEADER + "x" * (MAX_LINE_CHARACTERS + 1),
    "channels a grid": HEADER + "".join(f"1,{bus},,230,1\n" for bus in range(MAX_CHANNELS + 1)),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_told_its_cause(cause):
    assert cause in problems(BAD[cause])[0]


@pytest.fixture
def short_window(monkeypatch):
    monkeypatch.setattr(recording, "WINDOW_ROWS", 1000)
    monkeypatch.setattr("monitor.ingest.align.aligner.BATCH_ROWS", 1000)


BY_BUS = HEADER + "".join(f"{k},{bus},,230,1\n" for bus in "abc" for k in range(6000))


@pytest.mark.usefixtures("short_window")
def test_a_long_file_by_bus_is_sorted():
    assert [snapshot.values[:, 0].tolist() for snapshot in read(BY_BUS)] == [[230] * 3] * 6000


@pytest.mark.usefixtures("short_window")
def test_a_file_too_long_for_memory_is_sorted_on_disk(monkeypatch):
    monkeypatch.setattr(recording, "MAX_SORTED_ROWS", 5000)
    monkeypatch.setattr(recording, "RUN_ROWS", 4000)
    assert [snapshot.values[:, 0].tolist() for snapshot in read(BY_BUS)] == [[230] * 3] * 6000


@pytest.mark.usefixtures("short_window")
def test_a_file_that_starts_in_time_order_and_leaves_it_is_refused():
    rows = [f"{k},{bus},,230,1\n" for k in range(12_000) for bus in "abc"]
    assert "sort them by time" in problems(HEADER + "".join(rows[18_000:] + rows[:18_000]))[0]


@pytest.mark.usefixtures("short_window")
def test_a_file_in_time_order_streams():
    content = (HEADER + "".join(f"{k},{bus},,230,1\n" for k in range(20_000) for bus in "abc")).encode()
    stream = io.BytesIO(content)
    snapshots = read_snapshots(stream, name="f.csv", reject=print)
    assert next(snapshots).time_ns == 0
    assert stream.tell() < len(content) / 4
    assert sum(1 for _ in snapshots) == 19_999

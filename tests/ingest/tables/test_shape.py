"""Parquet, wide tables, other names, a file per device, and times that depend on the rest of the file."""

import io
import tomllib
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from monitor.core.errors import InputError
from monitor.core.reading import VM, P
from monitor.formats.line_table import load_known
from monitor.ingest import recording
from monitor.ingest.mapping import checked_mapping
from monitor.ingest.recording import read_devices, read_snapshots
from monitor.ingest.tables import reader
from monitor.ingest.tables.rows import Dialect
from monitor.ingest.timestamps.parsing import parse_time
from monitor.ingest.validation import Checker

STAMPS = [1_772_409_600_000_000_001 + k * 10**9 for k in range(3)]
BERLIN = ZoneInfo("Europe/Berlin")


def read(content, mapping="", zone=None):
    checker = Checker()
    dialect = Dialect(checked_mapping(checker, (), tomllib.loads(mapping)), zone)
    checker.raise_problems()
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return list(read_snapshots(stream, name="f", reject=lambda why: pytest.fail(why.detail), dialect=dialect))


def table(header, *rows):
    return header + "\n" + "".join(f"{stamp},{row}\n" for stamp in STAMPS for row in rows)


def packed(**changes):
    columns = {
        "time": np.repeat(STAMPS, 2),
        "bus": ["007", "NA"] * 3,
        "vm_v": [230.5, 231] * 3,
        "p_kw": [1.125, None] * 3,
    }
    sink = io.BytesIO()
    parquet.write_table(pa.table(columns | changes), sink, row_group_size=4)
    return sink.getvalue()


FORMS = {
    "parquet": (packed(),),
    "parquet with typed times": (packed(time=pa.array(np.repeat(STAMPS, 2), pa.timestamp("ns", "Asia/Tokyo"))),),
    "parquet with categories": (packed(bus=pa.array(["007", "NA"] * 3).dictionary_encode()),),
    "parquet with numbers as text": (packed(vm_v=["230,5", "231"] * 3),),
    "wide": (table("time,007 vm_v,007 P (kW),note,NA.vm_v,NA.p_w", "230.5,1.125,x,231,"),),
    "wide with the field first": (table("Time,vm_v_007,p_w_007,vm_v_NA", "230.5,1125,231"),),
    "wide with other names": (table("time,U 007,P 007,U NA", "230.5,1125,231"), 'vm_v="U {bus}"\np_w="P {bus}"'),
    "other names": (
        table("Zeit,Zähler,U,Bezug,Abgabe", "m-007,2305,2,0.875", "m-NA,2310,,"),
        'time="Zeit"\nbus={path="Zähler",pattern="m-(.*)"}\nvm_v={path="U",scale=0.1}\np_kw={path="Bezug",minus="Abgabe"}',
    ),
    "single-phase meters under three phases' headings": (
        table("time,bus,U1,U2,U3,P1,P2,P3", "007,230.5,,,1125,,", "NA,231,,,,,"),
        'phases=["1","2","3"]\nvm_v="U{phase}"\np_w="P{phase}"',
    ),
    "some other names": (table("time,bus,vm_v,fed", "007,230.5,-1125", "NA,231,"), 'p_w={path="fed",scale=-1}'),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form):
    snapshots = read(*FORMS[form])
    assert [snapshot.time_ns for snapshot in snapshots] == STAMPS
    for snapshot in snapshots:
        assert snapshot.channels == (("007", None, None), ("NA", None, None))
        np.testing.assert_allclose(snapshot.values[:, [VM, P]], [[230.5, 1125], [231, np.nan]])


@pytest.mark.parametrize(
    ("content", "mapping"),
    [
        (table("time,bus,vm_v_a,p_w_a,vm_v_c,p_w_c", "x,230,50,232,50"), ""),
        (table("time,x vm_v a,x p_w a,x vm_v C,x p_w C", "230,50,232,50"), ""),
        (
            table("time,bus,U1,U2,U3,P", "x,230,,232,100"),
            'phases=["1","2","3"]\nvm_v="U{phase}"\np_w={path="P",total=true}',
        ),
    ],
)
def test_a_column_for_each_phase(content, mapping):
    snapshot = read(content, mapping)[0]
    assert snapshot.channels == (("x", "a", None), ("x", "c", None))
    assert snapshot.values[:, [VM, P]].tolist() == [[230, 50], [232, 50]]


BAD = {
    "f, row 2, column vm_v: -1": (packed(vm_v=[230.0, -1] * 3),),
    "cut short": (packed()[:-20],),
    "column bus: 'list": (packed(bus=[[1]] * 6),),
    "row 1, column time: .* between 1970": (packed(time=pa.array([10**11] * 6, pa.timestamp("s", "UTC"))),),
    "row 2, column time: there is no time": (packed(time=pa.array([1, None] * 3, pa.timestamp("s", "UTC"))),),
    "lost its digits": (packed(time=pa.array([1.7e9] * 6, pa.float32())),),
    "line 2, column x vm_v": (table("time,x vm_v", "high"),),
    "same quantity": (table("time,x vm_v,x vm_kv", "230,0.23"),),
    "more than once": (table("time,x vm_v,x vm_v", "230,231"),),
    "no column Volts": (table("time,bus,vm_v", "x,230"), 'vm_v="Volts"'),
    "no column P-": (table("time,bus,P+", "x,1"), 'p_w={path="P+",minus="P-"}'),
    "no column bus": (table("time,meter,vm_v,p_w_max", "x,230,1"),),
    "no column x out": (table("time,x in", "1"), 'p_w={path="{bus} in",minus="{bus} out"}'),
    "line 2, column time: the clocks of Europe/Berlin skip": ("time,x vm_v\n2026-03-29 02:30,230\n", "", BERLIN),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_told_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        read(*BAD[cause])


def test_known_lines_may_be_parquet(tmp_path):
    parquet.write_table(pa.table({"from": ["007"], "to": [7], "r_ohm": [1.25]}), tmp_path / "lines")
    assert [(line.from_bus, line.to_bus, line.r_ohm) for line in load_known(tmp_path / "lines")] == [("007", "7", 1.25)]


@pytest.mark.parametrize("date", ["{}/03/2026", "03/{}/2026"])
def test_the_last_row_settles_the_order_of_all_dates(monkeypatch, date):
    monkeypatch.setattr(reader, "BATCH_ROWS", 2)
    monkeypatch.setattr(reader, "FIRST_BLOCK", 1)
    content = "time,bus,vm_v\n" + "".join(f"{date.format(day)} 12:00,x,230\n" for day in range(1, 14))
    assert [one.time_ns for one in read(content)] == [parse_time(f"2026-03-{day:02}T12:00Z") for day in range(1, 14)]


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("order", [list, reversed, sorted, lambda rows: sorted(rows, key=lambda row: row[1])])
def test_the_repeated_hour_is_read_by_each_devices_order(order, minutes):
    walls = [f"2026-10-25 0{hour}:{minute:02}" for hour in (1, 2, 2, 3) for minute in range(0, 60, minutes)]
    rows = order([(wall, bus, str(200 + k)) for k, wall in enumerate(walls) for bus in "xy"])
    snapshots = read("time,bus,vm_v\n" + "".join(",".join(row) + "\n" for row in rows), zone=BERLIN)
    assert [(snapshot.time_ns, *snapshot.values[:, VM]) for snapshot in snapshots] == [
        (parse_time("2026-10-24T23:00Z") + k * minutes * 60 * 10**9, 200 + k, 200 + k) for k in range(len(walls))
    ]


def test_a_stamps_own_zone_comes_first():
    assert read("time,x vm_v\n2026-07-01T00:00Z,230\n", zone=BERLIN)[0].time_ns == parse_time("2026-07-01T00:00Z")


def test_files_of_devices_are_merged_in_any_order(monkeypatch):
    monkeypatch.setattr(recording, "PIECE_ROWS", 7)
    monkeypatch.setattr(recording, "ROUND_PIECES", 3)
    orders = {"a": range(100), "b": range(99, -1, -1), "c": np.random.default_rng(0).permutation(100)}
    texts = {bus: "time,vm_v\n" + "".join(f"{k},{k}\n" for k in order) for bus, order in orders.items()}
    files = [(io.BytesIO(text.encode()), f"{bus}.csv", bus) for bus, text in texts.items()]
    snapshots = read_devices(files, name="grid", reject=pytest.fail, dialect=Dialect())
    assert [snapshot.values[:, VM].tolist() for snapshot in snapshots] == [[k] * 3 for k in range(100)]

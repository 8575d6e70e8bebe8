import gzip

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from monitor.core.errors import InputError
from monitor.core.options import MeterRecord
from monitor.formats.meter_table import MAX_RECORDS, load_meters, meters_of

HEADER = "bus,phase,transformer,label,latitude,longitude\n"
CLEAN = HEADER + "007,a,012,Südweg 1,52.520,-13.405\n7,L2,NA,,,\nNA,abc,,=A1,-1.5,0\n"
METERS = (
    MeterRecord("007", "a", "012", "Südweg 1", 52.52, -13.405),
    MeterRecord("7", "b", "NA"),
    MeterRecord("NA", label="=A1", latitude=-1.5, longitude=0),
)
SAVED = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode("cp1252"),
    "typed": ("Meters\n\n" + CLEAN.replace(",", " , ").replace("bus", "Bus").replace("L2", "2") + ",,,,,\n").encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "meters.csv"


def loaded(path, text):
    path.write_text(text, "utf-8")
    return load_meters(path)


def problems(path, text):
    with pytest.raises(InputError) as caught:
        loaded(path, text)
    return [problem.removeprefix(f"{path}").lstrip(",: ") for problem in caught.value.problems]


@pytest.mark.parametrize("way", SAVED)
def test_a_file_however_saved(path, way):
    path.write_bytes(SAVED[way])
    assert load_meters(path) == METERS


def test_parquet_with_numbers_for_names(path):
    columns = {"bus": [7, 8, None], "phase": [3.0, None, None], "transformer": [12.0, None, None]}
    parquet.write_table(pa.table(columns | {"latitude": [52.123456789, None, None]}), path)
    assert load_meters(path) == (MeterRecord("7", "c", "12", latitude=52.123456789), MeterRecord("8"))


def test_rows_of_one_meter_repeat_or_complete_one_another(path):
    assert loaded(path, "bus,phase,transformer\nm,A,\nm,L1,T\nm,,T\n") == (MeterRecord("m", "a", "T"),)


def test_fillers_are_no_values(path):
    assert loaded(path, HEADER + "m,n/a,NULL,,0,0\nn,AB,-,,NaN,\n") == (MeterRecord("m"), MeterRecord("n"))


def test_every_problem_is_told_at_once_with_its_place(path):
    rows = "m,a,T1,,,\nm,b,T2,,,\nn,R,,,91,east\n,a,,,,inf\n"
    assert problems(path, HEADER + rows) == [
        "line 3, column phase: meter 'm' has 'b' here, and 'a' in line 2; a three-phase meter has one row, with abc",
        "line 3, column transformer: meter 'm' has 'T2' here, and 'T1' in line 2",
        "line 4, column phase: the phase 'R' is not a, b or c, L1, L2 or L3, or abc",
        "line 4, column latitude: '91' is outside -90 to 90; give degrees of WGS 84",
        "line 4, column longitude: 'east' is not a number of degrees, such as -73.9857",
        "line 5, column bus: the bus has no name",
        "line 5, column longitude: 'inf' is outside -180 to 180; give degrees of WGS 84",
    ]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("", "the file is empty"),
        (HEADER, "there are no meters below the header"),
        ("meter,phase\nm,a\n", "no column bus"),
        ("time,bus,vm_v\n0,m,230\n", "the header has none of phase, transformer, label, latitude and longitude"),
        ("bus,phase,Transformer ID\nm,a,T\n", "'Transformer ID' is not read; give a column transformer"),
        ("bus,lat\nm,1\n", "'lat' is not read; give a column latitude"),
        ("bus,phase\nm,11\n", "the phase '11' is not"),
        pytest.param("bus,label\nm," + "x" * 201, "longer than 200 characters", id="long"),
        pytest.param("bus,phase\n" + "m,1\nn,3\n" * 15, "like a count of phases", id="counts"),
        pytest.param("bus,phase\n" + "m,a\n" * (MAX_RECORDS + 1), "limit of 200,000", id="large"),
    ],
)
def test_one_mistake_is_one_problem(path, text, told):
    (problem,) = problems(path, text)
    assert told in problem


def test_records_from_python_are_read_like_a_files():
    given = [MeterRecord(np.int64(7), "L3", 12, np.nan, np.float64(1.5), 2), MeterRecord("7", label="Mill")]
    assert meters_of(iter(given)) == (MeterRecord("7", "c", "12", "Mill", 1.5, 2.0),)

"""The energy fields in every form of input."""

import io
import json

import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.reading import P, Q
from monitor.ingest.messages.native import decode
from monitor.ingest.recording import read_devices
from monitor.ingest.tables.rows import Dialect
from tests.ingest.messages.test_mapped import decoded
from tests.ingest.tables.test_shape import packed, read
from tests.support.metering import fields_of


def table(header, row):
    return f"time,{header}\n" + "".join(f"{1_772_409_600 + 900 * k},{row(k)}\n" for k in range(6))


@pytest.mark.parametrize(
    ("header", "row", "mapping"),
    [
        ("bus,energy_wh,energy_varh", lambda _: "a,250,-50", ""),
        ("bus,Energy (kWh),energy_mvarh", lambda _: "a,0.25,-0.00005", ""),
        ("bus,register_mwh,register_kvarh", lambda k: f"a,{k / 4000},{-k / 20}", ""),
        ("bus,energy_import_wh,energy_export_kwh,register_export_varh", lambda k: f"a,1250,1,{50 * k}", ""),
        ("a register_import_kwh,a.energy_varh,b vm_v", lambda k: f"{k / 4},-50,230", ""),
        (
            "bus,1.8.0,2.8.0,q_var",
            lambda k: f"a,{k},{0.75 * k},-200",
            'register_import_kwh="1.8.0"\nregister_export_kwh="2.8.0"',
        ),
    ],
)
def test_a_table_in_any_unit_and_shape(header, row, mapping):
    assert read(table(header, row), mapping)[-1].values[0, [P, Q]] == pytest.approx([1000, -200])


def test_parquet():
    snapshots = read(packed(p_kw=[None] * 6, register_wh=[0, 5, 1, 7, 2, 9]))
    assert snapshots[-1].values[:, P].tolist() == [3600, 7200]


def test_files_of_devices_with_and_without_energy():
    files = {"a": table("vm_v,p_w", lambda _: "230,7"), "b": table("energy_import_varh,energy_wh", lambda _: "1,2")}
    streams = [(io.BytesIO(text.encode()), bus, bus) for bus, text in files.items()]
    *_, last = read_devices(streams, name="north", reject=pytest.fail, dialect=Dialect())
    np.testing.assert_equal(last.values[:, [P, Q]], [[7, np.nan], [8, 4]])


def test_a_negative_export_is_refused_with_its_place():
    with pytest.raises(InputError, match=r"line 2, column energy_export_wh: -5.0 is outside 0 to"):
        read(table("bus,energy_export_wh", lambda _: "a,-5"))


def test_a_message_is_only_as_wide_as_its_fields_need():
    entries = [{"vm_v": 230, "energy_wh": None}, {"register_kwh": "1.5"}, {"vm_v": 1, "register_export_mvarh": 2}]
    readings, rejections = decode(json.dumps([entry | {"time": 1} for entry in entries]).encode(), "7")
    assert ([len(one.values) for one in readings], rejections) == ([6, 10, 18], [])
    assert list(map(fields_of, readings)) == [
        {"vm_v": 230},
        {"register_wh": 1500},
        {"vm_v": 1, "register_export_varh": 2e6},
    ]


def test_a_mapping_shares_a_total_register_among_the_phases():
    keys = 'p_w = false\nq_var = false\nregister_import_kwh = { path = "data.tPI", total = true }'
    (reading,), _ = decoded("amsreader", keys, {"t": 1, "data": {"U1": 229, "U2": 230, "U3": 231, "tPI": 6}})
    assert fields_of(reading) == {"vm_v": 230, "register_import_wh": 2000}

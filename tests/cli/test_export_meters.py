"""An area's model in each format."""

import csv
import io
import json

import msgspec
import networkx
import pytest
from msgspec.structs import replace

from monitor.cli.commands.export import FORMATS
from monitor.core.model import Timing
from monitor.core.options import MeterRecord
from monitor.formats.meter_table import load_meters
from monitor.ingest.tables.text import MAX_LINE_CHARACTERS
from tests.support.exports import SURE, area_of, export, model_of, run, with_buses

METERS = {"012": {"007": "a", "m": "b"}, "=T": {"Süd": None}}
PLACE = {"label": "+49 Mill", "latitude": -33.9, "longitude": 151.2}


@pytest.mark.parametrize("lines", [True, False])
def test_a_table_of_meters_is_read_back_and_holds_no_formula(tmp_path, lines):
    model = with_buses(area_of(METERS, {"m": replace(SURE, phase_certain=False)}, lines=lines), **{"007": PLACE})
    result = export(model, "meters")
    (tmp_path / "meters.csv").write_bytes(result.stdout_bytes)
    assert load_meters(tmp_path / "meters.csv") == (
        MeterRecord("007", "a", "012", **PLACE),
        MeterRecord("m", "b", "012"),
        MeterRecord("Süd", None, "=T"),
    )
    rows = list(csv.reader(io.StringIO(result.stdout)))
    assert (rows[1][:5], rows[3][2]) == (["\t007", "a", "\t012", "\t+49 Mill", "-33.9"], "\t=T")
    assert result.stderr == "Note: The phase of 1 meter is a best guess: the column phase_certain is false.\n"


def test_geojson_has_what_has_a_place_with_longitude_first():
    result = export(with_buses(model_of("sa", "ab"), s=PLACE, a={"latitude": 0.0, "longitude": 1.0}), "geojson")
    first, _, line = json.loads(result.stdout)["features"]
    assert (first["geometry"], first["properties"]["label"]) == (
        {"type": "Point", "coordinates": [151.2, -33.9]},
        "+49 Mill",
    )
    assert line["geometry"] == {"type": "LineString", "coordinates": [[151.2, -33.9], [1, 0]]}
    assert (line["properties"]["from"], line["properties"]["r_ohm"]) == ("s", 1)
    assert "1 meter is left out for lack of coordinates: b." in result.stderr


@pytest.mark.parametrize(
    ("model", "kind", "cause"),
    [
        (area_of(METERS), "geojson", "no meter of the model has coordinates"),
        (with_buses(area_of(METERS), m={"latitude": 91.0}), "geojson", "latitude: 91.0 is outside -90 to 90"),
        (area_of(METERS, lines=False), "svg", "has no lines yet"),
        (replace(area_of(METERS, lines=False), buses=(), status="learning"), "meters", "its status is learning"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_model_that_lacks_what_a_format_needs_is_refused(model, kind, cause):
    result = run("export", model, "--format", kind)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_graphml_holds_the_label_the_assignment_and_the_timing():
    model = with_buses(area_of(METERS), m=PLACE | {"timing": Timing(900.0, 900.0, 0.0, 0.0, 0.0)})
    node = networkx.parse_graphml(export(model, "graphml").stdout).nodes["m"]
    assert (node["label"], node["assignment_phase_certain"], node["timing_power_period_s"]) == ("+49 Mill", True, 900)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_trunk_longer_than_pythons_stack_on_one_line_of_json(kind):
    model = area_of({f"T{number}": {f"m{number}": "a"} for number in range(1200)}, lines=True)
    model = with_buses(model, m1199=PLACE)
    assert len(msgspec.json.encode(model)) > MAX_LINE_CHARACTERS
    assert "m1199" in export(model, kind).stdout

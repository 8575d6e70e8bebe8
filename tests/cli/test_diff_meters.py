"""A table of meters against a model: the corrections that go to the records office."""

import csv
import io
import json

import msgspec
import pytest
from msgspec.structs import replace

from monitor.core.model import Bus
from tests.support.exports import SURE, area_of, export, model_of, run, with_buses

TRUTH = {"T1": dict.fromkeys("uvw", "a"), "T2": dict.fromkeys("xyz", "b"), "T3": dict.fromkeys("pq", "c")}
AREA = area_of(TRUTH)


def table(**changes):
    """The truth, with other cells for some meters. None leaves one out."""
    rows = {meter: f"{phase},{name}" for name, meters in TRUTH.items() for meter, phase in meters.items()} | changes
    return "bus,phase,transformer\n" + "".join(f"{meter},{cells}\n" for meter, cells in rows.items() if cells)


@pytest.fixture
def diff(tmp_path):
    def diff(model, records, form="json"):
        (tmp_path / "records").write_bytes(
            records.encode() if isinstance(records, str) else msgspec.json.encode(records)
        )
        result = run("diff", model, tmp_path / "records", "--format", form)
        if form != "json":
            return result
        report = json.loads(result.stdout)
        assert result.exit_code == bool(report["differences"])
        return report

    return diff


def found(report, key="differences"):
    return [(*one["buses"], one["records"], one["model"]) for one in report[key]]


@pytest.mark.parametrize("lines", [True, False])
def test_a_model_agrees_with_its_own_table(diff, lines):
    model = area_of(TRUTH, lines=lines)
    report = diff(model, export(model, "meters").stdout)
    assert (report["meters_matched"], report["differences"], report["uncertain"], report["notes"]) == (8, [], [], [])


def test_corrections_come_surest_first_with_their_evidence(diff):
    model = area_of(TRUTH, {"x": replace(SURE, transformer_log10_odds=30.0, neighbour="y", correlation=0.99)})
    report = diff(model, table(u="L2,T1", x="b,T1"))
    assert found(report) == [("x", "T1", "T2"), ("u", "b", "a")]
    evidence = {"kind": "transformer", "log10_odds": 30, "neighbour": "y", "correlation": 0.99}
    assert evidence.items() <= report["differences"][0].items()


def test_doubts_and_unmatched_meters_are_no_corrections(diff):
    model = area_of(TRUTH, {"u": replace(SURE, phase_certain=False)})
    report = diff(model, table(u="b,T1", v=None, x=",T2", other="a,T9"))
    assert (found(report), found(report, "uncertain")) == ([], [("u", "b", "a")])
    assert (report["not_in_records"], report["not_in_model"]) == (["v"], ["other"])
    assert report["notes"] == ["The records have no phase for 1 meter: x."]


@pytest.mark.parametrize("names", [("transformer-1", "transformer-2", "transformer-3"), ("T2", "T3", "T1")])
def test_a_models_own_letters_and_names_are_matched_by_majority(diff, names):
    model = area_of(
        {name: dict.fromkeys(meters, phase) for name, meters, phase in zip(names, TRUTH.values(), "bca", strict=True)}
    )
    assert found(diff(model, table(u="c,T1", x="b,T1"))) == [("u", "c", "a"), ("x", "T1", "T2")]


def test_a_transformer_keeps_its_name_when_it_takes_over_a_larger_street(diff):
    model = area_of({"T1": TRUTH["T1"], "T3": TRUTH["T2"] | TRUTH["T3"]})
    assert found(diff(model, table())) == [(meter, "T2", "T3") for meter in "xyz"]


def test_numbers_that_have_moved_up_by_one_are_no_corrections(diff):
    model = area_of({"T1": TRUTH["T1"], "T3": TRUTH["T2"], "T4": TRUTH["T3"]})
    assert found(diff(model, table(p="c,T7", q="c,T7", other="a,T3"))) == []


def test_a_transformer_that_the_records_lack_keeps_the_models_name(diff):
    (correction,) = diff(area_of(TRUTH | {"transformer-1": {"n": "a"}}), table(n="a,T1"))["differences"]
    assert correction["model"] == "transformer-1"
    assert correction["summary"].endswith("The records have no name for transformer-1.")


def test_a_match_that_is_a_tie_gives_no_correction(diff):
    report = diff(area_of({"A": {"m": "a"}, "B": {"n": "a"}}), "bus,transformer\nm,T\nn,T\n")
    assert (len(report["differences"]), len(report["uncertain"])) == (0, 1)


def test_text_has_a_row_for_each(diff):
    result = diff(with_buses(AREA, u={"label": "Mill\x1b 7"}), table(u="b,T1", v=None), "text")
    assert result.stdout.splitlines() == [
        "north: 1 correction, 7 meters matched",
        "",
        "Corrections, surest first",
        "  Meter  Label       Of     Records  Model  Odds (log10)  Most like  Correlation",
        "  u      Mill\\x1b 7  phase  b        a      9.0           next door  0.900",
        "",
        "Not compared",
        "  The records lack 1 meter: v.",
    ]


def test_csv_has_the_corrections_alone_and_no_formula(diff):
    model = with_buses(area_of(TRUTH, {"x": replace(SURE, phase_certain=False)}), u={"label": "=A1"})
    result = diff(model, table(u="a,@T", x="a,T2"), "csv")
    (row,) = csv.DictReader(io.StringIO(result.stdout))
    assert [row[column] for column in ("bus", "label", "records", "model")] == ["u", "\t=A1", "\t@T", "T1"]
    assert (result.exit_code, "1 uncertain difference is left out" in result.stderr) == (1, True)


def test_differences_of_lines_are_also_a_table(diff):
    result = diff(model_of("sa", "ab"), "from,to,r_ohm\ns,a,2\n", "csv")
    assert [row[:5] for row in csv.reader(io.StringIO(result.stdout_bytes.decode("utf-8-sig")))] == [
        ["bus", "other_bus", "field", "records", "model"],
        ["b", "", "present", "false", "true"],
        ["a", "s", "r_ohm", "2.0", "1.0"],
    ]


def test_two_models_differ_only_where_both_are_sure(diff):
    moved = TRUTH | {"T1": {"u": "a", "x": "b", "p": "c"} | TRUTH["T1"], "T2": {"y": "b", "z": "b"}, "T3": {"q": "c"}}
    before = area_of(TRUTH, {"p": replace(SURE, transformer_certain=False)})
    report = diff(area_of(moved), before)
    for key, expected in (("differences", ["x"]), ("uncertain", ["p"])):
        assert [one["buses"][0] for one in report[key] if one["kind"] == "transformer"] == expected


def test_a_meter_that_was_not_placed_has_no_wrong_line(diff):
    buses = tuple(Bus("u", phase="a", assignment=SURE) if bus.id == "u" else bus for bus in AREA.buses)
    report = diff(replace(AREA, buses=buses, lines=tuple(line for line in AREA.lines if line.to_bus != "u")), AREA)
    assert found(report) == []
    assert "1 meter that could not be placed: u" in report["notes"][0]


def test_one_move_along_a_long_trunk_gives_two_lines(diff):
    """So many junctions have other meters behind them that each cannot be tried against each."""
    before = {f"T{number}": {f"m{number}-{home}": None for home in range(3)} for number in range(1200)}
    after = before | {"T0": before["T0"] | {"m1199-0": None}, "T1199": {"m1199-1": None, "m1199-2": None}}
    assert found(diff(area_of(after), area_of(before))) == [
        ("T0", "m1199-0", False, True),
        ("T1199", "m1199-0", True, False),
        ("m1199-0", "T1199", "T0"),
    ]


@pytest.mark.parametrize(
    ("model", "records", "cause"),
    [
        (AREA, table(u="q,T1"), "line 2, column phase"),
        (AREA, "bus,phase\n7,a\n", "none of the model's meters: 7, against u, v, w and 5 more"),
        (AREA, "bus,label\nu,Mill\n", "no meter has a phase or a transformer both in the records and in the model"),
        (AREA, "meter,phase\nu,a\n", "no column from and to, or bus,"),
        (model_of("uv"), table(), "learn it with --meters"),
        (table().encode(), table(), "MODEL is what `gridmon identify --format json` gives"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_compared_does_not_pass_for_agreement(diff, model, records, cause):
    result = diff(model, records, "text")
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr

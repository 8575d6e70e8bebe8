"""Records against models: each fault is named, and right records raise nothing."""

import json

import msgspec
import pandapower
import pytest
from msgspec.structs import replace

from tests.support.exports import FEEDERS, export, learned, model_of, run

STREET = model_of("sJ", "Ja", "Jb", "JK", "Kc", "Kd", "Ke", hidden="JK")


@pytest.fixture
def diff(tmp_path):
    def diff(model, records, *arguments):
        (tmp_path / "records").write_bytes(records.encode() if isinstance(records, str) else records)
        result = run("diff", model, tmp_path / "records", "--format", "json", *arguments)
        report = json.loads(result.stdout)
        assert result.exit_code == bool(report["differences"])
        return report

    return diff


def table(*rows):
    """Each row is two letters, and perhaps the cells from r_ohm on."""
    cells = ([*row[:2], *(row[3:] or "1,0.5").split(","), "", ""][:6] for row in rows)
    return "\n".join(["from,to,r_ohm,x_ohm,state,phase", *map(",".join, cells)])


def found(report, key="differences"):
    return {("".join(one["buses"]), one["field"], one["model"]) for one in report[key]}


@pytest.mark.parametrize("name", ["mesh", "transformer", "village", "three-phase"])
def test_the_true_feeder_does_not_differ(diff, name):
    feeder, (model, _) = FEEDERS[name], learned(name)
    rows = [f"{a},{b},{ohms.real},{ohms.imag},{feeder.phases.get(b, '')}" for (a, b), ohms in feeder.lines.items()]
    report = diff(model, "\n".join(["from,to,r_ohm,x_ohm,phase", *rows]))
    assert report["differences"] == []
    assert report["lines_matched"] > 0.7 * len(model.lines)


@pytest.mark.parametrize("kind", ["csv", "pandapower", "model"])
@pytest.mark.parametrize("name", ["transformer", "three-phase"])
def test_a_model_agrees_with_its_own_export(diff, name, kind):
    model, _ = learned(name)
    report = diff(
        model, msgspec.json.encode(model) if kind == "model" else export(model, kind).stdout, "--tolerance", 0
    )
    assert (report["differences"], report["lines_matched"]) == ([], len(model.lines))


def test_series_buses_dead_ends_and_open_lines_are_reduced_away(diff):
    records = table(
        "sX 0.25,0.25", "XP 0.75,0.25", "Pa", "bP", "PQ", "Qc", "Qd", "Qe", "QY", "YZ", "ae 1,1,open", "bc 1,1,switch"
    )
    report = diff(STREET, records)
    assert (report["differences"], report["uncertain"], report["lines_matched"]) == ([], [], 7)


def test_a_house_at_the_wrong_junction_is_the_only_difference(diff):
    report = diff(STREET, table("sP", "Pa", "Pb", "PQ", "Qc", "Qd", "Pe"))
    assert found(report) == {("Qe", "connected", True), ("Pe", "connected", False)}


def test_a_transfer_is_one_line_on_each_side(diff):
    report = diff(model_of("sa", "ab", "bc", "sd", "de"), table("sa", "ab", "ec", "sd", "de"))
    assert found(report) == {("bc", "connected", True), ("ce", "connected", False)}


def test_an_uncertain_line_is_told_apart(diff):
    report = diff(model_of("sa", "ab", "bc", doubted=["bc"]), table("sa", "ab", "ac"))
    assert (found(report), found(report, "uncertain")) == (
        set(),
        {("bc", "connected", True), ("ac", "connected", False)},
    )


def test_a_junction_of_the_model_within_the_error_bars_of_another_is_no_difference(diff):
    model = model_of("JK", "sJ", "Ja", "Kb", "Kc", hidden="JK")
    records = table("sP", "Pa", "Pb", "Pc")
    assert found(diff(model, records))
    assert not found(
        diff(replace(model, lines=(replace(model.lines[0], r_ohm=0.02, x_ohm=0), *model.lines[1:])), records)
    )


@pytest.mark.parametrize(("ohms", "differs"), [("0.01,0", False), ("1,0.5", True)])
def test_a_line_too_short_to_see_is_no_difference(diff, ohms, differs):
    model = model_of("sJ", "Ja", "Jb", "Jc", hidden="J")
    assert bool(found(diff(model, table("sP", "Pa", f"PQ {ohms}", "Qb", "Qc")))) == differs


@pytest.mark.parametrize(
    ("r_ohm", "percent", "differs"), [(1.09, 5, False), (1.1, 5, True), (1.05, 0, True), ("", 0, False)]
)
def test_an_impedance_may_be_off_by_its_error_bar_and_the_tolerance(diff, r_ohm, percent, differs):
    report = diff(model_of("sa"), table(f"sa {r_ohm},0.5"), "--tolerance", percent)
    assert found(report) == ({("as", "r_ohm", 1)} if differs else set())


def test_a_wrong_phase_is_found_under_any_lettering(diff):
    model = model_of(*(f"S{bus}" for bus in "uvwxy"), hidden="S", phases=dict(zip("uvwxy", "aaabc", strict=True)))
    report = diff(
        model, table(*(f"S{bus} ,,,{phase}" for bus, phase in zip("uvwxy", ["b", "L2", "a", "C", "a"], strict=True)))
    )
    assert found(report) == {("w", "phase", "b")}


def test_an_accent_matches_however_it_is_composed(diff):
    report = diff(model_of(("sub", "S\u00fcd")), "from,to\nsub,Su\u0308d\n")
    assert (report["differences"], report["lines_matched"]) == ([], 1)


def test_a_meter_that_the_records_lack_is_a_difference(diff):
    assert found(diff(model_of("sa", "ab"), table("sa"))) == {("b", "present", True)}


def test_a_pandapower_file_with_switches_and_a_transformer(diff):
    net = pandapower.create_empty_network()
    s, high, low, a, b = (
        pandapower.create_bus(net, kv, name) for kv, name in zip((10, 10, 1, 1, 1), "sHLab", strict=True)
    )
    pandapower.create_line_from_parameters(net, s, high, 2, 20, 10, 0, 1)
    pandapower.create_transformer_from_parameters(net, high, low, 0.1, 10, 1, 6, abs(6 + 3j), 0, 0)
    pandapower.create_switch(net, low, a, "b")
    twin, _, spare = (pandapower.create_line_from_parameters(net, a, b, 1, 2, 1, 0, 1) for _ in range(3))
    pandapower.create_switch(net, a, spare, "l", closed=False)
    assert found(diff(model_of("sa", "ab"), pandapower.to_json(net))) == set()
    net.line.loc[twin, "in_service"] = False
    assert found(diff(model_of("sa", "ab"), pandapower.to_json(net))) == {("ab", "r_ohm", 1), ("ab", "x_ohm", 0.5)}


def test_text_names_each_difference_and_escapes_names(tmp_path):
    model = model_of(("s", "a\x1b"))
    (tmp_path / "old.json").write_bytes(msgspec.json.encode(replace(model, lines=(replace(model.lines[0], r_ohm=2),))))
    result = run("diff", model, tmp_path / "old.json")
    assert result.exit_code == 1
    assert "Line a\\x1b-s has r = 1.000 ± 0.010 Ω in the model, and 2 Ω in the records." in result.stdout


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("sa x,1"), "line 2, column r_ohm"),
        (table("sa", "ab 1,1,,q"), "line 3, column phase"),
        (table("xy"), "fewer than two of the model's meters"),
        ('{"_class": "pandapowerNet"}', "table bus is missing or damaged"),
    ],
)
def test_bad_records_are_refused_with_their_cause(tmp_path, content, cause):
    (tmp_path / "records").write_text(content)
    result = run("diff", STREET, tmp_path / "records")
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr

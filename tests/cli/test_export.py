"""Each format is loaded by its own tool, whose power flow must give the measured voltages back."""

import csv
import io
import re
from itertools import pairwise
from xml.etree import ElementTree

import msgspec
import networkx
import numpy as np
import pandapower
import pytest
from msgspec.structs import replace
from opendssdirect import dss
from pandapower.converter.pypower import from_ppc

from monitor.core.reading import IA, IM, VA, VM, P, Q
from monitor.formats.line_table import load_known
from monitor.formats.opendss import bus_names
from monitor.formats.outline import outline
from monitor.formats.svg import places
from simulators import radial
from tests.support.exports import export, learned, model_of, run
from tests.support.truth import learn

NAMES = ["sub", "007", "7", "NA", "=1+1", "a;=b", "a.b", "a_b", "A_B", "<b>&'\"", "Süd ] ! %", "two\nlines\x1b"]
ODD = model_of(*((NAMES[0], name) for name in NAMES[1:]))
PHASOR_ERROR = 2e-4
"""Relative: under a hundredth of the feeders' voltage drop."""


def measured(snapshots):
    """Each channel's volts, angle and power in the snapshot with the most load."""

    def power(values):
        if np.isnan(values[:, P]).all():
            return values[:, VM] * values[:, IM] * np.exp(1j * (values[:, VA] - values[:, IA]))
        return values[:, P] + 1j * values[:, Q]

    peak = max(snapshots, key=lambda snapshot: abs(power(snapshot.values)).sum())
    return list(zip(peak.channels, peak.values[:, VM], peak.values[:, VA], power(peak.values), strict=True))


def from_matpower(text):
    parts = dict(re.findall(r"mpc\.(\w+) = [\[{]\n(.*?)\n[\]}];", text, re.DOTALL))
    names = [row.strip()[1:-2].replace("''", "'") for row in parts.pop("bus_name").split("\n")]
    matrices = {
        name: np.loadtxt(io.StringIO(rows.replace(";", "")), comments="%", ndmin=2) for name, rows in parts.items()
    }
    net = from_ppc({"version": "2", "baseMVA": float(re.search(r"baseMVA = (.*);", text)[1]), **matrices})
    net.bus["name"] = names
    return net


def from_pandapower(text):
    return pandapower.from_json(io.StringIO(text))


def dss_phasor(bus, node):
    dss.Circuit.SetActiveBus(bus)
    return np.array(dss.Bus.Voltages()).view(complex)[dss.Bus.Nodes().index(node)]


@pytest.mark.parametrize("name", ["transformer", "mesh"])
@pytest.mark.parametrize(("kind", "load"), [("pandapower", from_pandapower), ("matpower", from_matpower)])
def test_pandapower_gives_the_measured_phasors_back(name, kind, load):
    model, snapshots = learned(name)
    net, readings = load(export(model, kind).stdout), measured(snapshots)
    index = dict(zip(net.bus.name, net.bus.index, strict=True))
    for channel, volts, angle, power in readings:
        if channel.bus == model.root:
            net.ext_grid["vm_pu"], net.ext_grid["va_degree"] = volts / model.buses[0].level_v, np.degrees(angle)
        else:
            pandapower.create_load(net, index[channel.bus], 3e-6 * power.real, 3e-6 * power.imag)
    pandapower.runpp(net, numba=False)
    solved = net.res_bus.vm_pu * net.bus.vn_kv * 1000 / 3**0.5 * np.exp(1j * np.radians(net.res_bus.va_degree))
    errors = [abs(solved[index[one.bus]] / (volts * np.exp(1j * angle)) - 1) for one, volts, angle, _ in readings]
    assert np.ptp(net.res_bus.vm_pu) > 0.01
    assert max(errors) < PHASOR_ERROR


@pytest.mark.parametrize("name", ["transformer", "mesh"])
def test_opendss_gives_the_measured_phasors_back(name):
    model, snapshots = learned(name)
    dss.Text.Commands(export(model, "opendss").stdout)
    readings = measured(snapshots)
    for channel, volts, angle, power in readings:
        if channel.bus == model.root:
            dss.Text.Command(f"Edit Vsource.source pu={volts / model.buses[0].level_v} angle={np.degrees(angle)}")
        else:
            kva = 3e-3 * power
            dss.Text.Command(
                f"New Load.{channel.bus} bus1={channel.bus} kv={volts * 3**0.5 / 1000} kw={kva.real} kvar={kva.imag}"
            )
    dss.Text.Commands("Set tolerance=1e-8\nSolve")
    errors = [abs(dss_phasor(one.bus, 1) / (volts * np.exp(1j * angle)) - 1) for one, volts, angle, _ in readings]
    assert max(errors) < PHASOR_ERROR


def three_phase_error_v(model, readings):
    dss.Text.Commands(export(model, "opendss").stdout + "Disable Vsource.source")
    phases = {bus.id: bus.phase for bus in model.buses}
    nodes = [(one.bus, "abc".index(one.phase or phases[one.bus]) + 1) for one, *_ in readings]
    for (bus, node), (_, volts, _, power) in zip(nodes, readings, strict=True):
        place = f"{bus}_{node} phases=1 bus1={bus}.{node}"
        if bus == model.root:
            dss.Text.Command(f"New Vsource.{place} basekv={volts / 1000} angle={120 - 120 * node} Z1=[0 1e-7]")
        else:
            dss.Text.Command(f"New Load.{place} kv={volts / 1000} kw={power.real / 1000} kvar={power.imag / 1000}")
    dss.Text.Commands("Set tolerance=1e-8\nSolve")
    return np.array([abs(dss_phasor(*node)) / reading[1] - 1 for node, reading in zip(nodes, readings, strict=True)])


def test_opendss_gives_three_coupled_phases_back():
    model, snapshots = learned("three-phase")
    light = min(snapshots, key=lambda snapshot: abs(snapshot.values[:, P]).sum())

    def error_v(model):
        """Each meter's fixed error of 0.2 % is the same at any load, so it drops out of the difference."""
        return 230 * abs(
            three_phase_error_v(model, measured(snapshots)) - three_phase_error_v(model, measured([light]))
        )

    uncoupled = replace(model, lines=tuple(replace(line, r_mutual_ohm=0, x_mutual_ohm=0) for line in model.lines))
    assert error_v(model).max() < 0.25 < error_v(uncoupled).max()


def test_names_stay_text_in_the_power_flow_formats():
    assert list(from_pandapower(export(ODD, "pandapower").stdout).bus.name) == NAMES
    assert list(from_pandapower(export(model_of(("007", "7")), "pandapower").stdout).bus.name) == ["007", "7"]
    assert list(from_matpower(export(ODD, "matpower").stdout).bus.name) == [*NAMES[:-1], r"two\nlines\x1b"]
    script = export(ODD, "opendss").stdout
    dss.Text.Commands(script)
    assert dss.Circuit.NumBuses() == len(NAMES)
    assert bus_names(ODD)["a_b"] == "a_b"
    assert f"! Bus {bus_names(ODD)['a.b']} is a.b\n" in script


def test_graphml_holds_every_field():
    graph = networkx.parse_graphml(export(ODD, "graphml").stdout)
    assert list(graph) == [*NAMES[:-1], r"two\nlines\x1b"]
    assert graph.nodes["007"] == {"label": "007", "hidden": False, "level_v": 230}
    assert graph.edges["sub", "NA"] == {"r_ohm": 1, "x_ohm": 0.5, "r_std_ohm": 0.01, "x_std_ohm": 0.01, "certain": True}


def test_a_line_table_is_read_back_and_holds_no_formula(tmp_path):
    content = export(ODD, "csv").stdout_bytes
    (tmp_path / "lines.csv").write_bytes(content)
    known = load_known(tmp_path / "lines.csv")
    assert [(line.to_bus, line.r_ohm, line.x_ohm) for line in known] == [(name, 1, 0.5) for name in NAMES[1:]]
    cells = [row[1] for row in csv.reader(io.StringIO(content.decode()))]
    assert cells[1:6] == ["\t007", "7", "NA", "\t=1+1", "a;=b"]


def test_a_line_table_with_junctions_serves_as_known_lines(tmp_path):
    model, snapshots = learned("village")
    (tmp_path / "lines.csv").write_bytes(export(model, "csv").stdout_bytes)
    again = learn(snapshots, known=load_known(tmp_path / "lines.csv"))
    assert sorted(line.r_ohm for line in again.lines) == pytest.approx(
        sorted(line.r_ohm for line in model.lines), rel=0.01
    )


def test_a_diagram_shows_names_as_text_and_marks_doubt():
    model = model_of(*((NAMES[0], name) for name in NAMES[1:]), ("7", "NA"), doubted=[("7", "NA")])
    svg = ElementTree.fromstring(export(model, "svg").stdout_bytes)
    assert set(NAMES[1:-1]) <= {element.text for element in svg.findall(".//{*}text")}
    assert len(svg.findall(".//{*}path[@class='loop uncertain']")) == 1


@pytest.mark.parametrize("seed", range(3))
def test_no_line_of_a_tree_crosses_another(seed):
    rng = np.random.default_rng(seed)
    pairs = [(str(rng.integers(bus)), str(bus)) for bus in range(1, 200)] if seed else list(radial(500).lines)
    rows = list(outline(model_of(*pairs)))
    cells = places(rows)
    assert len(set(cells.values())) == len(rows)
    spans = sorted(
        (depth, cells[row.parent][0], cells[row.bus][0])
        for row in rows[1:]
        for depth in range(cells[row.parent][1], cells[row.bus][1])
    )
    for (depth, start, end), (next_depth, next_start, _) in pairwise(spans):
        assert depth != next_depth or start == next_start or end < next_start


@pytest.mark.parametrize("kind", ["pandapower", "opendss", "matpower"])
def test_nothing_is_made_up_in_silence(kind):
    model = model_of("sa", "sb", phases={"a": "a"}, doubted=["sb"])
    notes = export(replace(model, lines=(replace(model.lines[0], r_ohm=None, x_ohm=None), model.lines[1])), kind).stderr
    assert re.search(r"resistance is not known.*s-a", notes)
    assert re.search(r"reactance is not known.*s-a", notes)
    assert re.search(r"best guesses.*s-b", notes)
    assert ("mutual value is not known" if kind == "opendss" else "leaves out phases") in notes
    result = run(
        "export", replace(model, buses=tuple(replace(bus, level_v=None) for bus in model.buses)), "--format", kind
    )
    assert (result.exit_code, result.stdout, "no level_v" in result.stderr) == (2, "", True)


def test_line_to_line_volts_are_the_base_as_they_are():
    assert from_pandapower(export(ODD, "pandapower", "--line-to-line").stdout).bus.vn_kv[0] == pytest.approx(0.23)


GOOD = msgspec.json.encode(model_of("sa"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (GOOD[:40], "line 1, column"),
        (GOOD + b"\n" + GOOD, "line 2, column 1: not valid JSON: more follows"),
        (b"[" * 100_000, "too deeply"),
        (b"[]", "not a model"),
        (GOOD.replace(b'"schema":1', b'"schema":2'), "schema is 2"),
        (GOOD.replace(b'"to":"a"', b'"to":"z"'), "lines[0]: 'z' is not one of the buses"),
        (GOOD.replace(b'"r_ohm":1.0', b'"r_ohm":NaN'), "lines[0].r_ohm"),
        (GOOD.replace(b'"id":"a"', b'"id":"s"'), "more than one bus"),
        (GOOD.replace(b'"a"', rb'"\ud800"'), "not a model"),
        (GOOD.replace(b"230.0", b"0"), "level_v"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_model_is_refused_with_its_cause(content, cause):
    result = run("export", content, "--format", "svg")
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr

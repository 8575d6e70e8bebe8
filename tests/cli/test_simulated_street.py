import io
import json

import pytest
from click.testing import CliRunner
from pyarrow import csv, parquet

from monitor.cli import main
from simulators import street
from simulators.output.tables import table


@pytest.mark.parametrize(("output_format", "read"), [("csv", csv.read_csv), ("parquet", parquet.read_table)])
def test_the_file_and_the_truth_are_those_of_the_street_that_the_flags_describe(output_format, read, tmp_path):
    flags = "--houses 12 --phases 3 --metering registers --days 1.5 --seed 3 --metered 0.75 --no-head --loads changing"
    faults = "--fault phase-move@1 --fault bad-joint@0.5"
    result = CliRunner().invoke(main, f"simulate {flags} {faults} --format {output_format} --truth {tmp_path}/t.json")
    scenario = street("registers", houses=12, days=1.5, seed=3, metered_share=0.75, head=False, loads="changing")
    scenario = scenario.with_fault("bad-joint", day=0.5).with_fault("phase-move", day=1)
    wanted = table(scenario.readings())
    assert read(io.BytesIO(result.stdout_bytes)).cast(wanted.schema).equals(wanted)

    truth, (joint, move) = json.loads((tmp_path / "t.json").read_text()), scenario.faults
    assert len(truth["meters"]) == 9
    assert truth["phases"][move.bus] == move.phase
    assert next(line["r_ohm"] for line in truth["lines"] if line["to"] == joint.bus) > joint.ohms
    told = {"fault": "bad-joint", "kind": "impedance_change", "onset": "2026-03-02T12:00:00Z", "buses": [joint.bus]}
    assert truth["events"][0] == told


def test_a_start_within_a_second_and_a_day_without_readings():
    arguments = "simulate --houses 2 --metering means --days 0.001 --start 2026-05-01T06:30:00.25"
    assert CliRunner().invoke(main, arguments).stdout.splitlines()[1].startswith("2026-05-01T06:30:00.250000Z,sub,")
    arguments = "simulate --houses 2 --metering own-instant --days 1e-9"
    assert CliRunner().invoke(main, arguments).stdout == "time,bus,vm_v,p_w,q_var\n"

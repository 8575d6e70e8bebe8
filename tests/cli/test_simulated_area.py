import csv
import io
import json

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.ingest.messages.native import MAX_MESSAGE_BYTES
from monitor.ingest.recording import read_snapshots
from simulators import area
from simulators.output.publisher import _messages


def simulate(*words):
    return CliRunner().invoke(main, ["simulate", *map(str, words)])


def test_an_area_comes_with_its_truth_and_its_records(tmp_path):
    files = "--records", tmp_path / "meters.csv", "--truth", tmp_path / "truth.json"
    result = simulate("--area", 50, "--days", 1, "--wrong-records", 0.1, "--fault", "transformer-phase@0.5", *files)
    snapshots = list(read_snapshots(io.BytesIO(result.stdout_bytes), name="area.csv", reject=pytest.fail))
    direct = area(50, 1, changes=[("transformer-phase", 0.5)]).snapshots()
    assert [one.values.tobytes() for one in snapshots] == [one.values.tobytes() for one in direct]
    truth = json.loads((tmp_path / "truth.json").read_text())
    records = list(csv.DictReader((tmp_path / "meters.csv").read_text().splitlines()))
    assert list(records[0]) == ["bus", "phase", "transformer", "label", "latitude", "longitude"]
    assert sum(row["transformer"] != truth["transformers"][row["bus"]] for row in records) == 5
    (event,) = truth["events"]
    assert (event["kind"], event["onset"]) == ("topology_change", "2026-03-02T12:00:00Z")
    assert len({truth["transformers"][bus] for bus in event["buses"]}) == 1
    assert {line["to"] for line in truth["lines"]} > set(truth["phases"])


def test_a_snapshot_of_the_largest_area_is_published_in_messages_that_the_daemon_reads():
    rows = [{"time": "2026-03-02T00:00:00Z", "bus": f"m{number}", "vm_v": 230.1} for number in range(30_000)]
    payloads = [payload for _, payload in _messages("north", rows, False)]
    assert max(map(len, payloads)) < MAX_MESSAGE_BYTES
    assert [row for payload in payloads for row in json.loads(payload)] == rows


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("--area 9 --houses 9", "--houses is not for an --area"),
        ("--area 9 --snapshots 9", "--snapshots is not for an --area"),
        ("--style mixed", "--style needs --area"),
        ("--area 9 --wrong-records 0.1", "--wrong-records needs --records"),
        ("--area 9 --metering trunk", "--metering trunk is for --houses"),
        ("--houses 9 --metering some-power", "--metering some-power needs --area"),
        ("--area 9 --fault bypass@1", "no change is called bypass"),
        ("--area 9 --fault meter-phase@1", "no place for meter-phase"),
    ],
)
def test_options_that_do_not_go_together_are_refused(words, problem):
    result = simulate(*words.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert problem in result.stderr

"""`identify` and `replay`, from a file to their output."""

import json

import pytest
from click.testing import CliRunner

from monitor.cli import main
from simulators import Scenario, ends, radial, write_csv

FEEDER = radial(8)
TRANSFER = FEEDER.transfers()[0]
SWITCHED_AT = 1200
both_commands = pytest.mark.parametrize("command", ["identify", "replay"])


def gridmon(*arguments, stdin=None):
    return CliRunner().invoke(main, list(map(str, arguments)), input=stdin, catch_exceptions=False)


def record(path, **options):
    with path.open("w") as stream:
        write_csv(Scenario(FEEDER, **options), stream)
    return path


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    return record(tmp_path_factory.mktemp("quiet") / "north.csv", snapshots=600)


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    return record(tmp_path_factory.mktemp("switched") / "north.csv", snapshots=1400, script={SWITCHED_AT: TRANSFER})


@pytest.fixture
def short(tmp_path):
    return record(tmp_path / "short.csv", snapshots=3)


def test_identify_gives_the_true_lines_as_json(quiet):
    result = gridmon("identify", quiet, "--format", "json")
    model = json.loads(result.stdout)
    assert (result.exit_code, result.stderr) == (0, "")
    assert (model["grid"], model["status"], model["root"], model["snapshots"]) == ("north", "identified", "0", 600)
    found = {ends(line["from"], line["to"]): complex(line["r_ohm"], line["x_ohm"]) for line in model["lines"]}
    assert found == pytest.approx(FEEDER.lines, rel=0.01)


def test_standard_input_gives_the_same_tree_as_the_file(quiet):
    from_file = gridmon("identify", quiet).stdout
    assert from_file.startswith("north: identified, 8 buses, 7 lines\n")
    assert gridmon("identify", "-", stdin=quiet.read_bytes()).stdout == from_file.replace("north", "stdin")


def test_the_method_reaches_the_engine(quiet):
    assert json.loads(gridmon("identify", quiet, "--method", "wiener", "--format", "json").stdout)["method"] == "wiener"


def test_replay_names_the_transfer_in_either_format(switched):
    events = [json.loads(line) for line in gridmon("replay", switched, "--format", "json").stdout.splitlines()]
    (located,) = (event for event in events if event["state"] == "located")
    assert [tuple(ends(*line) for line in located[key]) for key in ("opened", "closed")] == [
        TRANSFER.opened,
        TRANSFER.closed,
    ]
    for sentence, event in zip(gridmon("replay", switched).stdout.splitlines(), events, strict=True):
        assert sentence.startswith(event["time"])
        assert event["summary"] in sentence


def test_a_replay_that_learned_nothing_says_so(short):
    result = gridmon("replay", short, "--format", "json")
    assert (result.exit_code, result.stdout) == (0, "")
    assert result.stderr.startswith("short: learning")


@both_commands
def test_rejected_readings_are_counted_by_reason(command, short):
    rows = short.read_text().splitlines(keepends=True)
    short.write_text("".join(rows + rows[-2:]))
    result = gridmon(command, short)
    assert result.exit_code == 0
    assert f"{short}: 2 rejected as repeated; the first: " in result.stderr


@both_commands
def test_a_grid_past_the_limit_is_refused_before_the_rest_is_read(command):
    rows = (f"{60 * row},{bus},230,1\n" for row in range(200) for bus in range(601))
    result = gridmon(
        command, "-", "--method", "grouping", stdin=f"time,bus,vm_v,p_w\n{''.join(rows)}never read,0,230,1\n"
    )
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr == (
        "The grid has 601 meters, and the limit is 600 for PMUs, named methods, known lines and marked controls."
        " Make each feeder a grid.\n"
    )


@both_commands
def test_a_root_that_is_not_in_the_data_is_an_error(command, short):
    result = gridmon(command, short, "--root", "nowhere")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "nowhere" in result.stderr


@both_commands
@pytest.mark.parametrize(
    ("name", "message"),
    [("gone\x1b.csv", r"gone\x1b.csv: cannot be read: No such file"), ("", "cannot be read: Is a directory")],
)
def test_a_file_that_cannot_be_opened_is_named(command, name, message, tmp_path):
    result = gridmon(command, tmp_path / name)
    assert (result.exit_code, result.stdout) == (2, "")
    assert ("holds no recording" if (command, name) == ("identify", "") else message) in result.stderr

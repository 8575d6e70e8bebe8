import re

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.core.errors import InputError
from monitor.core.options import KnownLine, MeterRecord, Options, Tuning
from monitor.service.config.settings import GridConfig, load_config
from monitor.service.config.toml import MAX_FILE_BYTES

COMPLETE = """state_dir = "state"
[mqtt]
url = "mqtt://broker.invalid"
[http]
listen = "[::1]:9000"
[grids."Süd 1/2"]
root = "007"
method = "wiener"
period_s = 60
lateness_s = 0
"""
GRID = "\n[grids.north]\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "gridmon.toml"


def problems(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError) as caught:
        load_config(path)
    return [problem.removeprefix(f"{path}: ") for problem in caught.value.problems]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_complete_file_however_saved(path, encoding, line_end):
    path.write_text(COMPLETE, encoding, newline=line_end)
    config = load_config(path)
    assert (config.broker, config.embedded, config.http) == (("broker.invalid", 1883), False, ("::1", 9000))
    assert config.state_dir == path.parent / "state"
    options = Options(root="007", method="wiener")
    assert config.grids == {"Süd 1/2": GridConfig(options=options, period_s=60, lateness_s=0)}


def test_the_defaults_listen_on_loopback_only(path):
    path.write_text(GRID)
    config = load_config(path)
    assert (config.embedded, str(config.broker), str(config.http)) == (True, "127.0.0.1:1883", "127.0.0.1:9464")


def test_a_name_may_hold_the_joiners_that_some_scripts_need(path):
    path.write_text('[grids."a\\u200cb"]')
    assert list(load_config(path).grids) == ["a\u200cb"]


def test_every_problem_is_reported_at_once(path):
    text = 'statedir = "s"\n[http]\nlisten = 9464\n[grids."a b"]\nroot = 7\nmethod = "Weiner"\nperiod = 1\n'
    found = problems(path, text)
    assert found[:4] == [
        'statedir: unknown key; did you mean "state_dir"?',
        "http.listen: must be text in quotes, not 9464",
        'grids."a b".period: unknown key; did you mean "period_s"?',
        'grids."a b".root: must be text in quotes, not 7',
    ]
    assert re.fullmatch(r'grids."a b".method: must be "auto" or .*, not "Weiner"; did you mean "wiener"\?', found[4])
    assert len(found) == 5


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "grids: no grid to watch"),
        ("grids = 3", "grids: must be a table, not 3"),
        ("[[grids.north]]", "grids.north: must be a table, not a list"),
        ("[grids._instances]", "grids._instances: this name is reserved"),
        ('[grids.""]', 'grids."": a name has'),
        ('[grids."a\\u001b"]', 'grids."a\\u001b": a name has'),
        (GRID + 'root = ""', "grids.north.root: a name has"),
        *((f"{GRID}period_s = {bad}", "period_s: must be a number from") for bad in (0, "nan", "inf", "true", '"1"')),
        (GRID + "lateness_s = -1", "lateness_s: must be a number from 0 to"),
        (GRID + "false_alerts_per_year = 0", "grids.north.false_alerts_per_year: must be a number from"),
        (GRID + 'capacitors = "17"', 'grids.north.capacitors: must be a list, not "17"'),
        (GRID + 'regulators = ["6", 7]', "grids.north.regulators: a name must be text in quotes, not 7"),
        (GRID + "nominal_v = 0", "grids.north.nominal_v: must be a number from"),
        (GRID + 'known = ""', "grids.north.known: '' is not a path"),
        (GRID + "meters = 7", "grids.north.meters: must be text"),
        (GRID + 'meters = "gone.csv"', "gone.csv: cannot be read"),
        (GRID + 'known = "gone.csv"', "gone.csv: cannot be read"),
        (GRID + "tune = 3", "grids.north.tune: must be a table, not 3"),
        (GRID + "tune.rank = 3", "grids.north.tune.rank: is for wiener, and the method is auto"),
        (GRID + 'method = "weiner"\ntune.rank = 3', 'did you mean "wiener"?'),
        (GRID + 'method = "wiener"\ntune.rank = true', "tune.rank: must be a whole number of at least 1, not true"),
        ("[mqtt]" + GRID, "mqtt.url: missing"),
        *(
            (f'mqtt.url = "{url}"{GRID}', "mqtt.url: must be mqtt://HOST")
            for url in ("", "a:1883", "ws://a", "mqtt://a:99999", "mqtt://a/b", "mqtt://a..b", "mqtt://[")
        ),
        *((f'http.listen = "{bad}"{GRID}', "http.listen: must be HOST:PORT") for bad in ("9464", ":9464", "a:0")),
        ('http.listen = "127.0.0.1:1883"' + GRID, "is the broker's address"),
        ('state_dir = "gridmon.toml/state"' + GRID, "gridmon.toml is not a directory"),
        ('state_dir = ""' + GRID, "state_dir: '' is not a path"),
        (GRID + "root = sub", "line 3"),
        (GRID + 'root =\u00a0"sub"', "column 7); the character there is NO-BREAK SPACE"),
        (GRID + "root = \u201csub\u201d", "the character there is LEFT DOUBLE QUOTATION MARK"),
        (GRID + GRID, "line 4"),
        (COMPLETE.encode("cp1252"), "line 6: not UTF-8"),
        pytest.param("a = " + "[" * 100_000, "not valid TOML", id="deep"),
        pytest.param("#" * (MAX_FILE_BYTES + 1), "larger than", id="large"),
    ],
)
def test_one_mistake_is_one_problem(path, content, complaint):
    (problem,) = problems(path, content)
    assert complaint in problem


def test_known_lines_are_found_beside_the_file_and_tuning_is_a_table(path):
    path.with_name("lines.csv").write_text("from,to,x_ohm\na,b,2\n")
    path.write_text(GRID + 'method = "iterative"\nknown = "lines.csv"\nnominal_v = 400\n[grids.north.tune]\nnoise = 0')
    assert load_config(path).grids["north"].options == Options(
        method="iterative", known=(KnownLine("a", "b", x_ohm=2),), nominal_v=400, tuning=Tuning(noise=0)
    )
    understood = "known = 1 line, nominal_v = 400.0, tune.solver = lp, tune.sign_constraint = true, tune.noise = 0.0"
    assert understood in CliRunner().invoke(main, ["check", str(path)]).stdout


def test_grids_share_a_table_of_meters_that_is_read_again_at_each_load(path):
    path.with_name("meters.csv").write_text("bus,phase\n007,L2\n")
    path.write_text(GRID + 'meters = "meters.csv"\n[grids.south]\nmeters = "meters.csv"')
    north, south = (grid.options for grid in load_config(path).grids.values())
    assert north == Options(phases=3, meters=(MeterRecord("007", "b"),))
    assert north.meters is south.meters
    assert "phases = 3, meters = 1 record" in CliRunner().invoke(main, ["check", str(path)]).stdout
    path.with_name("meters.csv").write_text("bus,transformer\n007,T1\n")
    assert load_config(path).grids["north"].options == Options(meters=(MeterRecord("007", transformer="T1"),))


def test_the_problems_of_known_lines_come_with_the_others(path):
    (lines := path.with_name("lines.csv")).write_text("from,to\na,a\n")
    assert problems(path, GRID + 'known = "lines.csv"\nroot = 7') == [
        f"grids.north.known: {lines}, line 2, column to: a line cannot lead from 'a' to itself",
        "grids.north.root: must be text in quotes, not 7",
    ]


def test_a_password_is_never_repeated(path):
    assert problems(path, 'mqtt.url = "mqtt://me:secret@broker"' + GRID) == [
        "mqtt.url: takes no user name or password; use username and password_file"
    ]


@pytest.mark.parametrize("command", ["check", "run"])
def test_commands_end_with_status_2_and_the_problems(path, command):
    result = CliRunner().invoke(main, [command, str(path)])
    assert (result.exit_code, result.stderr) == (2, f"{path}: cannot be read: No such file or directory\n")


def test_check_says_what_it_understood(path):
    path.write_text(COMPLETE, "utf-8")
    result = CliRunner().invoke(main, ["check", str(path)])
    assert result.exit_code == 0
    assert "broker: mqtt://broker.invalid:1883\n" in result.stdout
    assert "grid Süd 1/2: root = 007, method = wiener" in result.stdout

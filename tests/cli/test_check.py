import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.service.config.settings import load_config
from tests.service.store.bench import bench


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("check")
    with bench(folder / "state") as run:
        run.feed(0, 200)
        run.checkpoint()
    (folder / "labels.csv").write_text("bus,label\n2,Mill\n")
    (folder / "phases.csv").write_text("bus,phase\n2,a\n")
    return folder


@pytest.mark.parametrize(
    ("table", "effect"),
    [
        ('north]\nroot = "0"', None),
        ('north]\nroot = "1"', "learned again from the archive for the new root, while the old model keeps watch"),
        ('north]\nroot = "0"\nperiod_s = 60', "learned again from the archive for the new period_s"),
        ('north]\nroot = "0"\nperiod_s = 900', "keeps its model, and waits for readings by the new period_s"),
        ('north]\nroot = "0"\ncapacitors = ["2"]', "goes on from what it has learned, with the new capacitors"),
        (
            'north]\nroot = "0"\ntime_zone = "Europe/Oslo"',
            "keeps its model, and reads new messages by the new time_zone",
        ),
        ('north]\nroot = "0"\narchive_days = 2', "its oldest readings are deleted"),
        ('north]\nroot = "0"\nmeters = "labels.csv"', "goes on from what it has learned, with the new meters"),
        ('north]\nroot = "0"\nmeters = "phases.csv"', "learned again from the archive for the new phases"),
        ("south]", "is no longer watched"),
    ],
)
def test_it_says_what_a_change_will_do_and_writes_nothing(folder, table, effect):
    (folder / "gridmon.toml").write_text(f'state_dir = "state"\n[grids.{table}')
    before = {path: path.stat().st_mtime_ns for path in folder.glob("state/**/*")}
    output = CliRunner().invoke(main, ["check", str(folder / "gridmon.toml")]).output
    said = [line.partition("north: ")[2] for line in output.splitlines() if line.startswith("at the next start")]
    assert [line[: len(effect)] for line in said] == ([effect] if effect else [])
    assert before == {path: path.stat().st_mtime_ns for path in folder.glob("state/**/*")}


def test_a_checkpoint_holds_the_records_of_the_largest_area(tmp_path):
    rows = "".join(f"{number},Süd {number},52.{number},13.{number}\n" for number in range(20_000))
    (tmp_path / "meters.csv").write_text(f"bus,label,latitude,longitude\n{rows}", "utf-8")
    (path := tmp_path / "gridmon.toml").write_text('state_dir = "state"\n[grids.north]\nmeters = "meters.csv"')
    with bench(tmp_path / "state", load_config(path).grids["north"]) as run:
        run.feed(0, 20)
        run.checkpoint()
    assert "at the next start" not in CliRunner().invoke(main, ["check", str(path)]).output
    (tmp_path / "meters.csv").write_text(f"bus,label,latitude,longitude\n{rows}one more,,,\n", "utf-8")
    assert "with the new meters" in CliRunner().invoke(main, ["check", str(path)]).output

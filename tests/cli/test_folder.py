import gzip
import json

import pytest
from click.testing import CliRunner

from monitor.cli import folder as folder_module
from monitor.cli import main
from tests.support.clusters import DaskCluster


def gridmon(*words):
    return CliRunner().invoke(main, words, catch_exceptions=False)


@pytest.fixture
def feeders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "feeders").mkdir()
    north, south = (gridmon("simulate", "--feeder", size, "--snapshots", "150").stdout_bytes for size in "45")
    (folder / "[red]north.CSV").write_bytes(north)
    (folder / "south.csv.gz").write_bytes(gzip.compress(south))
    (folder / "bad.csv").write_text("no,readings\n1,2\n")
    (folder / "gone.csv").symlink_to("nowhere")
    for other in ("notes.md", "._south.csv"):
        (folder / other).write_text("not a recording")


def test_a_bad_file_is_reported_and_the_others_are_summarised(feeders):
    result = gridmon("identify", "feeders")
    assert [line.split()[:6] for line in result.stdout.splitlines()] == [
        ["Grid", "Status", "Snapshots", "Meters", "Lines", "Certain"],
        ["[red]north", "identified", "150", "4", "3", "3"],
        ["bad", "failed"],
        ["gone", "failed"],
        ["south", "identified", "150", "5", "4", "4"],
        [],
        ["4", "recordings:", "2", "identified,", "2", "failed"],
    ]
    assert "feeders/bad.csv" in result.stderr
    assert "feeders/gone.csv: cannot be read" in result.stderr
    assert result.exit_code == 2


def test_workers_that_cannot_see_the_files_give_the_same_models(feeders, tmp_path, monkeypatch, caplog):
    files = ("feeders/[red]north.CSV", "feeders/south.csv.gz")
    alone = [json.loads(gridmon("identify", file, "--format", "json").stdout) for file in files]
    (tmp_path / "elsewhere").mkdir()
    with DaskCluster(tmp_path / "elsewhere") as cluster:
        cluster.start(workers=1)
        flags = ("--format", "json", "--scheduler", cluster.url)
        folder, single = gridmon("identify", "feeders", *flags), gridmon("identify", files[1], *flags)
        monkeypatch.setattr(folder_module, "MAX_SENT_BYTES", 10)
        large = gridmon("identify", files[1], *flags)
    assert [json.loads(line) for line in folder.stdout.splitlines()] == alone
    assert json.loads(single.stdout) == alone[1]
    assert "on this machine" not in caplog.text
    assert "leave out --scheduler" in large.stderr
    assert (folder.exit_code, single.exit_code, large.exit_code) == (2, 0, 2)


@pytest.mark.parametrize(("flags", "cause"), [((), "holds no recording"), (("--scheduler", "x y"), "--scheduler: ")])
def test_a_wrong_call_is_explained(tmp_path, flags, cause):
    result = gridmon("identify", str(tmp_path), *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr

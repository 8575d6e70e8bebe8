"""The manual's shell examples, in a folder with the files that they name."""

import shlex
import shutil
import subprocess
from itertools import groupby
from pathlib import Path

import click
import numpy as np
import pytest
from click.testing import CliRunner

from monitor import to_json
from monitor.cli import main
from tests.docs.manual import each_example, examples
from tests.service.store.pin import FORMATS
from tests.support.exports import area_of

SERVING = {"demo", "run", "bridge", "--broker", "--serve", "--scheduler"}
"""With these a command runs until it is stopped, or uses the fixed addresses of an example, which are not ours."""
SEPARATORS = {"|", "&&", "||", ";", "&"}


def gridmon(*words, given=None):
    result = CliRunner().invoke(main, list(map(str, words)), input=given)
    assert result.exit_code == 0, (words, result.stderr)
    return result.stdout


def ring_of_angles():
    """Four buses joined by lines of 20 Ω at 138 kV, in the DC model."""
    angles = np.random.default_rng(0).normal(0, 0.01, (30, 4))
    drawn = (np.roll(angles, 1, axis=1) + np.roll(angles, -1, axis=1) - 2 * angles) * 138_000**2 / 20
    rows = (f"{1772409600 + 60 * at},{bus},{angles[at, bus]},{drawn[at, bus]}\n" for at, bus in np.ndindex(30, 4))
    return "time,bus,va_rad,p_w\n" + "".join(rows)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    recording = gridmon("simulate", "--houses", 4, "--snapshots", 200)
    (folder / "north.csv").write_text(recording)
    (folder / "model.json").write_text(gridmon("identify", folder / "north.csv", "--format", "json"))
    (folder / "records.csv").write_text(gridmon("export", folder / "model.json", "--format", "csv"))
    (folder / "area.json").write_text(to_json(area_of({"T1": {"7": "a", "9": "b"}})))
    (folder / "meters.csv").write_text(gridmon("export", folder / "area.json", "--format", "meters"))
    (folder / "transmission.csv").write_text(ring_of_angles())
    (folder / "north").mkdir()
    header, *rows = recording.splitlines(keepends=True)
    for bus, readings in groupby(sorted(rows, key=lambda row: row.split(",")[1]), lambda row: row.split(",")[1]):
        (folder / "north" / f"{bus}.csv").write_text(header + "".join(readings))
    shutil.copytree(folder / "north", folder / "recordings")
    shutil.copytree(FORMATS / "1/settling", folder / "state")
    (folder / "gridmon.toml").write_text('state_dir = "state"\n[grids.north]\n')
    return folder


def commands_of(line):
    """Each command in a line, as its words and the file that it is redirected to, if any."""
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    commands = [list(words) for between, words in groupby(lexer, SEPARATORS.__contains__) if not between]
    return [(words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None) for words in commands]


def self_contained(words):
    listens = words[1:2] == ["inspect"] and not words[2].endswith((".csv", "/"))
    outside = any(word.startswith("/") for word in words)
    return words[0] == "gridmon" and SERVING.isdisjoint(words) and not listens and not outside


@each_example("sh")
def test_it_runs_or_at_least_parses(example, files, tmp_path, monkeypatch):
    """In this process, since starting Python would take longer than most of the commands."""
    subprocess.run(["bash", "-n"], input=example.text, text=True, check=True)
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))
    for given in examples(example.page):
        if given.file and given.line < example.line:
            Path(given.file).write_text(given.text, "utf-8")
    for line in example.text.replace("\\\n", " ").splitlines():
        commands, output = commands_of(line), None
        runs = all(self_contained(words) for words, _ in commands)
        for (program, *words), target in commands:
            if runs:
                output = gridmon(*words, given=output)
                assert output, line
                if target:
                    Path(target).write_text(output, "utf-8")
            elif program == "gridmon":
                main.get_command(click.Context(main), words[0]).make_context(words[0], words[1:])

import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from click.testing import CliRunner

from monitor.cli import COMMANDS, main

GRIDMON = [sys.executable, "-m", "monitor.cli"]
LONG_SIMULATION = [*GRIDMON, "simulate", "--snapshots", "1000000"]


def after(arguments, expression):
    """The value of an expression in a new interpreter that has run the command."""
    code = f"import sys; from monitor.cli import main; main({arguments}, standalone_mode=False); print({expression})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, env={})
    return done.stdout.splitlines()[-1]


def test_help_imports_nothing_heavy():
    assert after(["--help"], "sorted({'numpy', 'scipy', 'rich', 'msgspec'} & set(sys.modules))") == "[]"


def test_blas_runs_on_one_thread():
    threads = "{pool['num_threads'] for pool in __import__('threadpoolctl').threadpool_info()}"
    assert after(["simulate", "--snapshots", "1"], threads) == "{1}"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_listed_command_has_help(name):
    assert f"  {name}  " in CliRunner().invoke(main, ["--help"]).stdout
    result = CliRunner().invoke(main, [name, "--help"], prog_name="gridmon", catch_exceptions=False)
    assert result.stdout.startswith(f"Usage: gridmon {name}")


def test_version():
    assert CliRunner().invoke(main, ["--version"]).stdout == f"gridmon, version {version('gridmon')}\n"


def test_a_helper_module_is_no_command():
    result = CliRunner().invoke(main, ["progress"])
    assert result.exit_code == 2
    assert "No such command" in result.stderr


@pytest.mark.parametrize(
    ("end", "status"),
    [(lambda process: process.stdout.close(), 1), (lambda process: process.send_signal(signal.SIGINT), 130)],
    ids=["closed pipe", "Ctrl-C"],
)
def test_being_cut_short_is_quiet(end, status):
    # A shell starts background jobs deaf to Ctrl-C, and children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(LONG_SIMULATION, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    signal.signal(signal.SIGINT, inherited)
    try:
        process.stdout.readline()
        end(process)
        _, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    assert (process.returncode, errors) == (status, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("snapshots", ["1", "100"])
def test_a_full_disk_is_one_line(snapshots):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*GRIDMON, "simulate", "--snapshots", snapshots], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"Error: [Errno 28] No space left on device\n")

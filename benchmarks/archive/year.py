"""A year of a feeder's smart meters through `gridmon import` and `gridmon relearn`, each a process of its own."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.table import Row

HOUSES, SNAPSHOTS = 50, 35_040
LIMIT_S, LIMIT_MB = 20, 30
GRIDMON = ("-m", "monitor.cli")
PEER = """
import sys, pyarrow.csv, pyarrow.parquet
table = pyarrow.csv.read_csv(sys.argv[1], pyarrow.csv.ReadOptions(use_threads=False))
pyarrow.parquet.write_table(table, sys.argv[2], compression="zstd")
"""
METER = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
"""
"""A small parent, as a child's peak memory starts from that of its parent."""


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    """The CPU time includes the workers, and the memory is that of the largest process."""
    output: str

    def __str__(self) -> str:
        return f"{self.cpu_s:.1f} s CPU, {self.wall_s:.1f} s wall, {self.peak_mb:.0f} MB"


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        recording, config, copy, state = (Path(name, one) for one in ("year.csv", "lv.toml", "year.parquet", "state"))
        config.write_text('state_dir = "state"\n[grids.lv]\nroot = "sub"\n')
        with recording.open("w") as file:
            words = "simulate", "--houses", str(HOUSES), "--snapshots", str(SNAPSHOTS)
            subprocess.run([sys.executable, *GRIDMON, *words], stdout=file, check=True)
        ours, peer = _cost(*GRIDMON, "import", config, recording, "--format=json"), _cost("-c", PEER, recording, copy)
        added = json.loads(ours.output)["added"]
        what = f"`import` of a year of {HOUSES} houses and their substation, {added:,} readings"
        measured = f"{ours}; {ours.cpu_s / peer.cpu_s:.1f} times the peer's CPU"
        holds = max(ours.cpu_s, ours.wall_s) < LIMIT_S and added == (HOUSES + 1) * SNAPSHOTS
        yield Row(what, measured, f"pyarrow, CSV to Parquet: {peer}", f"{LIMIT_S} s", holds)
        state_mb, copy_mb = _megabytes(*state.rglob("*")), _megabytes(copy)
        measured = f"{state_mb:.1f} MB, of which the archive {_megabytes(*state.glob('archive/*/*')):.1f} MB"
        sizes = f"one Parquet file with zstd: {copy_mb:.1f} MB; the CSV: {_megabytes(recording):.0f} MB"
        yield Row("Its `state_dir`", measured, sizes, f"{LIMIT_MB} MB", state_mb < LIMIT_MB)
        again, once = (
            _cost(*GRIDMON, "relearn", config, "--format=json"),
            _cost(*GRIDMON, "replay", recording, "--root=sub"),
        )
        status = json.loads(again.output)["status"]
        measured = f"{again}; the model is {status}; `state_dir` then has {_megabytes(*state.rglob('*')):.1f} MB"
        holds = status in ("partial", "identified")
        yield Row("`relearn` of that year", measured, f"`replay` of the CSV: {once}", "a model", holds)


def _cost(*words: str | Path) -> Cost:
    start_s = time.monotonic()
    done = subprocess.run([sys.executable, "-c", METER, *words], stdout=subprocess.PIPE, text=True, check=True)
    output, _, usage = done.stdout.rstrip().rpartition("\n")
    cpu_s, peak_mb = map(float, usage.split())
    return Cost(time.monotonic() - start_s, cpu_s, peak_mb, output)


def _megabytes(*paths: Path) -> float:
    return sum(path.stat().st_size for path in paths if path.is_file()) / 1e6

"""The time and memory that a CSV recording takes to become snapshots, each run in a fresh process."""

import csv
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.estimation.meters import peak_mb
from benchmarks.table import Row
from monitor.core.clock import SECOND_NS, iso
from monitor.ingest.recording import read_snapshots

BUSES = 40
MILLION = 1_000_000
START_NS, PERIOD_NS = 1_772_409_600 * SECOND_NS, SECOND_NS // 50


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "grid.csv")
        write(path, MILLION)
        (short_s, short_mb), (peer_s, _) = _fresh(_ours, path, MILLION), _fresh(_peer, path, MILLION)
        yield Row(
            "A million CSV rows to snapshots",
            f"{short_s:.1f} s, {short_mb:.0f} MB",
            f"Python's `csv` and `float` alone: {peer_s:.1f} s",
            "3 s, 300 MB",
            short_s < 3 and short_mb < 300,
        )
        write(path, 10 * MILLION)
        long_s, long_mb = _fresh(_ours, path, 10 * MILLION)
        yield Row(
            "Ten million CSV rows to snapshots",
            f"{long_s:.1f} s, {long_mb:.0f} MB",
            f"a million: 1/{long_s / short_s:.1f} as long",
            "10 times as long, memory within 10 %",
            long_s <= 10 * short_s and long_mb < 1.1 * short_mb,
        )


def write(path: Path, count: int) -> None:
    """PMUs that lose no frame, in time order. Their values recur, which is of no help to a reader."""
    values = np.random.default_rng(0).normal([7200, 0, 40, -20], [30, 1, 5, 5], (100, BUSES, 4))
    frames = [
        ["", *(f",bus {bus},{v:.4f},{a:.6f},{i:.5f},{b:.5f}\n" for bus, (v, a, i, b) in enumerate(frame))]
        for frame in values
    ]
    with path.open("w") as file:
        file.write("time,bus,vm_v,va_deg,im_a,ia_deg\n")
        for tick in range(count // BUSES):
            file.write(iso(START_NS + tick * PERIOD_NS).join(frames[tick % len(frames)]))


def _ours(path: Path) -> int:
    with path.open("rb") as stream:
        return sum(len(snapshot.values) for snapshot in read_snapshots(stream, name=path.name, reject=print))


def _peer(path: Path) -> int:
    with path.open(newline="") as file:
        reader = csv.reader(file)
        next(reader)
        return sum(bool(list(map(float, row[2:]))) for row in reader)


def _fresh(read: Callable[[Path], int], path: Path, count: int) -> tuple[float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, read, path, count).result()


def _measured(read: Callable[[Path], int], path: Path, count: int) -> tuple[float, float]:
    """The CPU time, with the import of Arrow, and the process's peak memory."""
    start = time.process_time()
    if (found := read(path)) != count:
        raise RuntimeError(f"{found:,} of {count:,} rows were read")
    return time.process_time() - start, peak_mb()

"""The cost of a snapshot, of a reconstruction and of starting the command."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from river.covariance import EwaCovariance

from benchmarks.table import Row, seconds
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.engine.tracker import GridTracker
from monitor.estimation.moments import Moments, RollingCovariance
from monitor.measurement.inference import infer_measurement_model
from monitor.topology.job import Job
from simulators import Feeder, Scenario, ieee33, radial


def rows() -> Iterator[Row]:
    numbers = np.random.default_rng(0).standard_normal((5000, 66))
    records = [dict(enumerate(row)) for row in numbers.tolist()]
    river_s = seconds(lambda: _river(records)) / len(numbers)
    yield covariance(numbers, river_s)
    yield reconstruction(ieee33(), limit_s=0.5)
    yield reconstruction(radial(123), limit_s=5)
    yield throughput(river_s)
    yield memory()
    yield start_up()


def covariance(numbers: np.ndarray, river_s: float) -> Row:
    def ours() -> None:
        rolling = RollingCovariance(window=2000)
        for row in numbers:
            rolling.add(row)
        rolling.moments()

    own_s = seconds(ours) / len(numbers)
    peer = f"river's `EwaCovariance`: {river_s * 1e6:.1f} µs, {river_s / own_s:.0f} times as long"
    return Row("Covariance update, 66 variables", f"{own_s * 1e6:.1f} µs", peer, "5 times", river_s >= 5 * own_s)


def reconstruction(feeder: Feeder, limit_s: float) -> Row:
    snapshots = list(Scenario(feeder, snapshots=3000, period_s=900))
    metering = infer_measurement_model(snapshots, Options())
    data = np.array([metering.row(snapshot.values) for snapshot in snapshots])
    job = Job(metering, Moments.of(metering.centred(data)), Options(), GridTracker.new("bench", Options()).model)
    outcome, size = job.run(), len(feeder.buses)
    own_s, peer_s = seconds(job.run), seconds(lambda: np.linalg.lstsq(data[:, size:], data[:, :size]))
    peer = f"one least-squares solve on the rows: {peer_s * 1e3:.0f} ms, 1/{own_s / peer_s:.0f} as long"
    holds = own_s < limit_s and outcome is not None and outcome.model.status == "identified"
    return Row(f"Reconstruction from moments, {size} buses", f"{own_s:.2f} s", peer, f"{limit_s} s", holds)


def throughput(river_s: float) -> Row:
    snapshots = list(Scenario(ieee33(), snapshots=20_000))
    own_s = seconds(lambda: _track(snapshots), repeats=2) / len(snapshots)
    peer = f"{own_s / river_s:.1f} `EwaCovariance` updates a snapshot"
    what = "Engine with its reconstructions, 33 buses"
    return Row(what, f"{1 / own_s:,.0f} snapshots/s", peer, "3,000", own_s < 1 / 3000)


def memory() -> Row:
    def peak_mb(count: int) -> float:
        tracemalloc.start()
        _track(Scenario(ieee33(), snapshots=count))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1e6

    short, long = peak_mb(25_000), peak_mb(250_000)
    peer = f"25,000 snapshots: {short:.1f} MB"
    return Row("Peak memory over 250,000 snapshots", f"{long:.1f} MB", peer, "within 10 %", long < 1.1 * short)


def start_up() -> Row:
    def wall_s(*command: str | Path) -> float:
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start

    own_s = min(wall_s(Path(sys.executable).with_name("gridmon"), "--help") for _ in range(5))
    peer_s = min(wall_s(sys.executable, "-c", "pass") for _ in range(5))
    return Row("`gridmon --help`", f"{own_s:.2f} s", f"Python doing nothing: {peer_s:.2f} s", "0.3 s", own_s < 0.3)


def _river(records: list[dict[int, float]]) -> None:
    moments = EwaCovariance()
    for record in records:
        moments.update(record)


def _track(snapshots: Iterable[Snapshot]) -> None:
    tracker = GridTracker.new("bench", Options())
    for snapshot in snapshots:
        tracker.feed(snapshot)

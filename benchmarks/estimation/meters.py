"""The time and memory of a reconstruction from 90 days of smart-meter readings."""

import re
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.table import Row, seconds
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.engine.tracker import GridTracker
from monitor.estimation.moments import Moments
from monitor.measurement.inference import infer_measurement_model
from monitor.topology.job import Job
from simulators import Feeder, Homes, Scenario, SmartMeters, branches, low_voltage

SNAPSHOTS = 90 * 96
LIMIT_MB = 1000


def rows() -> Iterator[Row]:
    yield from reconstruction(100, limit_s=10)
    yield from reconstruction(500, limit_s=120, limit_mb=LIMIT_MB)


def reconstruction(houses: int, limit_s: float, limit_mb: float | None = None) -> Iterator[Row]:
    feeder = low_voltage(houses)
    job, data = job_of(feeder)
    meters = job.metering.meters
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        model, own_s, idle_mb, most_mb = fresh.submit(_run, job).result()
    peer_s = seconds(lambda: np.linalg.lstsq(data[:, meters:], data[:, :meters]), repeats=2)
    peer = f"one least-squares solve on the rows: {peer_s * 1e3:,.0f} ms, 1/{own_s / peer_s:.0f} as long"
    certain = sum(line.certain for line in model.lines)
    found = f"{own_s:.1f} s; `{model.status}`, {certain} lines certain, of {len(branches(feeder))} in the feeder"
    holds = own_s < limit_s and model.status != "learning"
    yield Row(f"Reconstruction from moments, {houses} smart meters", found, peer, f"{limit_s} s", holds)
    if limit_mb:
        what, peer = f"Its peak resident memory, {houses} smart meters", f"before it starts: {idle_mb:.0f} MB"
        yield Row(what, f"{most_mb:.0f} MB", peer, f"{limit_mb:,} MB", most_mb < limit_mb)


def job_of(feeder: Feeder) -> tuple[Job, np.ndarray]:
    """The reconstruction from its moments, and the rows."""
    snapshots = list(Scenario(feeder, snapshots=SNAPSHOTS, period_s=900, loads=Homes(), devices=SmartMeters()))
    metering = infer_measurement_model(snapshots, Options())
    data = np.array([metering.row(snapshot.values) for snapshot in snapshots])
    return Job(metering, Moments.of(metering.centred(data)), Options(), GridTracker.new("bench", Options()).model), data


def _run(job: Job) -> tuple[Model, float, float, float]:
    """The model, its CPU time, and the process's peak memory before and after."""
    with threadpool_limits(1):
        idle_mb, start = peak_mb(), time.process_time()
        outcome = job.run()
        return outcome.model if outcome else job.model, time.process_time() - start, idle_mb, peak_mb()


def peak_mb(process: int | str = "self") -> float:
    """From Linux's own account: `getrusage` would include the peak of the parent."""
    return int(re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process}/status").read_text())[0]) * 1024 / 1e6

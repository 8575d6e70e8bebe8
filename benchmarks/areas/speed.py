"""The cost of learning and of watching large areas, beside spectral clustering of their voltages' correlations."""

import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from pyarrow import parquet
from scipy.cluster import vq
from scipy.sparse import csgraph, csr_array, linalg

from benchmarks.areas.cases import AreaCase
from benchmarks.areas.scoring import right_transformers, wrong_phases
from benchmarks.metering.plan import Plan, Result, one_thread
from benchmarks.table import Row, share
from monitor.core.options import Options
from monitor.engine.batch import identify
from monitor.engine.tracker import GridTracker
from monitor.ingest.recording import read_snapshots
from simulators.areas.truth import Truth
from simulators.output.tables import write

DAYS, METERS, TIMES = 14, 1400, 10
LIMIT_S, LIMIT_GB, LIMIT_RATIO, SNAPSHOT_LIMIT_S = 30, 1, 15, 2
WATCHED_SNAPSHOTS = 96
PEER_NEIGHBOURS, PEER_CORRELATION = 10, 0.5
OPTIONS = Options(phases=3)

Found = tuple[dict[str, str | None], dict[str, object]]
"""Each meter's phase, and its transformer."""


class Cost(NamedTuple):
    cpu_s: float
    gigabytes: float
    found: Found

    def text(self, truth: Truth) -> str:
        right = share(right_transformers(self.found[1], truth), len(truth.transformers))
        phases = len(wrong_phases(self.found[0], truth))
        return f"{self.cpu_s:.1f} s, {self.gigabytes:.2f} GB; {phases:,} phases wrong, transformers right {right}"


def rows(plan: Plan) -> Iterator[Row]:
    """Each run has a process of its own, and reads a Parquet file."""
    small_s = 0.0
    for meters in ((least := plan.houses or METERS), TIMES * least):
        scenario = AreaCase("american", "means", False, plan.first_seed, meters).scenario(plan.days or DAYS)
        with TemporaryDirectory() as folder:
            path = write(scenario, Path(folder, "area.parquet"))
            own, peer = (_apart(_cost, method, path) for method in (_identified, spectral_clustering))
            watched_s = _apart(_watched_s, path) if small_s else None
        ratio = f"; {own.cpu_s / small_s:.1f} times the smaller" if small_s else ""
        yield Row(
            f"Identify {meters:,} meters, {scenario.days:g} days",
            f"{own.text(scenario.truth)}; {own.cpu_s / peer.cpu_s:.1f} times the peer{ratio}",
            f"Spectral clustering: {peer.text(scenario.truth)}",
            f"{LIMIT_RATIO} times the smaller" if small_s else f"{LIMIT_S} s, {LIMIT_GB} GB",
            own.cpu_s <= LIMIT_RATIO * small_s if small_s else own.cpu_s < LIMIT_S and own.gigabytes < LIMIT_GB,
        )
        small_s = own.cpu_s
        if watched_s:
            yield Row(
                f"Watch {meters:,} meters, a snapshot",
                f"{np.mean(watched_s):.2f} s on average, {max(watched_s):.2f} s at most",
                f"Spectral clustering afresh: {peer.cpu_s:.0f} s",
                f"{SNAPSHOT_LIMIT_S} s",
                bool(np.mean(watched_s) < SNAPSHOT_LIMIT_S),
            )


def spectral_clustering(path: Path) -> Found:
    """On the graph of each meter's nearest by the correlation of their voltages' steps, less the mean step.

    Phases are k-means on its leading eigenvectors, and transformers the components of its strong edges once each
    phase's mean is out too.
    """
    table = parquet.read_table(path, columns=["time", "bus", "vm_v"], use_threads=False)
    buses = table["bus"].combine_chunks().dictionary_encode()
    times, row = np.unique(table["time"].to_numpy(), return_inverse=True)
    volts = np.full((len(buses.dictionary), len(times)), np.nan, "f")
    volts[buses.indices.to_numpy(), row] = table["vm_v"].to_numpy()
    steps = np.nan_to_num(np.diff(volts / np.nanmedian(volts, axis=1, keepdims=True)))
    graph = _nearest(steps - steps.mean(axis=0))
    scale = 1 / np.sqrt(graph.sum(axis=1))
    vectors = linalg.eigsh(graph * scale * scale[:, None], 3, which="LA", v0=np.ones(len(scale)))[1]
    points = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
    phase = vq.vq(points, vq.kmeans(points, 3, rng=np.random.default_rng(0))[0])[0]
    for one in np.unique(phase):
        steps[phase == one] -= steps[phase == one].mean(axis=0)
    transformer = csgraph.connected_components(_nearest(steps) > PEER_CORRELATION)[1]
    names = buses.dictionary.to_pylist()
    return dict(zip(names, ("abc"[k] for k in phase), strict=True)), dict(zip(names, transformer.tolist(), strict=True))


def _nearest(steps: np.ndarray) -> csr_array:
    scaled, size = steps / np.linalg.norm(steps, axis=1, keepdims=True), len(steps)
    others = np.concatenate(
        [
            np.argpartition(-x @ scaled.T, PEER_NEIGHBOURS)[:, :PEER_NEIGHBOURS].copy()
            for x in np.array_split(scaled, size // 500 + 1)
        ]
    )
    weights = np.array([np.einsum("ms,ms->m", scaled, scaled[column]) for column in others.T]).T.clip(0)
    graph = csr_array((weights.ravel(), (np.arange(size).repeat(PEER_NEIGHBOURS), others.ravel())), (size, size))
    return graph.maximum(graph.T).astype(float)


def _identified(path: Path) -> Found:
    with path.open("rb") as stream:
        model = identify(read_snapshots(stream, name=path.name, reject=lambda _: None), OPTIONS)
    meters = [bus for bus in model.buses if not bus.hidden]
    return {bus.id: bus.phase for bus in meters}, {bus.id: bus.transformer for bus in meters}


def _cost(method: Callable[[Path], Found], path: Path) -> Cost:
    start = time.process_time()
    found = method(path)
    return Cost(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, found)


def _watched_s(path: Path) -> list[float]:
    """For each snapshot of a day after the first model, with its reading from the file."""
    tracker, times = GridTracker.new("area", OPTIONS), [time.process_time()]
    with path.open("rb") as stream:
        for snapshot in read_snapshots(stream, name=path.name, reject=lambda _: None):
            watched = tracker.watching
            tracker.feed(snapshot)
            times = [*times * watched, time.process_time()]
            if len(times) > WATCHED_SNAPSHOTS:
                break
    return list(np.diff(times))


def _apart(work: Callable[..., Result], *arguments: object) -> Result:
    with ProcessPoolExecutor(1, get_context("spawn"), one_thread) as pool:
        return pool.submit(work, *arguments).result()

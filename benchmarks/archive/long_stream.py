"""The memory of a grid's pipeline over ten times the stream, with no broker, in a fresh process for each run."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_limits

from benchmarks.estimation.meters import peak_mb
from benchmarks.table import Row
from monitor.service.mqtt.message import Message
from simulators import Scenario, radial
from simulators.output.publisher import _messages
from tests.service.store.bench import SETTINGS, bench

PMUS, USUAL = 6, 25_000
"""The shorter stream fills the estimator's window."""
BATCH, CHECKPOINT_EVERY = 100, 1000
SMALL_MB = 2
"""The shorter stream fills an archive of this size too."""


class Usage(NamedTuple):
    peak_mb: float
    resident_mb: float
    """An early peak would hide a growth of this."""
    readings: int
    archive_mb: float

    def __str__(self) -> str:
        archive = f"{self.readings:,} readings archived in {self.archive_mb:.1f} MB"
        return f"peak {self.peak_mb:.0f} MB, at the end {self.resident_mb:.0f} MB; {archive}"


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        cases = {"with a `state_dir`": (Path(name), SETTINGS.archive_mb)}
        cases[f"with none and `archive_mb = {SMALL_MB}`"] = None, SMALL_MB
        for case, arguments in cases.items():
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                short, long = pool.submit(_usages, *arguments).result()
            what = f"Memory over {10 * USUAL:,} snapshots of {PMUS} PMUs, {case}"
            flat = long.peak_mb < 1.1 * short.peak_mb and long.resident_mb < 1.1 * short.resident_mb
            yield Row(what, str(long), f"the first {USUAL:,}: {short}", "both within 10 %", flat)


def _usages(state_dir: Path | None, archive_mb: float) -> list[Usage]:
    """After the usual stream and after ten times it."""
    snapshots, usages = iter(Scenario(radial(PMUS))), []
    with threadpool_limits(1), bench(state_dir, replace(SETTINGS, archive_mb=archive_mb)) as run:
        for sent in range(BATCH, 10 * USUAL + 1, BATCH):
            batch = (_messages("north", snapshot, per_device=False)[0] for snapshot in islice(snapshots, BATCH))
            run.inbox.put([Message(*message) for message in batch])
            run.step()
            if state_dir and sent % CHECKPOINT_EVERY == 0:
                run.checkpoint()
            if sent in (USUAL, 10 * USUAL):
                report = run.pipeline.report()
                if report.progress.snapshots != sent or report.errors or report.model.status != "identified":
                    raise RuntimeError(f"after {sent:,} snapshots: {report.errors} errors, {report.progress}")
                resident_mb = psutil.Process().memory_info().rss / 1e6
                usages.append(Usage(peak_mb(), resident_mb, report.archived_readings, report.archive_bytes / 1e6))
    return usages

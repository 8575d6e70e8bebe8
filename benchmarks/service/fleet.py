"""What a fleet of smart-meter feeders costs one daemon, and what a long stream does."""

import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from benchmarks.service.rig import Daemon, broker, counting_cpu_s, packets, publisher
from benchmarks.table import Row
from monitor.core.reading import Snapshot
from monitor.estimation.window import WINDOW_SNAPSHOTS as FULL_WINDOW
from monitor.service.store.checkpoints import Checkpoints
from monitor.service.store.folder import StorageErrors
from simulators import Homes, Scenario, SmartMeters, ieee33, low_voltage

FEEDERS, METERS, LIMIT_MB = 1000, 50, 2000
LEAST_LEARNED = 700
"""Snapshots, a week's: the shortest past that gives a model."""
ROUNDS = 4
USUAL_STREAM = 25_000
CHUNK = 1000
"""Snapshots sent before waiting for the daemon, so that a backlog does not pass for its own memory."""
GRIDS = '[grids."lv-*"]\nroot = "sub"\n'


def fleet(scale: float) -> Iterator[Row]:
    """One feeder is learned from a full window. Its checkpoint is copied for all, which then get live readings."""
    names = [f"lv-{number:06}" for number in range(max(2, round(FEEDERS * scale)))]
    past = max(LEAST_LEARNED, round(FULL_WINDOW * min(scale, 1)))
    snapshots = iter(Scenario(low_voltage(METERS - 1), period_s=900, loads=Homes(), devices=SmartMeters()))
    with broker() as (address, folder), publisher(address) as send:
        with Daemon(address, folder, GRIDS) as daemon:
            _feed(daemon, send, names[0], islice(snapshots, past))
            jobs, jobs_s = daemon.metric("reconstruction_seconds_count"), daemon.workers_cpu_s()
            alone_mb = daemon.peak_mb()
        what = f"One feeder of {METERS} meters, learned from {past:,} snapshots"
        checkpoint_mb = _clone(daemon.state, names) / 1e6
        measured = (
            f"{jobs:.0f} reconstructions of {jobs_s / jobs:.2f} s CPU each; a checkpoint of {checkpoint_mb:.2f} MB"
        )
        yield Row(what, measured, "", "", holds=True)
        rounds = [
            b"".join(packets(name, snapshot, per_device=True) for name in names)
            for snapshot in islice(snapshots, 1 + ROUNDS)
        ]
        with Daemon(address, folder, GRIDS) as daemon:
            marks_s = []
            for done, messages in enumerate(rounds, past + 1):
                send(messages)
                _settle(daemon)
                daemon.wait(lambda done=done: daemon.metric("snapshots_total") >= done * len(names), poll_s=2)
                marks_s.append(daemon.cpu_s())
            modelled = len(names) - daemon.metric("model_status", status="learning")
            peak_mb, disk_mb = daemon.peak_mb(), daemon.disk_mb()
    what = f"{len(names):,} copies of it in one daemon: peak memory with workers"
    measured = f"{peak_mb:,.0f} MB; {modelled:,.0f} with a model; {disk_mb:,.0f} MB on disk"
    holds = peak_mb < LIMIT_MB and modelled == len(names)
    yield Row(what, measured, f"one feeder: {alone_mb:.0f} MB", f"{LIMIT_MB:,} MB", holds)
    # The first round, which restores the grids, is left out.
    own_ms = 1e3 * (marks_s[-1] - marks_s[0]) / ROUNDS / len(names)
    peer_ms = 1e3 * counting_cpu_s(METERS * len(names), lambda send: send(rounds[-1])) / len(names)
    peer = f"a paho client that only counts: {peer_ms:.1f} ms"
    yield Row(f"Its CPU time for a feeder's {METERS} messages", f"{own_ms:.1f} ms", peer, "", holds=True)


def stream(scale: float) -> Iterator[Row]:
    usual, snapshots = max(200, round(USUAL_STREAM * scale)), iter(Scenario(ieee33()))
    with (
        broker() as (address, folder),
        Daemon(address, folder, '[grids.long]\nroot = "0"\n') as daemon,
        publisher(address) as send,
    ):
        idle_s, marks = daemon.cpu_s(), []
        for count in (usual, 9 * usual):
            _feed(daemon, send, "long", islice(snapshots, count))
            marks.append((daemon.cpu_s() - idle_s + daemon.workers_cpu_s(), daemon.peak_mb(), daemon.disk_mb()))
    (short_s, short_mb, short_disk_mb), (long_s, long_mb, long_disk_mb) = marks
    what, first = f"over {10 * usual:,} snapshots of 33 PMUs", f"the first {usual:,}"
    yield Row(f"CPU time {what}", f"{long_s:.0f} s", f"{first}: {short_s:.1f} s", "11 times", long_s < 11 * short_s)
    measured, peer = f"{long_mb:.0f} MB; {long_disk_mb:.0f} MB on disk", f"{short_mb:.0f} MB; {short_disk_mb:.0f} MB"
    yield Row(f"Peak memory {what}", measured, f"{first}: {peer}", "within 10 %", long_mb < 1.1 * short_mb)


def _feed(daemon: Daemon, send: Callable[[bytes], None], grid: str, snapshots: Iterator[Snapshot]) -> None:
    sent = daemon.metric("snapshots_total")
    while chunk := [packets(grid, snapshot) for snapshot in islice(snapshots, CHUNK)]:
        send(b"".join(chunk))
        sent += len(chunk)
        daemon.wait(lambda sent=sent: daemon.metric("snapshots_total") >= sent)


def _settle(daemon: Daemon) -> None:
    """Wait until it is all but idle. Asking would cost it a scrape of the whole fleet each time."""

    def idle() -> bool:
        before_s = daemon.cpu_s()
        time.sleep(1)
        return daemon.cpu_s() - before_s < 0.2

    daemon.wait(idle, poll_s=0)


def _clone(state: Path, names: list[str]) -> int:
    """Give every grid the first one's checkpoint, under its own name, which is as long. Returns its size."""
    checkpoints = Checkpoints(next(state.rglob("*.newest")).parent, StorageErrors())
    template = checkpoints.read(names[0], bytes)
    for name in names[1:]:
        checkpoints.write(name, template.replace(names[0].encode(), name.encode()))
    return len(template)

"""A real Dask scheduler and its workers, as processes on loopback with no dashboard."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from monitor.service.config.address import free_addresses
from tests.service.fakes import Gated

SCHEDULER = """
import asyncio, sys
from distributed import Scheduler

async def serve():
    async with Scheduler(host=sys.argv[1], dashboard=False, dashboard_address="127.0.0.1:0") as s:
        s.http_server.stop()  # It serves health checks even with no dashboard.
        await s.finished()

asyncio.run(serve())
"""
WORKER = """
import asyncio, sys
from distributed import Worker
import monitor.engine.tracker

async def serve():
    async with Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0") as w:
        w.http_server.stop()
        print("ready", flush=True)
        await w.finished()

asyncio.run(serve())
"""


class DaskCluster:
    """Its processes work in `folder`, so they do not find a file by the caller's relative path."""

    def __init__(self, folder):
        (self._address,) = free_addresses(1)
        self.url, self._folder, self._processes = f"tcp://{self._address}", folder, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self, workers):
        self._spawn(SCHEDULER, self.url)
        self.add_workers(workers)

    def add_workers(self, count):
        for worker in [self._spawn(WORKER, self.url) for _ in range(count)]:
            if not worker.stdout.readline():
                raise RuntimeError("a Dask worker did not start")

    def stop(self):
        while self._processes:
            with self._processes.pop(0) as process:
                process.kill()

    @property
    def worker_ids(self):
        return {process.pid for process in self._processes[1:]}

    def _spawn(self, program, argument):
        settings = {
            "PYTHONPATH": str(Path(__file__).parents[2]),
            "OPENBLAS_NUM_THREADS": "1",
            "DASK_TEMPORARY_DIRECTORY": str(self._folder),
            "DASK_LOGGING__DISTRIBUTED": "error",
        }
        words = [sys.executable, "-c", program, argument]
        self._processes.append(
            subprocess.Popen(words, cwd=self._folder, env=os.environ | settings, stdout=subprocess.PIPE)
        )
        return self._processes[-1]


@dataclass
class Signing:
    """A job that leaves its worker's process id in `folder`, and ends once the file `gate` is there."""

    folder: Path
    ballast: bytes = b""

    def run(self):
        (self.folder / f"{os.getpid()}.pid").touch()
        return Gated(self.folder / "gate").run()

"""Whether alerts come soon, by the right name and only when something has happened."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.alerts.quiet import STREAMS, false_alerts
from benchmarks.alerts.transfers import naming_time, transfers
from benchmarks.table import Row
from simulators import ieee33, radial

NOISES = (1e-5, 1e-4, 1e-3)
PROCESSES = 2


def rows() -> Iterator[Row]:
    yield naming_time(ieee33(), limit_s=0.2, every=1)
    yield naming_time(radial(123), limit_s=2, every=20)
    # A forked process keeps the limit on BLAS threads.
    with ProcessPoolExecutor(PROCESSES, get_context("fork")) as pool:
        futures = [pool.submit(transfers, noise, field) for field in (False, True) for noise in NOISES]
        futures += [pool.submit(false_alerts, stream) for stream in STREAMS]
        yield from (future.result() for future in futures)

"""Timing, and the rows that every benchmark prints."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    peer: str
    target: str
    holds: bool

    def __str__(self) -> str:
        return f"| {self.what} | {self.measured} | {self.peer} | {self.target}{'' if self.holds else ' MISSED'} |"


HEADER = "| What | Measured | Peer in the same run | Target |\n|---|---|---|---|"


def printed(rows: Iterable[Row]) -> int:
    """Print the table as it grows. Returns the exit status: 1 if a target is missed."""
    missed = False
    print(HEADER)
    for row in rows:
        print(row, flush=True)
        missed |= not row.holds
    return int(missed)


def share(part: int, whole: int) -> str:
    return f"{100 * part / whole:.1f} % of {whole:,}" if whole else "none"


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few runs, which other work on the machine disturbs least."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)

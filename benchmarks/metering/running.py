"""A street's readings through a file, the reader and the engine."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.errors import InputError
from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.engine.batch import identify
from monitor.engine.tracker import GridTracker
from monitor.ingest.recording import read_snapshots
from simulators import StreetScenario
from simulators.output.tables import write

GRID = "bench"


class Run(NamedTuple):
    model: Model
    cpu_s: float
    """Of reading the file and of the engine, but not of the simulation."""
    events: tuple[Event, ...] = ()
    watched_days: int = 0
    """The days at whose start a model was watching the readings."""


@contextmanager
def recorded(scenario: StreetScenario, suffix: str = ".parquet") -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        yield write(scenario, Path(folder, GRID).with_suffix(suffix))


def identified(path: Path, options: Options, case: object) -> Run:
    start = time.process_time()
    model = identify(_snapshots(path, case), options, grid=GRID)
    return Run(model, time.process_time() - start)


def replayed(path: Path, options: Options, case: object) -> Run:
    start, tracker = time.process_time(), GridTracker.new(GRID, options)
    events: list[Event] = []
    watched: dict[int, bool] = {}
    for snapshot in _snapshots(path, case):
        if (day := snapshot.time_ns // (DAY_S * SECOND_NS)) not in watched:
            watched[day] = tracker.progress().fit_ratio is not None
        events += tracker.feed(snapshot)
    events += tracker.finish()
    return Run(tracker.model, time.process_time() - start, tuple(events), sum(watched.values()))


def note(case: object, text: str) -> None:
    """On standard error, for whoever wants to trace a miss."""
    print(f"{case}: {text}", file=sys.stderr, flush=True)


def _snapshots(path: Path, case: object) -> Iterator[Snapshot]:
    """A file that the reader refuses ends there, and scores as little as was learned from it."""
    with path.open("rb") as stream:
        try:
            yield from read_snapshots(stream, name=path.name, reject=lambda _: None)
        except InputError as error:
            note(case, f"the file is refused: {error}")

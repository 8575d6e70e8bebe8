"""The public Python API, which `monitor` exports. It runs the engine of the command line and the daemon."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict, TypeVar, Unpack

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from monitor.core.errors import InputError
from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.options import KnownLine, MeterRecord, Method, Options
from monitor.core.reading import Snapshot
from monitor.core.wording import counted
from monitor.engine import batch
from monitor.engine.tracker import GridTracker
from monitor.formats.line_table import known_of, load_known
from monitor.formats.meter_table import load_meters, meters_of
from monitor.ingest.align.aligner import Aligner
from monitor.ingest.options import ALIGNMENT_KEYS, checked_options
from monitor.ingest.python_input import as_name, readings_of, snapshots_of
from monitor.ingest.rejection import Rejection
from monitor.ingest.validation import Checker

Rows = TypeVar("Rows")


class Keywords(TypedDict, total=False):
    """The options of the command line, under the names that they have in the configuration."""

    root: str | int | None
    method: Method
    phases: Literal[1, 3]
    known: Iterable[KnownLine] | str | PathLike[str] | None
    meters: Iterable[MeterRecord] | str | PathLike[str] | None
    nominal_v: float | None
    false_alerts_per_year: float | None
    capacitors: Iterable[str | int] | None
    regulators: Iterable[str | int] | None
    tune: Mapping[str, str | float | bool] | None


def identify(readings: Iterable[Mapping[str, Any]], *, grid: str = "grid", **options: Unpack[Keywords]) -> Model:
    """Learn one model from readings in any order, as `gridmon identify` does from a recording.

    The options are `root`, `method`, `phases`, `known`, `meters`, `nominal_v`, `false_alerts_per_year`,
    `capacitors`, `regulators` and `tune`. Raises InputError.

    >>> model = identify([{"time": "2026-03-02T14:30Z", "bus": "sub", "vm_v": 231.0}], grid="north")
    >>> model.grid, model.status, model.snapshots
    ('north', 'learning', 1)
    """
    checked = _checked(Checker(), grid, options)
    rejections: list[Rejection] = []
    aligner = Aligner(reject=rejections.append, in_order=True)
    in_order = sorted(readings_of(readings, rejections.append), key=lambda reading: reading.time_ns)
    snapshots = [snapshot for reading in in_order for snapshot in aligner.add(reading)] + aligner.flush()
    return _noting(rejections, batch.identify(snapshots, checked, grid=grid))


def identify_arrays(
    buses: Iterable[str | int],
    arrays: Mapping[str, ArrayLike],
    *,
    grid: str = "grid",
    period_s: float | None = None,
    **options: Unpack[Keywords],
) -> Model:
    """Learn one model from arrays of shape (snapshots, buses), each under the name of a reading's field.

    Rows run in time order, and NaN is a missing value. `period_s` is the time between rows, which energies and
    registers need. The other options are those of `identify`. Raises InputError.

    >>> watts = np.random.default_rng(0).uniform(1e6, 5e6, (40, 2))
    >>> radians = -np.cumsum([4.0, 2.0] * (watts @ [[1, 0], [1, 1]]), axis=1) / 110e3**2
    >>> arrays = {"va_rad": np.c_[np.zeros(40), radians], "p_w": np.c_[-watts.sum(axis=1), watts]}
    >>> model = identify_arrays(["sub", "a", "b"], arrays, root="sub", nominal_v=110e3)
    >>> sorted((line.from_bus, line.to_bus, round(line.x_ohm, 3)) for line in model.lines)
    [('a', 'b', 2.0), ('sub', 'a', 4.0)]
    """
    checker = Checker()
    timing = checker.table((), _setting({"period_s": period_s}), ALIGNMENT_KEYS)
    checked = _checked(checker, grid, options)
    rejections: list[Rejection] = []
    model = batch.identify(snapshots_of(buses, arrays, timing.get("period_s"), rejections.append), checked, grid=grid)
    return msgspec.structs.replace(_noting(rejections, model), time=None)


class Tracker:
    """Learns one grid from a stream of readings and tells its changes, as the daemon does.

    It takes the options of `identify`, and `period_s` and `lateness_s` as a grid's configuration does.

    >>> tracker = Tracker(grid="north")
    >>> reading = {"time": "2026-03-02T14:30Z", "bus": "sub", "vm_v": 231.0}
    >>> tracker.feed([reading, reading]) + tracker.finish()
    []
    >>> tracker.model.status, tracker.rejected
    ('learning', {'repeated': 1})
    """

    def __init__(
        self,
        *,
        grid: str = "grid",
        period_s: float | None = None,
        lateness_s: float | None = None,
        **options: Unpack[Keywords],
    ) -> None:
        checker, timing = Checker(), {"period_s": period_s, "lateness_s": lateness_s}
        timing = checker.table((), _setting(timing), ALIGNMENT_KEYS)
        self._engine = GridTracker.new(grid, _checked(checker, grid, options))
        self._aligner = Aligner(timing.get("period_s"), timing.get("lateness_s"), self._reject)
        self._rejected: Counter[str] = Counter()

    @property
    def model(self) -> Model:
        """The latest model."""
        return self._engine.model

    @property
    def rejected(self) -> dict[str, int]:
        """How many well-formed readings could not be used, by reason."""
        return dict(self._rejected)

    def feed(self, readings: Iterable[Mapping[str, Any]]) -> list[Event]:
        """Take readings as they came, and return the events that follow.

        Raises InputError for a malformed reading, and then takes none; and for a grid past the limit on meters.
        """
        taken = readings_of(readings, self._reject)
        return self._events(snapshot for reading in taken for snapshot in self._aligner.add(reading))

    def finish(self) -> list[Event]:
        """At the end of the stream, use the readings that still wait, and return the last events."""
        return self._events(self._aligner.flush()) + self._engine.finish()

    def _events(self, snapshots: Iterable[Snapshot]) -> list[Event]:
        events: list[Event] = []
        for snapshot in takewhile(lambda _: not self._engine.refusal, snapshots):
            events += self._engine.feed(snapshot)
        if self._engine.refusal:
            raise InputError(self._engine.refusal)
        return events

    def _reject(self, rejection: Rejection) -> None:
        self._rejected[rejection.reason] += 1


def to_json(result: Model | Event) -> str:
    """A model or an event as the JSON of `--format json` and of the MQTT topics.

    >>> to_json(identify([]))[:59]
    '{"schema":1,"grid":"grid","time":null,"status":"learning","'
    """
    return msgspec.json.encode(result).decode()


def _noting(rejections: list[Rejection], model: Model) -> Model:
    """The model with a warning for each reason for which readings were left out."""
    first = {rejection.reason: rejection.detail for rejection in reversed(rejections)}
    left_out = [
        f"{counted(count, 'reading was', 'readings were')} rejected as {reason}; the first: {first[reason]}."
        for reason, count in Counter(rejection.reason for rejection in rejections).items()
    ]
    return msgspec.structs.replace(model, warnings=(*model.warnings, *left_out))


def _checked(checker: Checker, grid: str, keywords: Keywords) -> Options:
    """The options for the engine. Raises InputError, with the problems that the checker has already too."""
    if unexpected := keywords.keys() - Keywords.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unexpected)!r}")
    if checker.table((), {"grid": grid}, {"grid": str}):
        checker.name(("grid",), grid)
    given: dict[str, Any] = {key: as_name(value) if key == "root" else value for key, value in keywords.items()}
    for key in ("capacitors", "regulators"):
        if isinstance(buses := given.get(key), Iterable) and not isinstance(buses, str | bytes | Mapping):
            given[key] = [as_name(bus) for bus in buses]
    known = _rows(given.pop("known", None), load_known, known_of)
    meters = _rows(given.pop("meters", None), load_meters, meters_of)
    options = checked_options(checker, (), _setting(given), known, meters)
    checker.raise_problems()
    return options


def _rows(given: Any, load: Callable[[Path], Rows], check: Callable[[Any], Rows]) -> Rows:
    """Those in the file, if a path is given."""
    return load(Path(given)) if isinstance(given, str | PathLike) else check(() if given is None else given)


def _setting(value: object) -> Any:
    """A value as the configuration would hold it. Unlike in a reading, NaN is a mistake here."""
    if isinstance(value, Mapping):
        return {str(key): _setting(member) for key, member in value.items() if member is not None}
    return value.item() if isinstance(value, np.generic) else value

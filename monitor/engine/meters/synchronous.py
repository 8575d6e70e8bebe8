"""Smart meters that are tested snapshot by snapshot, and the checks that they are still synchronous."""

from dataclasses import dataclass, field

from monitor.core.clock import SECOND_NS, WEEK_S
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.engine.meters.job import MeterJob, fits_as_stamped
from monitor.engine.meters.readings import Readings
from monitor.measurement.timing.history import History

CHECK_S = WEEK_S
"""A clock drifts by under half a minute in this time, and it takes about three times that to move a line's ohms."""
CHECKED_S = 2 * WEEK_S


@dataclass
class TimeBaseCheck:
    """Their latest quiet readings. If those show a time base, a model is learned from them and takes over."""

    readings: Readings = field(default_factory=Readings)
    count: int = 0
    """Snapshots since the last check, or since the readings began."""
    interval: int = 0
    """And how many there must be for the next: as many as there were, up to those of `CHECK_S`."""

    def add(self, snapshot: Snapshot) -> None:
        self.readings.add(snapshot)
        self.count += 1

    def due(self, least: int) -> bool:
        """`least` are the snapshots that a first model takes."""
        return self.count >= max(self.interval, least)

    def job(self, options: Options, model: Model, least: int) -> MeterJob:
        history = self.readings.whole()
        history = max(history.since(history.times_ns[-1] - CHECKED_S * SECOND_NS), history[-least:], key=len)
        self.readings.keep(history)
        self.count, self.interval = 0, len(history.since(history.times_ns[-1] - CHECK_S * SECOND_NS + 1))
        return self.job_until(int(history.times_ns[-1]), options, model)

    def job_until(self, until_ns: int, options: Options, model: Model) -> MeterJob:
        history = History.joined(self.readings.parts).before(until_ns + 1)
        return MeterJob(history, options, model, check_stationarity=True, unless_synchronous=fits_as_stamped(model))

"""A reconstruction from smart meters' readings as a job: pure, and whole in itself."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec import structs

from monitor.core.clock import nanoseconds
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.detection.meters.watch import Watch, alert_chi_square
from monitor.estimation.regression import min_rows
from monitor.measurement.channels import UnusableError
from monitor.measurement.inference import TooLargeError
from monitor.measurement.magnitude import MagnitudeModel
from monitor.measurement.model import MeasurementModel
from monitor.measurement.timing.history import History
from monitor.topology.job import Job
from monitor.topology.radial.data import Choice, MeterData, Previous
from monitor.topology.radial.estimate import RadialEstimate
from monitor.topology.radial.learning import learn_tree
from monitor.topology.radial.validation import validated
from monitor.topology.reconstruction import Outcome
from monitor.topology.report import buses_of

IDLE_FRACTION = 0.02
"""Rows whose loads vary by this fraction of what the latest do, in the mean square, are those of an idle feeder."""
MAX_SYNCHRONOUS_MISFIT = 2
"""With a larger lack of fit, single snapshots mislead. The grid is then learned with a time base."""
NO_CHOICE = Choice(0, 0)
IDLE = "The loads hardly vary so far, or the voltages do not fall with them, and only that shows the lines."


def learns_from_readings(kind: type[MeasurementModel] | None, options: Options) -> bool:
    """Whether a grid's time base is learned. Named methods, records and controls take the rows as they are stamped."""
    return kind is MagnitudeModel and allows_readings(options)


def allows_readings(options: Options) -> bool:
    return options.method == "auto" and not (options.known or options.capacitors or options.regulators)


def fits_as_stamped(model: Model) -> bool:
    return model.diagnostics.get("lack_of_fit", 0) <= MAX_SYNCHRONOUS_MISFIT


@dataclass(frozen=True, eq=False)
class MeterOutcome:
    model: Model
    watch: Watch | None = None
    """None if the readings show no line, and then the model says why."""
    choice: Choice = NO_CHOICE
    too_large: bool = False


class Change(NamedTuple):
    """The readings are not all of one grid."""

    time_ns: int
    """About when it changed."""
    faulty: bool
    """Whether the later readings may have a meter that reads wrongly."""
    found: Previous
    """From all of them, which is a good start for either part."""


@dataclass(frozen=True, eq=False)
class MeterJob:
    history: History
    options: Options
    model: Model
    """The present one, whose names the next keeps."""
    previous: Previous | None = None
    check_stationarity: bool = False
    """Whether to look for a change amid the readings, or for an idle start."""
    laboratory: Job | None = None
    """What is run instead if the readings are as in a laboratory, since each snapshot can then be tested by itself.

    Its result is taken if it can predict them.
    """
    unless_synchronous: bool = False
    """Whether there is nothing to do if all readings are of one instant."""

    def run(self) -> MeterOutcome | Outcome | None:
        """None if the readings span a change, or if there is nothing to do."""
        return None if isinstance(outcome := self.attempt(), Change) else outcome

    def attempt(self) -> MeterOutcome | Outcome | Change | None:
        try:
            data = MeterData.of(self.history, self.options, self.model, self.previous)
            if len(data.aligned.ends_s) < min_rows(data.metering):
                return self._without_lines(
                    data, f"Too little data: a first model needs {min_rows(data.metering)} intervals."
                )
            if (self.check_stationarity and _starts_idle(data)) or (
                self.unless_synchronous and data.aligned.time_base.synchronous
            ):
                return None
            if self.laboratory and data.as_in_a_laboratory:
                outcome = self.laboratory.run()
                if outcome is None or outcome.estimate:
                    return outcome
            return self._outcome(data) if data.shows_lines else self._without_lines(data, IDLE)
        except (UnusableError, np.linalg.LinAlgError) as error:
            cause = str(error) if isinstance(error, UnusableError) else "No grid can be fitted to these readings."
            model = structs.replace(self.model, status="learning", lines=(), warnings=(cause,))
            return MeterOutcome(model, too_large=isinstance(error, TooLargeError))

    def _outcome(self, data: MeterData) -> MeterOutcome | Change:
        found, choice = learn_tree(data, self.model, self.previous)
        estimate = RadialEstimate.of(found, data.unsure_phases, data.approximation(choice))
        watch, rows = Watch.of(data, estimate, choice.halvings)
        least = alert_chi_square(self.options.false_alerts_per_year, len(watch.screen.material))
        if self.check_stationarity and (split := watch.change_in(rows, least)):
            time_ns = nanoseconds(watch.end_s - (len(rows) - split.rows) * watch.row_s)
            return Change(time_ns, split.faulty, Previous(estimate, watch.time_base, choice))
        watch = watch.on(self.history, self.previous.set_aside if self.previous else ())
        return MeterOutcome(validated(data, found, estimate, choice, self.model), watch, choice)

    def _without_lines(self, data: MeterData, why: str) -> MeterOutcome:
        metering = data.metering
        buses = buses_of(metering, list(dict.fromkeys([*metering.buses, metering.root_name])))
        buses = tuple(structs.replace(bus, phase=None) for bus in buses)
        model = structs.replace(self.model, root=metering.root_name, buses=buses, warnings=(why, *metering.warnings))
        return MeterOutcome(structs.replace(model, status="learning", lines=(), diagnostics={}, proposer=None))


def _starts_idle(data: MeterData) -> bool:
    """The regression would fit the few busy rows whole, and take the idle ones' noise for that of all."""
    rows = data.aligned.completed.rows[:, data.metering.load_columns]
    first, second = (np.mean(np.diff(half, axis=0) ** 2) for half in np.array_split(rows, 2))
    return bool(first < IDLE_FRACTION * second)

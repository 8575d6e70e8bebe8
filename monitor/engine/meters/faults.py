"""The smart meters that read wrongly or are bypassed, and when each is sound again."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index, Real
from monitor.core.clock import DAY_S, nanoseconds
from monitor.core.event import Kind
from monitor.core.thresholds import OVERWHELMING_CHI2, STRONG_CHI2
from monitor.detection.incidents import IncidentLog
from monitor.detection.meters.plausibility import impossible_voltages
from monitor.detection.meters.screening import WINDOWS
from monitor.detection.meters.watch import Watch
from monitor.detection.sensors import BYPASS_GONE_S
from monitor.engine.meters.readings import Readings

RECOVERY_S = DAY_S
RECOVERY_TESTS = 4
"""A meter that was faulty must read true for a whole cycle of load, and is tried so many times in that span."""


class Bypass(NamedTuple):
    amperes: float
    seen_s: float
    offset_a: float = 0
    """How much of it the quiet rows' means hold."""


@dataclass
class MeterFaults:
    set_aside: dict[str, float] = field(default_factory=dict)
    """The buses whose readings are not used, and since when."""
    bypassed: dict[str, Bypass] = field(default_factory=dict)

    def add_bypass(self, bus: str, amperes: float, watch: Watch) -> Watch:
        """Gives the watch that allows for it."""
        self.bypassed[bus] = Bypass(amperes, watch.end_s)
        return _discounting(watch, bus, amperes)

    def turn_back(self, time_s: float) -> None:
        """The clock has been set back to this time."""
        self.set_aside = {bus: min(onset_s, time_s) for bus, onset_s in self.set_aside.items()}
        self.bypassed = {bus: one._replace(seen_s=min(one.seen_s, time_s)) for bus, one in self.bypassed.items()}

    def pause(self, gap_s: float) -> None:
        """A time without readings does not show that a bypass has gone."""
        self.bypassed = {bus: one._replace(seen_s=one.seen_s + gap_s) for bus, one in self.bypassed.items()}

    def carried(self, old: Watch, new: Watch, log: IncidentLog) -> Watch:
        """The new watch, allowing for the bypasses. The incidents of meters that it lacks are resolved."""
        for bus in sorted({*self.set_aside, *self.bypassed} - {*new.model.metering.buses}):
            self.set_aside.pop(bus, None)
            self.bypassed.pop(bus, None)
            _settle(log, bus, ("sensor_fault", "unmetered_load"), f"{bus} has left the model.")
        span_s = min(len(watch.rows) * watch.row_s for watch in (old, new))
        for bus, bypass in self.bypassed.items():
            before_a, after_a = (_amperes(one, bus, max(round(span_s / one.row_s), 1)).mean() for one in (old, new))
            absorbed_a = float(before_a - after_a)
            self.bypassed[bus] = bypass._replace(offset_a=bypass.offset_a + absorbed_a)
            new = _discounting(new, bus, bypass.amperes)
        return new

    def review(self, watch: Watch, readings: Readings, log: IncidentLog) -> None:
        for bus, bypass in list(self.bypassed.items()):
            if np.median(_amperes(watch, bus, watch.levels.rows // 2)) + bypass.offset_a > bypass.amperes / 2:
                self.bypassed[bus] = bypass._replace(seen_s=watch.end_s)
            elif watch.end_s - bypass.seen_s > BYPASS_GONE_S:
                del self.bypassed[bus]
                _settle(log, bus, ("unmetered_load",), f"{bus} reports all of its load again.")
        count = int(np.clip(RECOVERY_S / watch.row_s, WINDOWS[3], WINDOWS[-1]))
        span_s = count * watch.row_s
        if watch.end_s % (span_s / RECOVERY_TESTS) < watch.test_s:
            for bus, onset_s in list(self.set_aside.items()):
                if watch.end_s - onset_s > span_s and self._reads_true(bus, watch, readings, count):
                    del self.set_aside[bus]
                    readings.keep(
                        readings.whole().without(bus, nanoseconds(onset_s), nanoseconds(watch.end_s - span_s))
                    )
                    _settle(log, bus, ("sensor_fault",), f"{bus} reads true again.")

    def _reads_true(self, bus: str, watch: Watch, readings: Readings, count: int) -> bool:
        """Whether its own readings fit about as well as imputed ones, in their steps and in their level."""
        latest = readings.latest(nanoseconds(watch.end_s - count * watch.row_s))
        if any(bus in x.buses for x in impossible_voltages(watch.model.metering, latest, ())):
            return False
        without, trial = (
            replace(watch, rows=watch.read(readings.latest, watch.end_s, count, excluded)[0])
            for excluded in (self.set_aside, self.set_aside.keys() - {bus})
        )
        added = trial.scores.chi_square - without.scores.chi_square
        fits = np.median(abs(added)) > 0 and np.quantile(added, 0.75) < STRONG_CHI2 * len(_meters(watch, bus))
        return bool(fits and not trial.suspicion(OVERWHELMING_CHI2) and not trial.shift(OVERWHELMING_CHI2))


def _settle(log: IncidentLog, bus: str, kinds: tuple[Kind, ...], news: str) -> None:
    """A clock that is whole hours off has an incident of its own, which only the stamps' arrival can resolve."""
    log.settle_all(lambda x: x.kind in kinds and x.buses == (bus,) and x.cause != "clock_offset", news)


def _meters(watch: Watch, bus: str) -> Index:
    metering = watch.model.metering
    return np.flatnonzero(metering.meter_bus == metering.buses.index(bus))


def _amperes(watch: Watch, bus: str, rows: int) -> Real:
    """What seems to be drawn at a bus and not reported, in each of the latest rows."""
    return np.asarray(np.max([watch.levels.amperes(watch.rows[-rows:], k) for k in _meters(watch, bus)], axis=0))


def _discounting(watch: Watch, bus: str, amperes: float) -> Watch:
    return replace(
        watch, model=watch.model.discounting(amperes * watch.model.meter_signatures()[:, _meters(watch, bus)])
    )

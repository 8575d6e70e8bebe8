"""Raise, locate and resolve the incidents of a grid that is watched by its smart meters' stored readings."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.thresholds import DECISIVE_CHI2, POOR_FIT_RATIO, RETRY_GROWTH, STRONG_CHI2
from monitor.detection import findings
from monitor.detection.incidents import Finding, IncidentLog
from monitor.detection.meters.findings import of_ranking, of_shift
from monitor.detection.meters.hypotheses import Hypotheses, Ranking
from monitor.detection.meters.screening import WINDOWS
from monitor.detection.meters.watch import BASELINE_S, Watch, alert_chi_square
from monitor.engine.meters.readings import Readings
from monitor.topology.radial.estimate import RadialEstimate

MIN_LOCATING_ROWS = 16
"""With fewer, the loads have not differed enough to tell one branch from the next."""
LOCATING_S = 1.5 * DAY_S
"""After this long the best hypothesis is taken with its rivals."""
RECOVERY_S = DAY_S
"""A whole cycle of load, in which a meter that was faulty must read true."""
BYPASS_GONE_S = 3 * DAY_S
"""Without the load, which may well pause for a weekend."""


@dataclass
class Bypass:
    amperes: float
    seen_s: float
    offset_a: float = 0
    """How much of it a later model has taken for the usual level."""


@dataclass
class MeterDetector:
    """Its incidents are known by their kind and their buses, so that the log alone has their ids."""

    watch: Watch
    readings: Readings
    log: IncidentLog
    false_alerts_per_year: float
    onset_s: float | None = None
    """Of a change that is suspected, and not yet located."""
    next_try_s: float = 0
    changed_s: float | None = None
    rebase_s: float = 0
    """Of the last change that no reconstruction has followed, and when its quiet rows are next taken anew."""
    faulty: dict[str, float] = field(default_factory=dict)
    """The buses whose readings are not used, and since when."""
    bypassed: dict[str, Bypass] = field(default_factory=dict)

    @property
    def estimate(self) -> RadialEstimate:
        return self.watch.model.estimate

    @property
    def unlocated(self) -> Event | None:
        return next((x for x in self.log.open.values() if x.state == "detected" and x.kind != "data_stale"), None)

    def test(self, model: Model) -> bool:
        """Take the rows that are due. True if the estimate has changed; `model` is what users were last told of it."""
        watch, before = self.watch, self.estimate
        history = self.readings.latest(round((watch.end_s - watch.time_base.reach_s) * SECOND_NS))
        watch.advance(history, self.log.now_ns / SECOND_NS, self.faulty)
        least = alert_chi_square(self.false_alerts_per_year, len(watch.screen.material))
        if (
            self.onset_s is None
            and watch.end_s >= self.next_try_s
            and not self.unlocated
            and (found := watch.suspicion(least))
        ):
            self.onset_s = watch.end_s - (found.rows + 1) * watch.row_s
        if self.onset_s is None:
            self._review(least)
        elif watch.end_s >= self.next_try_s:
            self._localize(self.onset_s, least, model)
        return self.estimate is not before

    def adopt(self, watch: Watch, change: Finding | None) -> None:
        """Go on after a reconstruction, which found this `change` to the model before."""
        for bus, bypass in self.bypassed.items():
            if bus in watch.model.metering.buses:
                rows = min(len(watch.rows), len(self.watch.rows))
                bypass.offset_a += _amperes(self.watch, bus, rows).mean() - _amperes(watch, bus, rows).mean()
        self.watch, self.changed_s = watch, None
        for bus in [bus for bus in (*self.faulty, *self.bypassed) if bus not in watch.model.metering.buses]:
            self._settle(lambda event, bus=bus: event.buses == (bus,), f"{bus} has left the model.")  # type: ignore[misc]
            self.faulty.pop(bus, None), self.bypassed.pop(bus, None)
        self._discount_bypasses()
        if (event := self.unlocated) and self.onset_s is None:
            self.log.advance(
                event.id,
                "explained" if change else "relearned",
                change or Finding(kind=event.kind, summary=findings.RELEARNED),
            )

    def _localize(self, onset_s: float, least: float, model: Model) -> None:
        """An incident opens only once some change explains the steps far better than any unmetered load does."""
        watch, event = self.watch, self.unlocated
        ranking = Hypotheses(watch.screen, steps := watch.steps_since(onset_s)).ranking()
        last = len(steps) >= np.clip(LOCATING_S / watch.row_s, WINDOWS[5], WINDOWS[-2])
        self.next_try_s = min(onset_s + RETRY_GROWTH * (watch.end_s - onset_s), max(onset_s + LOCATING_S, watch.end_s))
        if ranking.lead < (least if last or not event else DECISIVE_CHI2):
            self.onset_s, self.next_try_s = None, watch.end_s + watch.row_s * max(len(steps) // 4, WINDOWS[0])
            if event:
                self.log.advance(event.id, "passed", Finding(kind=event.kind, summary=findings.PASSED))
            return
        repaired, explains = self._repaired(ranking), ranking.explains(len(watch.model.step_whitening))
        incident = event and event.id
        if not incident and not repaired:
            meter = self.estimate.metering.buses[min(ranking.best.buses)]
            first = findings.suspect(meter) if ranking.best.cause in ("gain", "device") else findings.UNEXPLAINED
            incident = self.log.begin("alarm", round(onset_s * SECOND_NS), first)
        if len(steps) >= MIN_LOCATING_ROWS and explains and (last or not ranking.rivals):
            finding = of_ranking(ranking, self.estimate, model, steps)
            if repaired:
                self.log.settle(repaired.id, "The neutral's resistance is back to what it was.")
            if incident:
                self.log.advance(incident, "explained", finding)
            self._accept(ranking, onset_s)
        elif last:  # No single change fits, so the grid is learned afresh.
            self._restart(replace(self.estimate, certain=np.zeros_like(self.estimate.certain)), onset_s)

    def _repaired(self, ranking: Ranking) -> Event | None:
        """The neutral fault that the best hypothesis undoes."""
        best, names = ranking.best, {self.estimate.metering.buses[bus] for bus in ranking.best.buses}
        faults = (
            event for event in self.log.open.values() if event.kind == "neutral_fault" and event.state == "located"
        )
        falls = best.cause in ("neutral", "impedance") and best.change[0] < 0
        return next(
            (event for event in faults if falls and 2 * len(names & {*event.buses}) > len(names | {*event.buses})), None
        )

    def _accept(self, ranking: Ranking, onset_s: float) -> None:
        if ranking.best.cause in ("gain", "device"):
            self._exclude(self.estimate.metering.buses[min(ranking.best.buses)], onset_s)
        else:
            self._restart(ranking.estimate(), onset_s)

    def _exclude(self, bus: str, onset_s: float) -> None:
        self.faulty[bus], self.onset_s = onset_s, None
        self.watch = replace(self.watch, rows=self._rows(1, self.faulty))

    def _restart(self, estimate: RadialEstimate, onset_s: float) -> None:
        """Only the readings since the onset are of this grid. The onset is not sure, so their first part is left out."""
        start_s = self.watch.end_s - self.watch.row_s * int(0.75 * (self.watch.end_s - onset_s) / self.watch.row_s)
        self.readings.keep(self.readings.latest(round(start_s * SECOND_NS)).since(round(start_s * SECOND_NS)))
        self.onset_s, self.changed_s = None, start_s + 2 * self.watch.row_s
        quiet = self.watch.rows[-round((self.watch.end_s - start_s) / self.watch.row_s) :]
        self.watch = self.watch.rebased(estimate, quiet, np.zeros((estimate.metering.width,) * 2))
        self._rebase(self.changed_s, 0)
        self.watch = replace(self.watch, rows=self._rows(1, self.faulty))

    def _rebase(self, changed_s: float, untested: int) -> None:
        """Take the rows since the change as the quiet ones, but for the latest, in which another may have begun."""
        watch = self.watch
        count = min(int((watch.end_s - changed_s) / watch.row_s) - untested, int(BASELINE_S / watch.row_s))
        after_s = watch.end_s - (count + untested) * watch.row_s
        history = self.readings.latest(round((after_s - watch.time_base.reach_s) * SECOND_NS))
        rebased = watch.rebased(self.estimate, *watch.read(history, after_s, count, self.faulty))
        onset_s, self.onset_s = self.onset_s, 0
        self.adopt(rebased, None)
        self.onset_s, self.changed_s, self.rebase_s = (
            onset_s,
            changed_s,
            changed_s + POOR_FIT_RATIO * (watch.end_s - changed_s),
        )

    def _review(self, least: float) -> None:
        """While no sudden change is suspected: the lasting shifts, and the incidents that are open."""
        watch = self.watch
        if self.changed_s is not None and watch.end_s >= self.rebase_s:
            self._rebase(self.changed_s, min(int((watch.end_s - self.changed_s) / watch.row_s / 4), WINDOWS[6]))
        if len(watch.rows) > WINDOWS[0]:
            self._settle(lambda event: event.kind in ("topology_change", "impedance_change"), "The model fits again.")
        if (shift := self.watch.shift(least)) and (finding := of_shift(shift, self.estimate)).buses[
            0
        ] not in self.bypassed:
            onset_s = watch.end_s - watch.levels.rows * watch.row_s
            self.log.advance(self.log.begin("alarm", round(onset_s * SECOND_NS), finding), "explained", finding)
            if shift.cause == "voltage":
                self._exclude(finding.buses[0], onset_s)
            else:
                self.bypassed[finding.buses[0]] = Bypass(shift.size, watch.end_s)
                self._discount_bypasses()
        self._review_bypasses()
        if int(watch.end_s / RECOVERY_S * 4) > int((watch.end_s - watch.test_s) / RECOVERY_S * 4):
            self._review_faulty()

    def _review_bypasses(self) -> None:
        watch = self.watch
        for bus, bypass in list(self.bypassed.items()):
            if np.median(_amperes(watch, bus, watch.levels.rows // 2)) + bypass.offset_a > bypass.amperes / 2:
                bypass.seen_s = watch.end_s
            elif watch.end_s - bypass.seen_s > BYPASS_GONE_S:
                del self.bypassed[bus]
                self._settle(
                    lambda x, bus=bus: (x.kind, x.buses) == ("unmetered_load", (bus,)),
                    f"{bus} reports all of its load again.",
                )  # type: ignore[misc]

    def _review_faulty(self) -> None:
        """A meter has recovered if its own readings fit about as well as imputed ones, in their steps and their level."""
        watch, count = self.watch, min(int(RECOVERY_S / self.watch.row_s), WINDOWS[-1])
        for bus in [bus for bus, onset_s in self.faulty.items() if watch.end_s - onset_s > count * watch.row_s]:
            trial = replace(watch, rows=self._rows(count, self.faulty.keys() - {bus}))
            without = replace(watch, rows=self._rows(count, self.faulty)).scores.chi_square
            columns = len(watch.model.metering.columns_of(bus))
            added = np.minimum(trial.scores.chi_square - without, columns * 4 * STRONG_CHI2).mean()
            if (
                added < STRONG_CHI2 + columns
                and not trial.suspicion(2 * DECISIVE_CHI2)
                and not trial.shift(2 * DECISIVE_CHI2)
            ):
                span = (
                    round(time_s * SECOND_NS) for time_s in (self.faulty.pop(bus), watch.end_s - count * watch.row_s)
                )
                self.readings.keep(self.readings.whole().without(bus, *span))
                self._settle(
                    lambda x, bus=bus: (x.kind, x.buses) == ("sensor_fault", (bus,)) and x.cause != "clock_offset",
                    f"{bus} reads true again.",
                )  # type: ignore[misc]

    def _rows(self, count: int, excluded: "set[str] | dict[str, float]") -> "np.ndarray":
        """The latest so many, read again."""
        after_s = self.watch.end_s - count * self.watch.row_s
        history = self.readings.latest(round((after_s - self.watch.time_base.reach_s) * SECOND_NS))
        return self.watch.read(history, after_s, count, excluded)[0]

    def _discount_bypasses(self) -> None:
        model = self.watch.model
        for bus, bypass in self.bypassed.items():
            for meter in np.flatnonzero(model.metering.meter_bus == model.metering.buses.index(bus)):
                model = model.discounting(bypass.amperes * model.meter_signatures()[:, meter])
        self.watch = replace(self.watch, model=model) if self.bypassed else self.watch

    def _settle(self, matches: Callable[[Event], bool], news: str) -> None:
        for event in [event for event in self.log.open.values() if event.state == "located" and matches(event)]:
            self.log.settle(event.id, news)


def _amperes(watch: Watch, bus: str, rows: int) -> "np.ndarray":
    """What seems to be drawn at a bus and not reported, in each of the latest rows."""
    metering = watch.model.metering
    meters = np.flatnonzero(metering.meter_bus == metering.buses.index(bus))
    return np.max([watch.levels.amperes(watch.rows[-rows:], meter) for meter in meters], axis=0)

"""Raise and locate the incidents of a grid that is watched by its smart meters' stored readings."""

from dataclasses import dataclass, field, replace
from itertools import chain
from math import ceil

import numpy as np

from monitor.core.arrays import Real
from monitor.core.clock import DAY_S, nanoseconds
from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.thresholds import POOR_FIT_RATIO, RETRY_GROWTH
from monitor.detection import findings
from monitor.detection.incidents import Finding, IncidentLog
from monitor.detection.meters import plausibility
from monitor.detection.meters.findings import of_ranking, of_shift
from monitor.detection.meters.ranking import Ranking
from monitor.detection.meters.screening import WINDOWS
from monitor.detection.meters.watch import BASELINE_S, Watch, alert_chi_square
from monitor.engine.meters.faults import MeterFaults
from monitor.engine.meters.readings import Readings
from monitor.topology.radial.estimate import RadialEstimate

MIN_LOCATING_ROWS = 16
"""With fewer, the loads have not differed enough to tell one branch from the next."""
LOCATING_S = 1.5 * DAY_S
"""After this long the best hypothesis is taken with its rivals."""
CHANGES = ("topology_change", "impedance_change")


@dataclass
class MeterDetector:
    """Its incidents are known by their kind and their buses, so that the log alone has their ids."""

    watch: Watch
    readings: Readings
    log: IncidentLog
    false_alerts_per_year: float
    faults: MeterFaults = field(default_factory=MeterFaults)
    onset_s: float | None = None
    next_try_s: float = 0
    """Of a change that is suspected, and when hypotheses are next tested."""
    changed_s: float | None = None
    rebase_s: float = 0
    """Of the last change that no reconstruction has followed, and when its quiet rows are next taken anew."""

    @property
    def estimate(self) -> RadialEstimate:
        return self.watch.model.estimate

    @property
    def unlocated(self) -> Event | None:
        return next((x for x in self.log.open.values() if x.state == "detected" and x.kind != "data_stale"), None)

    def test(self, model: Model) -> bool:
        """Take the rows that are due. True if the estimate has changed; `model` is what users were last told of it."""
        before = self.estimate
        self.watch.advance(self.readings.latest, self.log.now_ns / 1e9, self.faults.set_aside)
        self._check_plausibility()
        if self.onset_s is None and self.watch.end_s >= self.next_try_s and not self.unlocated:
            self._screen()
        if self.onset_s is None:
            self._review()
        elif self.watch.end_s >= self.next_try_s:
            self._localize(self.onset_s, model)
        return self.estimate is not before

    def adopt(self, watch: Watch, change: Finding | None) -> None:
        """Go on after a reconstruction, which found this `change` to the model before."""
        self.watch, self.changed_s = self.faults.carried(self.watch, watch, self.log), None
        if (event := self.unlocated) and self.onset_s is None:
            closing = Finding(kind=event.kind, summary=findings.RELEARNED)
            self.log.advance(event.id, "explained" if change else "relearned", change or closing)

    def take_bypasses(self, other: "MeterDetector", buses: list[str]) -> None:
        """Go on following these of another detector's, which has had the same latest readings."""
        taken = MeterFaults(bypassed={bus: other.faults.bypassed[bus] for bus in buses})
        self.watch = taken.carried(other.watch, self.watch, self.log)
        self.faults.bypassed.update(taken.bypassed)

    def turn_back(self, time_ns: int) -> None:
        """The clock has been set back to this time, so the readings that were stamped later are dropped."""
        self.readings.keep(self.readings.latest(0).before(time_ns))
        ahead_s = self.watch.row_s * max(ceil((self.watch.end_s - time_ns / 1e9) / self.watch.row_s), 0)
        self.watch, self.next_try_s = replace(self.watch.afresh(), end_s=self.watch.end_s - ahead_s), 0
        self.onset_s = None if self.onset_s is None else self.watch.end_s
        self.changed_s = None if self.changed_s is None else min(self.changed_s, self.watch.end_s)
        self.rebase_s = min(self.rebase_s, self.watch.end_s + DAY_S)
        self.faults.turn_back(self.watch.end_s)

    @property
    def _least(self) -> float:
        return alert_chi_square(self.false_alerts_per_year, len(self.watch.screen.material))

    def _check_plausibility(self) -> None:
        watch, excluded = self.watch, self.faults.set_aside
        onset_s = watch.end_s - watch.test_s - plausibility.RUN_READINGS * watch.row_s
        voltages = plausibility.impossible_voltages(
            watch.model.metering, self.readings.latest(nanoseconds(onset_s)), excluded
        )
        for finding in chain(voltages, plausibility.impossible_currents(watch, excluded)):
            self._report_device(finding, onset_s)

    def _report_device(self, finding: Finding, onset_s: float) -> None:
        """It explains the change that is suspected, if there is one."""
        event = None if self.onset_s is None else self.unlocated
        self.log.advance(
            event.id if event else self.log.begin("alarm", nanoseconds(onset_s), finding), "explained", finding
        )
        self._set_aside(finding.buses[0], min(onset_s, self.onset_s or onset_s))

    def _screen(self) -> None:
        if not (watch := self.watch).knows_the_grid:
            return
        if found := watch.suspicion(self._least):
            self.onset_s = watch.end_s - (found.rows + 1) * watch.row_s
        elif watch.shows_joint(self._least):
            self.onset_s = watch.end_s - watch.levels.rows * watch.row_s
            self.log.begin("alarm", nanoseconds(self.onset_s), findings.UNEXPLAINED)

    def _localize(self, onset_s: float, model: Model) -> None:
        """An incident opens only once some change explains the steps far better than any unmetered load does."""
        watch, event = self.watch, self.unlocated
        steps = watch.steps_since(onset_s)
        ranking = watch.hypotheses(self.readings.latest, steps).ranking()
        longest = int(np.clip(LOCATING_S / watch.row_s, WINDOWS[5], WINDOWS[-2]))
        last, convincing, repaired = len(steps) >= longest, ranking.lead > self._least, self._repaired(ranking)
        self.next_try_s = onset_s + min(RETRY_GROWTH * (watch.end_s - onset_s), (longest + 1) * watch.row_s)
        names = [self.estimate.metering.buses[bus] for bus in sorted(ranking.best.buses)]
        enough = convincing and len(steps) >= MIN_LOCATING_ROWS
        located = enough and ranking.explains and (last or not ranking.rivals)
        if convincing and not event and not repaired and (located or last or not self._behind_a_neutral_fault(names)):
            first = findings.suspect(names[0]) if ranking.best.of_a_device else findings.UNEXPLAINED
            event = self.log.open[self.log.begin("alarm", nanoseconds(onset_s), first)]
        if enough and len(names) == 1 and (fault := plausibility.frozen(self.estimate.metering, names[0], steps)):
            self._report_device(fault, onset_s)
        elif located:
            if event and repaired:
                self.log.advance(event.id, "passed", Finding(kind=event.kind, summary=findings.NEUTRAL_REPAIRED))
            elif event:
                self.log.advance(event.id, "explained", of_ranking(ranking, self.estimate, model, steps))
            if repaired:
                self.log.settle(repaired.id, findings.NEUTRAL_REPAIRED)
            self._accept(ranking, onset_s)
        elif last and event and watch.fit_ratio > POOR_FIT_RATIO:  # No single change fits, so all is learned afresh.
            self._restart(replace(self.estimate, certain=np.zeros_like(self.estimate.certain)), onset_s)
        elif last or not (event or convincing):
            self._dismiss(ranking, event, len(steps))

    def _dismiss(self, ranking: Ranking, event: Event | None, steps: int) -> None:
        """Nothing has changed, but the steps may have shown that the model had a line's ohms wrong."""
        watch = self.watch
        self.onset_s, self.next_try_s = None, watch.end_s + watch.row_s * max(steps // 4, WINDOWS[0])
        if event:
            self.log.advance(event.id, "passed", Finding(kind=event.kind, summary=findings.PASSED))
            self.watch = watch.afresh()
        if ranking.correction_lead > self._least:
            self.watch = replace(self.watch, model=replace(watch.model, estimate=ranking.best.changed()))

    def _behind_a_neutral_fault(self, buses: list[str]) -> bool:
        """A change there is likely its repair, and so is reported only once it is found to be something else."""
        return any(x.kind == "neutral_fault" and {*buses} & {*x.buses} for x in self.log.open.values())

    def _repaired(self, ranking: Ranking) -> Event | None:
        """The neutral fault that the best hypothesis undoes."""
        best, buses = ranking.best, self.estimate.metering.buses
        falls = best.cause in ("neutral", "impedance") and best.change[0] < 0
        return findings.repaired_neutral(self.log.open.values(), (buses[bus] for bus in best.buses)) if falls else None

    def _accept(self, ranking: Ranking, onset_s: float) -> None:
        if ranking.best.of_a_device:
            self._set_aside(self.estimate.metering.buses[min(ranking.best.buses)], onset_s)
        else:
            self._restart(ranking.estimate(), onset_s)

    def _set_aside(self, bus: str, onset_s: float) -> None:
        self.faults.set_aside[bus], self.onset_s = onset_s, None
        self.watch = replace(self.watch, rows=self._latest_rows(1))

    def _restart(self, estimate: RadialEstimate, onset_s: float) -> None:
        """Only the readings since the onset are of this grid. As that is not sure, the first of them are left out."""
        watch, self.onset_s = self.watch, None
        count = int(0.8 * (watch.end_s - onset_s) / watch.row_s)
        self.watch = watch.rebased(estimate, watch.rows[-count:], np.zeros((estimate.metering.width,) * 2))
        self.changed_s = watch.end_s - count * watch.row_s
        self.readings.keep(self.readings.latest(nanoseconds(self.changed_s - watch.row_s / 2)))
        self._rebase(self.changed_s, 0)
        self.watch = replace(self.watch, rows=self._latest_rows(1))

    def _rebase(self, changed_s: float, untested: int) -> None:
        """Take the rows since the change as the quiet ones, but for the latest, in which another may have begun."""
        watch = self.watch
        count = min(int((watch.end_s - changed_s) / watch.row_s) - 1 - untested, int(BASELINE_S / watch.row_s))
        quiet = watch.read_quiet(
            self.readings.latest, watch.end_s - untested * watch.row_s, count, self.faults.set_aside
        )
        self.watch = self.faults.carried(watch, watch.rebased(self.estimate, *quiet), self.log)
        self.rebase_s = changed_s + POOR_FIT_RATIO * (watch.end_s - changed_s)

    def _review(self) -> None:
        """While no sudden change is suspected: the lasting shifts, and the incidents that are open."""
        if self.changed_s is not None and self.watch.end_s >= self.rebase_s:
            self._rebase(
                self.changed_s, min(int((self.watch.end_s - self.changed_s) / self.watch.row_s / 4), WINDOWS[6])
            )
        watch = self.watch
        if len(watch.rows) > WINDOWS[0]:
            self.log.settle_all(lambda event: event.kind in CHANGES, "The model fits again.")
        shift = watch.shift(self._least) if watch.knows_the_grid and not self.unlocated else None
        steps = np.diff(watch.rows[-watch.levels.rows :], axis=0)
        if shift and shift.cause == "replaced":
            self.watch = replace(watch, model=watch.model.shifted(shift.meter, shift.size))
        elif shift and (finding := of_shift(shift, self.estimate, steps)).buses[0] not in self.faults.bypassed:
            onset_s = watch.end_s - watch.levels.rows * watch.row_s
            self.log.advance(self.log.begin("alarm", nanoseconds(onset_s), finding), "explained", finding)
            if shift.cause == "voltage":
                self._set_aside(finding.buses[0], onset_s)
            else:
                self.watch = self.faults.add_bypass(finding.buses[0], shift.size, watch)
        self.faults.review(self.watch, self.readings, self.log)

    def _latest_rows(self, count: int) -> Real:
        return self.watch.read(self.readings.latest, self.watch.end_s, count, self.faults.set_aside)[0]

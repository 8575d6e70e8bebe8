"""Watch one grid's rows: learn from those that fit, and follow up those that do not."""

from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect import findings
from monitor.detect.alarm import Alarm
from monitor.detect.explanation import Verdict, explain
from monitor.detect.forecast import Checked, Forecast
from monitor.detect.gauge import Gauge
from monitor.detect.incident import Finding, Incident, Logbook
from monitor.estimate.screen import Guesser
from monitor.estimate.window import Window
from monitor.grid.arrays import Array
from monitor.grid.clock import SECOND_NS
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.learned import Learned

MISFITS = 2
"""Snapshots in a row that must be surprises for an alert; a lone one is a transient."""
BLIND_MISFITS = 8
BLIND_NS = 60 * SECOND_NS
"""With no topology to weigh explanations by, a surprise must last this many snapshots, and outlast any sag."""
ATTEMPTS = (3, 4, 5, 6, 8, 10, 13, 16, 20, 24, 32, 48)
"""The counts of snapshots since the onset at which explanations are weighed."""
DECISIVE = 16
"""The chi-square by which an explanation must lead the next: odds of 3,000 to 1."""
PATIENCE = 24
"""Snapshots after which the best explanation that fits is taken, decisive or not."""
SETTLING = 5
"""Snapshots in a row that must fit before an incident is resolved."""


@dataclass
class Inquiry:
    """An incident that is not explained yet, and the snapshots since its onset."""

    incident: Incident
    since: list[Checked]


@dataclass
class Watch:
    forecast: Forecast
    learned: Learned | None
    guesser: Guesser
    gauge: Gauge
    window: Window
    logbook: Logbook
    alarm: Alarm = field(default_factory=Alarm)
    inquiry: Inquiry | None = None
    settling: list[Incident] = field(default_factory=list)
    calm: int = 0
    """How many of the latest snapshots in a row did fit."""
    fit_ratio: float = 1

    def add(self, time_ns: int, row: Array, unplaced_a: float) -> None:
        """Take a row. `unplaced_a` is what meters that the model does not have yet may draw, at any bus."""
        sample = self.guesser.sample(row)
        if unplaced_a:
            sample = sample.doubting(slice(self.guesser.layout.meters, None), unplaced_a**2)
        checked = self.forecast.check(time_ns, sample, self.guesser, self.gauge)
        self.guesser.remember(row)
        self.calm = self.calm + 1 if checked.fits and not checked.bad else 0
        self.fit_ratio += (checked.mended.chi_square / max(checked.mended.freedom, 1) - self.fit_ratio) / SETTLING
        if self.inquiry:
            self.inquiry.since.append(checked)
            self._inquire(self.inquiry)
            return
        noise = self.forecast.model.noise
        self._learn(self.alarm.add(checked, self.gauge, (1 - noise.memory**2) / (1 + noise.memory**2)))
        if self._alarming():
            before, since = self.alarm.split(self.gauge)
            self._learn(before)
            self._raise(since)
        elif self.alarm.drifting:
            self._look_closer()
        elif self.settling and self.calm >= SETTLING:
            self._settle()

    def succeed(self, old: "Watch", change: Finding | None) -> None:
        """Take over another watch's incidents, after a reconstruction from scratch that found this `change`."""
        self.settling = old.settling
        if old.inquiry and change:
            self.logbook.advance(old.inquiry.incident, "explained", change)
            self.settling.append(old.inquiry.incident)
        elif old.inquiry:
            self.logbook.advance(old.inquiry.incident, "relearned", findings.RELEARNED)

    def refresh(self) -> None:
        """Bring what is reported up to what the forecast has been taught."""
        if self.learned and (circuit := self.circuit()):
            self.learned = replace(self.learned, circuit=circuit)

    def _settle(self) -> None:
        for incident in self.settling:
            self.logbook.advance(incident, "settled", findings.settled(incident.finding))
        self.settling = []
        self.refresh()

    def circuit(self) -> Circuit | None:
        """The forecast's, taught all that has been cleared."""
        self.forecast.catch_up()
        return self.forecast.model if isinstance(self.forecast.model, Circuit) else None

    def flush(self) -> None:
        """At the end of the data, learn from what was held back only as a precaution."""
        self._learn(self.alarm.held)
        self.alarm = Alarm()

    def _alarming(self) -> bool:
        alarm = self.alarm
        if self.learned:
            return alarm.misfits >= MISFITS or alarm.stuck
        return alarm.misfits >= BLIND_MISFITS and self.logbook.now_ns - alarm.held[-alarm.misfits].time_ns >= BLIND_NS

    def _learn(self, cleared: list[Checked]) -> None:
        for checked in cleared:
            self.gauge.learn(checked.mended.chi_square, checked.mended.freedom)
            if checked.fits:
                self.forecast.teach(checked.mended)
                self.window.add(checked.mended)

    def _raise(self, since: list[Checked]) -> None:
        self.inquiry = Inquiry(self.logbook.begin("alarm", since[0].time_ns, findings.SOMETHING), since)
        self.calm = 0
        self._inquire(self.inquiry)

    def _look_closer(self) -> None:
        """Errors that are only a little large raise an alert if some change explains them far better than none."""
        before, since = self.alarm.split(self.gauge)
        self._learn(before)
        other = self.forecast.second_opinion
        retried = [other.mend(checked.sample) for checked in since] if other else []
        usual = retried and self.gauge.score(sum(m.chi_square for m in retried), sum(m.freedom for m in retried)) < 2
        verdict = None if usual else self._explain(since)
        if verdict and verdict.fits and verdict.lead(verdict.nothing) > 2 * self.gauge.deviations**2 * self.gauge.slack:
            self._raise(since)
        else:
            self._learn(since)

    def _explain(self, since: list[Checked]) -> Verdict | None:
        circuit = self.circuit()
        return explain(circuit, [checked.sample for checked in since], self.guesser, self.gauge) if circuit else None

    def _inquire(self, inquiry: Inquiry) -> None:
        count = len(inquiry.since)
        verdict = self._explain(inquiry.since) if count in ATTEMPTS else None
        if verdict and verdict.fits and verdict.best is not verdict.nothing:
            decisive = verdict.lead(verdict.ranked[1]) > DECISIVE
            if decisive or (count >= PATIENCE and verdict.lead(verdict.nothing) > DECISIVE):
                self._commit(inquiry, verdict, decisive)
        elif self.calm >= SETTLING and (verdict or not self.learned or count > ATTEMPTS[-1]):
            self.logbook.advance(inquiry.incident, "passed", findings.PASSED)
            self.inquiry = None

    def _commit(self, inquiry: Inquiry, verdict: Verdict, decisive: bool) -> None:
        before, weighed = self.circuit(), verdict.best.weighed
        assert before
        assert self.learned
        after = weighed.circuit
        self.logbook.advance(inquiry.incident, "explained", findings.switching(before, after, self.learned.names))
        self.settling.append(inquiry.incident)
        self.inquiry, self.calm = None, 0
        self.forecast = Forecast(after, self.forecast.window, self.forecast.block)
        self.window.cut()
        for mended in weighed.mended:
            self.window.add(mended)
        certain = np.r_[self.learned.certain, np.full(len(after.ends) - len(before.ends), decisive)]
        self.learned = replace(self.learned, circuit=after, certain=certain)

"""Watch one grid's rows: learn from those that fit, and follow up those that do not."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect import findings
from monitor.detect.alarm import Alarm
from monitor.detect.devices import Faulty, columns_of, diagnosis
from monitor.detect.drift import MATTERS, Drift, moved
from monitor.detect.explanation import Verdict
from monitor.detect.forecast import Checked, Forecast
from monitor.detect.incident import Finding, Incident, Logbook
from monitor.detect.inquiry import PATIENCE, Inquiry
from monitor.detect.screening import Screening
from monitor.detect.weighing import explain
from monitor.estimate.window import Window
from monitor.grid.arrays import Array
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.learned import Learned

SETTLING = 5
"""Snapshots in a row that must fit before an incident is resolved."""
OUTAGE = 2
"""Snapshots in a row that must show a loss or a return of supply."""


@dataclass
class Watch:
    screening: Screening
    learned: Learned | None
    """What is reported. It is brought up to the forecast at each event."""
    window: Window
    logbook: Logbook
    alarm: Alarm = field(default_factory=Alarm)
    drift: Drift = field(default_factory=Drift)
    inquiry: Inquiry | None = None
    settling: list[Incident] = field(default_factory=list)
    dead: frozenset[int] = frozenset()
    """The buses that are known, and told, to be without supply."""
    unsupplied: list[Checked] = field(default_factory=list)
    """The latest snapshots in a row that show otherwise."""
    calm: int = 0
    """How many of the latest snapshots in a row did fit."""
    count: int = 0
    fit_ratio: float = 1

    def add(self, time_ns: int, row: Array, unplaced_a: float) -> None:
        screening, self.count = self.screening, self.count + 1
        checked = screening.check(time_ns, row, unplaced_a, self.logbook)
        if checked is None:
            self.alarm = Alarm()
            return
        self.calm = self.calm + 1 if checked.fits and not checked.bad else 0
        self.fit_ratio += (checked.mended.chi_square / max(checked.mended.freedom, 1) - self.fit_ratio) / SETTLING
        if self.inquiry:
            self.inquiry.add(checked)
            self._inquire(self.inquiry)
        elif screening.supply.dead != self.dead:
            self.unsupplied.append(checked)
            if len(self.unsupplied) >= OUTAGE:
                self._raise(self.unsupplied, self._supply_change())
        else:
            self.unsupplied = []
            self._learn(self.alarm.add(checked, screening.gauge, screening.forecast.model.noise.memory))
            self._heed_alarm()
        if self.settling and self.calm >= SETTLING and not self.inquiry:
            for incident in self.settling:
                self.logbook.advance(incident, "settled", incident.finding.saying("The model fits again."))
            self.settling = []
            self.refresh()

    def adopt(self, forecast: Forecast, learned: Learned | None) -> None:
        """Go on with a new reconstruction of the same rows."""
        self.screening.forecast, self.learned = forecast, learned and replace(learned, dead=self.dead)

    def succeed(self, old: "Watch", change: Finding | None) -> None:
        """Take over another watch's incidents, after a reconstruction from scratch that found this `change`."""
        self.settling, self.drift, self.count = old.settling, old.drift, old.count
        for name, fault in old.screening.devices.faulty.items():
            if name in self.window.layout.buses:
                self.screening.devices.faulty[name] = fault
            else:
                self.logbook.advance(fault.incident, "settled", fault.incident.finding.saying(f"{name} has left."))
        if old.inquiry and change:
            self.logbook.advance(old.inquiry.incident, "explained", change)
            self.settling.append(old.inquiry.incident)
        elif old.inquiry:
            incident = old.inquiry.incident
            self.logbook.advance(incident, "relearned", Finding(kind=incident.finding.kind, summary=findings.RELEARNED))

    def refresh(self) -> Learned | None:
        """Bring what is reported up to what the forecast has been taught."""
        self.learned = self._current()
        return self.learned

    def flush(self) -> None:
        """At the end of the data, learn from what was held back only as a precaution."""
        self._learn(self.alarm.held)
        self.alarm = Alarm()

    def _current(self) -> Learned | None:
        forecast = self.screening.forecast
        forecast.catch_up()
        return (
            self.learned.with_circuit(forecast.model) if self.learned and isinstance(forecast.model, Circuit) else None
        )

    def _learn(self, cleared: Sequence[Checked]) -> None:
        gauge, forecast = self.screening.gauge, self.screening.forecast
        for checked in cleared:
            gauge.learn(checked.mended.chi_square, checked.mended.freedom)
            if checked.fits:
                forecast.teach(checked.mended)
                self.window.add(checked.mended)
        if forecast.innovations and self.learned and isinstance(forecast.model, Circuit):
            learned = self.learned.with_circuit(forecast.model)
            while forecast.innovations:
                self.drift.observe(learned, forecast.innovations.pop(0), self.count, self.logbook.now_ns)
            self._review_drift(learned)

    def _review_drift(self, learned: Learned) -> None:
        if self.drift.review(learned, self.count, self.logbook):
            self.window.cut()
            self.learned = learned
        self.screening.forecast.restless = [
            line for names in self.drift.creeping if (line := learned.place(names)) is not None
        ]

    def _heed_alarm(self) -> None:
        """A gross misfit is told at once. A mild one is told if some change explains it far better than none."""
        alarm, gauge, layout = self.alarm, self.screening.gauge, self.window.layout
        if not alarm.held:
            return
        stuck = alarm.stuck(blind=not self.learned)
        if stuck or alarm.gross(gauge, blind=not self.learned):
            names = list(dict.fromkeys(layout.buses[layout.seat[column % layout.meters]] for column in stuck))
            self._raise(alarm.since_onset(gauge), findings.suspect(names) if len(names) == 1 else findings.SOMETHING)
        elif self.learned and alarm.wants_a_look():
            since = alarm.since_onset(gauge)
            verdict = None if self.screening.forecast.finds_usual(since, gauge) else self._explain(since, False)
            if verdict and verdict.lead(verdict.nothing) > gauge.convincing and (verdict.fits or alarm.misfits):
                self._heed(since, verdict)
            elif alarm.tired:  # it is the noise that has grown
                gauge.hurry()
                self.flush()

    def _heed(self, since: list[Checked], verdict: Verdict) -> None:
        before, after, line = verdict.nothing.learned, verdict.best.learned, verdict.best.line
        old, new = (None if line is None else x.line(x.names_of(line)) for x in (self._current() or before, after))
        if line is None or not (old and new and verdict.fits) or moved(old, new, MATTERS):
            self._raise(since, findings.SOMETHING)
            return
        self._learn(self.alarm.held[: -len(since)])
        self.drift.follow(self._current() or before, line, self.count, since[0].time_ns)
        self.alarm, self.screening.forecast = Alarm(), self.screening.forecast.of_circuit(after.circuit)
        self._review_drift(after)

    def _raise(self, since: list[Checked], finding: Finding) -> None:
        self._learn([checked for checked in self.alarm.held if checked.time_ns < since[0].time_ns])
        self.inquiry = Inquiry(self.logbook.begin("alarm", since[0].time_ns, finding), since, len(since))
        self.alarm, self.unsupplied, self.calm = Alarm(), [], 0
        self._inquire(self.inquiry)

    def _explain(self, since: Sequence[Checked], deep: bool) -> Verdict:
        learned, screening = self._current(), self.screening
        assert learned
        samples = [checked.sample for checked in since]
        return explain(
            replace(learned, dead=screening.supply.dead), samples, screening.guesser, screening.gauge, deep=deep
        )

    def _inquire(self, inquiry: Inquiry) -> None:
        supply = self.screening.supply
        verdict = inquiry.verdict(self._explain) if self.learned else None
        outage = supply.dead != self.dead and (not supply.unsure or inquiry.count >= PATIENCE / 3)
        if (
            verdict
            and (verdict.changed or outage)
            and outage == (supply.dead != self.dead)
            and inquiry.settles_for(verdict)
        ):
            self._commit(inquiry, verdict)
        elif not self.learned and (outage or inquiry.incident.finding.kind == "sensor_fault"):
            self._commit_blind(inquiry, self._supply_change() if outage else None)
        elif self.calm >= SETTLING and supply.dead == self.dead and inquiry.may_pass(verdict, blind=not self.learned):
            self.logbook.advance(
                inquiry.incident, "passed", Finding(kind=inquiry.incident.finding.kind, summary=findings.PASSED)
            )
            self.inquiry = None

    def _commit(self, inquiry: Inquiry, verdict: Verdict) -> None:
        before, best, screening = self._current(), verdict.best, self.screening
        assert before
        if best.device is not None:
            finding = self._set_aside(inquiry, best.device)
        else:
            finding = findings.of(before, best)
            self.learned, self.dead = best.learned.after(before, sure=not verdict.rivals), screening.supply.dead
            self.settling.append(inquiry.incident)
        self.logbook.advance(inquiry.incident, "explained", findings.with_evidence(finding, before, verdict))
        self.inquiry, self.calm = None, 0
        if best.device is None and verdict.changed:
            screening.forecast = screening.forecast.of_circuit(best.learned.circuit, changed=True)
            self.window.cut()
            for mended in best.weighed.mended:
                self.window.add(mended)

    def _commit_blind(self, inquiry: Inquiry, outage: Finding | None) -> None:
        """With no topology there are still the buses that lost supply, and the one device that is out of line."""
        if outage:
            self.dead = self.screening.supply.dead
            self.settling.append(inquiry.incident)
        bus = self.window.layout.buses.index(inquiry.incident.finding.buses[0])
        self.logbook.advance(inquiry.incident, "explained", outage or self._set_aside(inquiry, bus))
        self.inquiry, self.calm = None, 0

    def _set_aside(self, inquiry: Inquiry, bus: int) -> Finding:
        screening, layout = self.screening, self.window.layout
        columns, samples = columns_of(layout, layout.buses[bus]), [checked.sample for checked in inquiry.since]
        true = [screening.forecast.mend(s.without(columns, screening.guesser.guess(s.row))).fitted for s in samples]
        screening.devices.faulty[layout.buses[bus]] = Faulty(inquiry.incident)
        screening.guesser.remember(true[-1])
        return diagnosis(layout, bus, [np.where(s.gaps, np.nan, s.row) for s in samples], true)

    def _supply_change(self) -> Finding:
        now, names = self.screening.supply.dead, self.window.layout.buses
        return findings.supply(*([names[bus] for bus in sorted(buses)] for buses in (now - self.dead, self.dead - now)))

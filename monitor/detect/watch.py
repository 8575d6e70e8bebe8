"""Watch one grid's rows: raise an incident for those that do not fit, and see it through."""

from dataclasses import dataclass, field

from monitor.detect import findings
from monitor.detect.alarm import Alarm
from monitor.detect.explanation import Verdict
from monitor.detect.follower import Follower
from monitor.detect.forecast import Checked
from monitor.detect.incident import Finding, Incident, Logbook
from monitor.detect.inquiry import FIRST_NAMING, PATIENCE, Inquiry
from monitor.detect.supply import SILENT
from monitor.grid.arrays import Array
from monitor.reconstruct.learned import Learned

SETTLING, SETTLING_AMID_GUESSES = 5, 24
"""Snapshots in a row that must fit before an incident is resolved."""
RECENT = 0.2
"""The newest snapshot's weight in the fit ratio."""
OUTAGE = 2
"""Snapshots in a row that must show a loss or a return of supply."""


@dataclass
class Watch:
    follower: Follower
    logbook: Logbook
    alarm: Alarm = field(default_factory=Alarm)
    inquiry: Inquiry | None = None
    settling: list[Incident] = field(default_factory=list)
    amendable: Learned | None = None
    """The model before the change that is settling, if it had guesses: then that change's name may need correcting."""
    dead: frozenset[int] = frozenset()
    """The buses that have been told to be without supply."""
    unsupplied: list[Checked] = field(default_factory=list)
    """The latest snapshots in a row that show otherwise."""
    calm: int = 0
    """How many of the latest snapshots in a row did fit."""
    fit_ratio: float = 1
    """A running geometric mean, which soon forgets one huge error. It starts afresh once a change is explained."""

    def add(self, time_ns: int, row: Array, unplaced_a: float) -> None:
        screening = self.follower.screening
        hurried = self.inquiry and self.inquiry.pause_ns
        checked = screening.glance(time_ns, row) if hurried else screening.check(time_ns, row, unplaced_a, self.logbook)
        if checked is None:
            self.alarm.reset()
            return
        self.calm = self.calm + 1 if checked.fits and not checked.bad else 0
        self.fit_ratio *= ((checked.mended.chi_square + 1) / (checked.mended.freedom + 1) / self.fit_ratio) ** RECENT
        if self.inquiry:
            self.inquiry.add(checked)
            self._inquire(self.inquiry)
        elif screening.supply.dead != self.dead:
            if not self.dead and screening.supply.by_silence:  # which took some snapshots to tell
                self.unsupplied = list(self.alarm.recent)[-SILENT:]
            self.unsupplied.append(checked)
            if len(self.unsupplied) >= OUTAGE:
                self._raise(self.unsupplied, self._supply_change())
        else:
            self.unsupplied = []
            self.follower.learn(self.alarm.add(checked, screening.gauge, screening.forecast.model.noise.memory))
            if self.alarm.held:
                self._heed_alarm()
        if self.settling and not self.inquiry and self.calm >= (SETTLING_AMID_GUESSES if self.amendable else SETTLING):
            for incident in self.settling:
                self.logbook.advance(incident, "settled", incident.finding.saying("The model fits again."))
            self.settling, self.amendable = [], None
            self.follower.refresh()

    def succeed(self, old: "Watch", change: Finding | None) -> None:
        """Take over another watch's incidents, after a reconstruction from scratch that found this `change`."""
        self.settling, self.follower.drift, self.follower.count = old.settling, old.follower.drift, old.follower.count
        self.follower.screening.devices.inherit(
            old.follower.screening.devices, self.follower.window.layout, self.logbook
        )
        if old.inquiry and change:
            self.logbook.advance(old.inquiry.incident, "explained", change)
            self.settling.append(old.inquiry.incident)
        elif old.inquiry:
            self.logbook.advance(old.inquiry.incident, "relearned", old.inquiry.closing(findings.RELEARNED))

    def flush(self) -> None:
        """Learn from what was held back only as a precaution."""
        self.follower.learn(self.alarm.held)
        self.alarm.reset()

    def _heed_alarm(self) -> None:
        """A gross misfit is told at once. A mild one is told if some change explains it far better than none."""
        alarm, follower, blind = self.alarm, self.follower, not self.follower.learned
        gauge, layout = follower.screening.gauge, follower.window.layout
        if (stuck := alarm.stuck(blind=blind)) or alarm.gross(gauge, blind=blind):
            names = list(dict.fromkeys(layout.buses[layout.seat[column % layout.meters]] for column in stuck))
            self._raise(alarm.since_onset(gauge), findings.suspect(names) if len(names) == 1 else findings.SOMETHING)
        elif not blind and alarm.wants_a_look(gauge):
            since = alarm.since_onset(gauge)
            forecast = follower.screening.forecast
            worth_it = alarm.could_convince(since, gauge, forecast.model.noise) and not forecast.finds_usual(since)
            verdict = follower.explain(since) if worth_it else None
            if (
                verdict
                and verdict.lead(verdict.nothing) > _proof(verdict, gauge.convincing)
                and (verdict.fits or alarm.misfits)
                and not any(since[row].bad for row in verdict.sole_witness())
            ):
                if follower.take_as_creep(verdict, since[0].time_ns) or self._amend(verdict):
                    alarm.reset()
                else:
                    device = verdict.best.device
                    self._raise(
                        since, findings.SOMETHING if device is None else findings.suspect([layout.buses[device]])
                    )
            elif alarm.tired:  # it is the noise that has grown
                gauge.hurry()
                self.flush()

    def _amend(self, verdict: Verdict) -> bool:
        """Take a small switching that follows a change as a correction of that change's name."""
        before, best = self.amendable, verdict.best
        if not (
            before and verdict.fits and best.line is best.device is None and best.learned.topology != before.topology
        ):
            return False
        self.follower.take(verdict)
        self.logbook.advance(self.settling[-1], "explained", findings.of(before, best))
        self.calm = 0
        return True

    def _raise(self, since: list[Checked], finding: Finding) -> None:
        self.follower.learn([checked for checked in self.alarm.held if checked.time_ns < since[0].time_ns])
        self.inquiry = Inquiry.of(
            self.logbook.begin("alarm", since[0].time_ns, finding), since, self.follower.window.layout
        )
        self.alarm.reset()
        self.unsupplied, self.calm = [], 0
        self._inquire(self.inquiry)

    def _inquire(self, inquiry: Inquiry) -> None:
        supply, blind = self.follower.screening.supply, not self.follower.learned
        outage = supply.dead != self.dead
        if outage and supply.unsure and inquiry.count < PATIENCE / 3:
            return
        too_soon = inquiry.count < FIRST_NAMING and not (
            outage or (self.follower.learned and self.follower.learned.seen)
        )
        verdict = None if blind or too_soon else inquiry.verdict(self.follower.explain)
        if verdict and (verdict.changed or outage) and inquiry.settles_for(verdict):
            self._locate(inquiry, self._take(inquiry, verdict))
        elif blind and outage:
            self.settling.append(inquiry.incident)
            self._locate(inquiry, self._supply_change())
        elif blind and inquiry.incident.finding.kind == "sensor_fault":
            bus = self.follower.window.layout.buses.index(inquiry.incident.finding.buses[0])
            self._locate(inquiry, self.follower.screening.set_aside(bus, inquiry.since, inquiry.incident))
        elif self.calm >= SETTLING and not outage and inquiry.may_pass(verdict, blind=blind):
            self.logbook.advance(inquiry.incident, "passed", inquiry.closing(findings.PASSED))
            self.inquiry = None

    def _take(self, inquiry: Inquiry, verdict: Verdict) -> Finding:
        before, best = self.follower.current(), verdict.best
        if best.device is not None:
            finding = self.follower.screening.set_aside(best.device, inquiry.since, inquiry.incident)
        else:
            finding = findings.of(before, best)
            self.follower.take(verdict)
            self.settling.append(inquiry.incident)
            self.amendable = before if finding.opened and verdict.changed and not before.certain.all() else None
        return findings.with_evidence(finding, before, verdict)

    def _locate(self, inquiry: Inquiry, finding: Finding) -> None:
        self.logbook.advance(inquiry.incident, "explained", finding)
        self.inquiry, self.calm, self.fit_ratio = None, 0, 1
        if finding.kind != "sensor_fault":
            self.dead = self.follower.screening.supply.dead

    def _supply_change(self) -> Finding:
        now, names = self.follower.screening.supply.dead, self.follower.window.layout.buses
        return findings.supply(*([names[bus] for bus in sorted(buses)] for buses in (now - self.dead, self.dead - now)))


def _proof(verdict: Verdict, convincing: float) -> float:
    """The lead that raises an alert. A device's noise comes and goes, so it must be far out in every snapshot."""
    return convincing * (1 if verdict.best.device is None else len(verdict.best.weighed.mended))

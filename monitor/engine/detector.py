"""Test one grid's rows, raise an incident for those that do not fit, and locate its cause.

Each step gives the triggers of `states` that it set off, in order. A quiet one gives none.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import exp

from monitor.core.arrays import Array
from monitor.core.event import Event
from monitor.core.options import Options
from monitor.core.thresholds import RUN_SNAPSHOTS, TRANSIENT_SNAPSHOTS
from monitor.detection import findings
from monitor.detection.hypotheses.evaluation import rank_hypotheses, samples_to_test
from monitor.detection.hypotheses.localization import MIN_LOCATING_SNAPSHOTS, Localization
from monitor.detection.hypotheses.ranking import HypothesisRanking
from monitor.detection.incidents import Finding, IncidentLog
from monitor.detection.preprocessing import MeasurementPreprocessor
from monitor.detection.residuals import Checked
from monitor.detection.sequential import GLR_SNAPSHOTS, SequentialTest
from monitor.detection.threshold import ChiSquareThreshold
from monitor.engine.online import OnlineEstimator
from monitor.engine.states import Trigger
from monitor.topology.estimate import NetworkEstimate


@dataclass
class ChangeDetector:
    estimator: OnlineEstimator
    preprocessor: MeasurementPreprocessor
    log: IncidentLog
    threshold: ChiSquareThreshold = field(default_factory=ChiSquareThreshold)
    test: SequentialTest = field(default_factory=SequentialTest)
    localization: Localization | None = None
    settling: list[str] = field(default_factory=list)
    """The incidents that are located, and wait for the edited model to fit."""
    correctable: NetworkEstimate | None = None
    """The model before the last of those, if it had uncertain lines: then that location may need correcting."""
    deenergized: frozenset[int] = frozenset()
    """The buses that have been reported to be without supply."""
    supply_changed: list[Checked] = field(default_factory=list)
    """The latest snapshots in a row that show otherwise."""
    consecutive_fits: int = 0
    fit_ratio: float = 1
    """A running geometric mean, which soon forgets one huge error. It starts afresh once a change is located."""

    @property
    def condition(self) -> Trigger:
        if self.settling:
            return Trigger.UNRESOLVED
        return Trigger.TOPOLOGY_FITS if self.estimator.estimate else Trigger.NO_TOPOLOGY_FITS

    def without_supply(self, *, reported: bool) -> tuple[str, ...]:
        """The buses that were reported so, or else those that seem so now."""
        return self._names(self.deenergized if reported else self.preprocessor.deenergized)

    def configure(self, options: Options) -> None:
        self.threshold = self.threshold.at_rate(options.false_alerts_per_year, self.estimator.metering.period_s)
        self.preprocessor.configure(options)

    def take_over(self, old: "ChangeDetector", change: Finding | None) -> None:
        """Go on with another detector's incidents, after a reconstruction from scratch that found this `change`."""
        self.settling = list(old.settling)
        self.preprocessor.take_over(old.preprocessor, self.log)
        if old.localization and change:
            self.log.advance(old.localization.incident, "explained", change)
            self.settling.append(old.localization.incident)
        elif old.localization:
            self.log.advance(
                old.localization.incident, "relearned", self._closing(old.localization, findings.RELEARNED)
            )

    def refitted(self) -> None:
        """A new reconstruction has its own noise levels, and needs no correction."""
        self.threshold.adapt_faster()
        self.correctable = None

    def turn_back(self, time_ns: int) -> None:
        """The clock has been set back to this time."""
        self.test.reset()
        if self.localization:
            self.localization = replace(self.localization, tried_ns=time_ns)

    def step(self, time_ns: int, row: Array, unmodelled_a: float) -> Iterator[Trigger]:
        """Take a row. `unmodelled_a` is what meters that the model lacks may draw."""
        localization, predictor = self.localization, self.estimator.predictor
        if localization and localization.pause_ns:
            checked: Checked | None = self.preprocessor.quick_check(time_ns, row, predictor, self.threshold)
        else:
            checked = self.preprocessor.check(time_ns, row, unmodelled_a, predictor, self.threshold, self.log)
        if checked is None:
            self.test.reset()
            return
        self.consecutive_fits = self.consecutive_fits + 1 if checked.clean else 0
        self.fit_ratio *= ((checked.imputed.chi_square + 1) / (checked.imputed.dof + 1) / self.fit_ratio) ** (
            1 / RUN_SNAPSHOTS
        )
        if localization:
            localization.add(checked)
            yield from self._localize(localization)
        else:
            yield from self._monitor(checked)
        needed = GLR_SNAPSHOTS if self.correctable else RUN_SNAPSHOTS
        if self.settling and not self.localization and self.consecutive_fits >= needed:
            for incident in self.settling:
                self.log.settle(incident, "The model fits again.")
            self.settling, self.correctable = [], None
            self.estimator.refresh()
            yield Trigger.SETTLED

    def flush(self) -> Iterator[Trigger]:
        """Learn from what was held back only as a precaution."""
        return self._learn(self.test.reset())

    def _learn(self, cleared: Sequence[Checked]) -> Iterator[Trigger]:
        for checked in cleared:
            self.threshold.update(checked.imputed.chi_square, checked.imputed.dof)
        if self.estimator.update(cleared, self.log):
            yield Trigger.NETWORK_CHANGED

    def _monitor(self, checked: Checked) -> Iterator[Trigger]:
        """A change of supply or a gross misfit is an alarm at once, and a mild one is tested."""
        if self.preprocessor.deenergized != self.deenergized:
            if not self.deenergized and self.preprocessor.outage_by_silence:  # which took some snapshots to show
                self.supply_changed = self.test.latest(TRANSIENT_SNAPSHOTS)
            self.supply_changed.append(checked)
            if len(self.supply_changed) >= TRANSIENT_SNAPSHOTS:
                yield from self._alarm(self.supply_changed, self._supply_change())
            return
        self.supply_changed, test, no_topology = [], self.test, not self.estimator.estimate
        yield from self._learn(test.add(checked, self.estimator.predictor, self.threshold))
        if not test.held:
            return
        if (stuck := test.stuck(no_topology=no_topology)) or test.gross(self.threshold, no_topology=no_topology):
            metering = self.estimator.metering
            names = self._names({int(metering.meter_bus[column % metering.meters]) for column in stuck})
            finding = findings.suspect(names[0]) if len(names) == 1 else findings.UNEXPLAINED
            yield from self._alarm(test.since_onset(self.threshold), finding)
        elif not no_topology and test.test_due(self.threshold):
            yield from self._test_mild_misfit(test.since_onset(self.threshold))

    def _test_mild_misfit(self, since: list[Checked]) -> Iterator[Trigger]:
        """It is an alarm if some change explains it far better than none."""
        estimator, test = self.estimator, self.test
        ranking = None if estimator.fallback_explains(since) else self._rank(since)
        convincing = ranking and self._convincing(ranking, since)
        # To follow a line raises no alert, and needs less evidence. Until then its drift would spoil the other values.
        sudden = ranking and convincing and self._fails_or_repairs_a_neutral(ranking)
        if ranking and not sudden and estimator.is_drift(ranking, self.threshold.deviations if convincing else 0):
            test.reset()
            if estimator.accept_as_drift(ranking, since[0].time_ns, self.log):
                yield Trigger.NETWORK_CHANGED
        elif not ranking or not convincing:
            if test.buffer_full:  # it is the noise that has grown
                self.threshold.adapt_faster()
                yield from self.flush()
        elif self.correctable and _is_other_switching(ranking, self.correctable):
            estimator.accept(ranking)
            self.log.advance(self.settling[-1], "explained", findings.of(self.correctable, ranking.best))
            self.consecutive_fits = 0
            test.reset()
            yield Trigger.NETWORK_CHANGED
        elif (device := ranking.best.device) is not None:
            yield from self._alarm(since, findings.suspect(self._names({device})[0]))
        else:
            yield from self._alarm(since, findings.UNEXPLAINED)

    def _fails_or_repairs_a_neutral(self, ranking: HypothesisRanking) -> bool:
        before, best = self.estimator.current(), ranking.best
        return best.line is not None and bool(
            findings.fails_a_neutral(before, best) or self._repaired(findings.of(before, best))
        )

    def _repaired(self, finding: Finding) -> Event | None:
        """The neutral fault that this change undoes."""
        falls = any((change.r_ohm or 0) < (change.old_r_ohm or 0) for change in finding.impedances)
        return findings.repaired_neutral(self.log.open.values(), finding.buses) if falls else None

    def _convincing(self, ranking: HypothesisRanking, since: list[Checked]) -> bool:
        """A device's noise comes and goes, so a faulty one must be far out in every snapshot.

        The lack of fit that untransposed lines leave, or the linearisation for smart meters, is no noise: it lasts, and
        one hypothesis may explain all of it.
        """
        lack_of_fit, estimate, metering = 0.0, self.estimator.estimate, self.estimator.metering
        if estimate and (metering.by_sequence or metering.interval_power):  # as fitted, or as seen since
            lack_of_fit = (max(estimate.ratio, exp(self.threshold.level), 1) - 1) * ranking.null.posterior.dof
        times = 1 if ranking.best.device is None else len(ranking.best.posterior.imputed)
        return (
            ranking.lead(ranking.null) > times * self.threshold.alert_chi_square + lack_of_fit
            and bool(ranking.fits or self.test.misfits)
            and not any(since[row].bad for row in ranking.sole_support())
        )

    def _alarm(self, since: list[Checked], finding: Finding) -> Iterator[Trigger]:
        onset_ns = since[0].time_ns
        yield from self._learn([checked for checked in self.test.reset() if checked.time_ns < onset_ns])
        self.localization = Localization.of(self.log.begin("alarm", onset_ns, finding), since, self.estimator.metering)
        self.supply_changed, self.consecutive_fits = [], 0
        yield Trigger.ALARMED
        yield from self._localize(self.localization)

    def _localize(self, localization: Localization) -> Iterator[Trigger]:
        estimate, outage = self.estimator.estimate, self.preprocessor.deenergized != self.deenergized
        if outage and self.preprocessor.outage_boundary_unsure and localization.count < GLR_SNAPSHOTS / 3:
            return
        due = estimate and (localization.count >= MIN_LOCATING_SNAPSHOTS or outage or estimate.earlier_topologies)
        ranking = localization.attempt(self._rank) if due else None
        suspected = self.log.finding(localization.incident)
        if ranking and (ranking.changed or outage) and self._is_settled(localization, ranking):
            yield from self._accept(localization, ranking)
        elif not estimate and outage:
            yield self._located(localization, self._supply_change())
        elif not estimate and suspected.kind == "sensor_fault":
            yield self._located(localization, self._exclude(suspected.buses[0], localization))
        elif (
            self.consecutive_fits >= RUN_SNAPSHOTS
            and not outage
            and localization.may_pass(ranking, no_topology=not estimate)
        ):
            self.log.advance(localization.incident, "passed", self._closing(localization, findings.PASSED))
            self.localization = None
            yield Trigger.PASSED

    def _is_settled(self, localization: Localization, ranking: HypothesisRanking) -> bool:
        """A meter that reads too little may be bypassed or have a wrong gain, which only a varying load tells apart.

        So too a failing neutral and another change of a street.
        """
        if localization.count < GLR_SNAPSHOTS and findings.may_be_a_neutral(self.estimator.current(), ranking.best):
            return False
        if ranking.best.device is not None and localization.count < GLR_SNAPSHOTS:
            (bus,) = self._names({ranking.best.device})
            if self.preprocessor.reads_too_little(bus, localization.since, self.estimator.predictor):
                return False
        return localization.accepts(ranking)

    def _rank(self, since: Sequence[Checked], pairs: bool = False) -> HypothesisRanking:
        pseudo, capacitors = self.preprocessor.pseudo, self.preprocessor.capacitor_columns
        estimate = replace(self.estimator.current(), deenergized=self.preprocessor.deenergized)
        samples = samples_to_test(since, pseudo)
        ranking = rank_hypotheses(estimate, samples, pseudo, self.threshold, pairs=pairs)
        if ranking.fits or not capacitors:
            return ranking
        # A capacitor may have switched amid the change, when no row fitted well enough to show its step.
        samples = [pseudo.excluding(sample, capacitors) for sample in samples]
        return rank_hypotheses(estimate, samples, pseudo, self.threshold, pairs=pairs)

    def _accept(self, localization: Localization, ranking: HypothesisRanking) -> Iterator[Trigger]:
        before, best, repaired = self.estimator.current(), ranking.best, None
        if best.device is not None:
            finding = self._exclude(self._names({best.device})[0], localization)
        else:
            finding = findings.of(before, best)
            self.estimator.accept(ranking)
            if repaired := self._repaired(finding):
                self.log.settle(repaired.id, findings.NEUTRAL_REPAIRED)
            self.correctable = before if finding.opened and ranking.changed and not before.certain.all() else None
            yield from [Trigger.NETWORK_CHANGED] * ranking.changed
        if repaired:
            self.log.advance(localization.incident, "passed", self._closing(localization, findings.NEUTRAL_REPAIRED))
            self.localization, self.consecutive_fits, self.fit_ratio = None, 0, 1
            yield Trigger.LOCATED
        else:
            yield self._located(localization, findings.with_evidence(finding, before, ranking))

    def _exclude(self, bus: str, localization: Localization) -> Finding:
        return self.preprocessor.exclude(bus, localization.since, localization.incident, self.estimator.predictor)

    def _located(self, localization: Localization, finding: Finding) -> Trigger:
        self.log.advance(localization.incident, "explained", finding)
        self.localization, self.consecutive_fits, self.fit_ratio = None, 0, 1
        if finding.kind in ("sensor_fault", "unmetered_load"):
            return Trigger.EXCLUDED
        self.deenergized = self.preprocessor.deenergized
        self.settling += [localization.incident] * (finding.kind != "neutral_fault")  # That one waits for its repair.
        return Trigger.LOCATED

    def _closing(self, localization: Localization, summary: str) -> Finding:
        """For an incident that ends with nothing located."""
        return Finding(kind=self.log.finding(localization.incident).kind, summary=summary)

    def _supply_change(self) -> Finding:
        before, now = self.deenergized, self.preprocessor.deenergized
        return findings.supply(self._names(now - before), self._names(before - now))

    def _names(self, buses: set[int] | frozenset[int]) -> tuple[str, ...]:
        return tuple(self.estimator.metering.buses[bus] for bus in sorted(buses))


def _is_other_switching(ranking: HypothesisRanking, before: NetworkEstimate) -> bool:
    """A small switching that follows a change, and does not undo it, corrects that change's location."""
    best = ranking.best
    return ranking.fits and best.line is best.device is None and best.estimate.topology != before.topology

"""The model between two reconstructions: updated by each row, and edited by the hypotheses that are accepted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from monitor.core.thresholds import OVERWHELMING_CHI2
from monitor.detection.drift import DriftDetector, moved
from monitor.detection.hypotheses.ranking import HypothesisRanking
from monitor.detection.incidents import IncidentLog
from monitor.detection.residuals import Checked, Predictor
from monitor.estimation.moments import RollingCovariance
from monitor.estimation.window import CarriedMoments, Window
from monitor.measurement.model import MeasurementModel
from monitor.topology.estimate import NetworkEstimate
from monitor.topology.job import Job
from monitor.topology.reconstruction import Outcome
from monitor.topology.validation import MATERIAL_IMPEDANCE_FRACTION


@dataclass
class OnlineEstimator:
    """Keeps the predictor, the moments and the reported estimate in step."""

    predictor: Predictor
    estimate: NetworkEstimate | None
    """As it was last reported, or None with no topology. The predictor has the newest parameters."""
    window: Window
    drift: DriftDetector = field(default_factory=DriftDetector)
    count: int = 0
    """The snapshots that it has been given."""

    @classmethod
    def of(cls, outcome: Outcome, job: Job, predictor: Predictor, old: "OnlineEstimator | None") -> "OnlineEstimator":
        """After a reconstruction from scratch. The lines that drifted before it are still followed."""
        covariance = RollingCovariance(predictor.window)
        covariance.extend(outcome.moments)
        window = Window(predictor.metering, covariance, job.carried, outcome.remapped)
        return cls(predictor, outcome.estimate, window, old.drift if old else DriftDetector(), old.count if old else 0)

    @property
    def metering(self) -> MeasurementModel:
        return self.predictor.metering

    @property
    def latest(self) -> NetworkEstimate | None:
        """As of the last step of recursive least squares."""
        network = self.predictor.network
        return self.estimate.with_network(network) if self.estimate and network else None

    @property
    def outweighs_window(self) -> bool:
        """Whether the parameters rest on more rows, from before the last change, than have come since."""
        return bool(self.estimate) and self.window.count < self.window.count_before_change

    def current(self) -> NetworkEstimate:
        """With every row so far. There must be a topology."""
        self.predictor.update()
        latest = self.latest
        assert latest
        return latest

    def export_moments(self) -> CarriedMoments:
        return self.window.export_moments()

    def fallback_explains(self, since: Sequence[Checked]) -> bool:
        return self.predictor.fallback_explains(since)

    def refresh(self) -> None:
        self.estimate = self.current() if self.estimate else None

    def update(self, cleared: Sequence[Checked], log: IncidentLog) -> bool:
        """Learn from snapshots that show no sudden change. True if a line has drifted, so that the window restarts."""
        self.count += len(cleared)
        for checked in cleared:
            if checked.fits:
                self.predictor.add(checked.imputed)
                self.window.add(checked.imputed)
        if not self.predictor.innovations or not (estimate := self.latest):
            return False
        for innovations in self.predictor.take_innovations():
            self.drift.update(estimate, innovations, self.count, log.now_ns)
        return self._review_drift(estimate, log)

    def accept(self, ranking: HypothesisRanking) -> None:
        """Edit the model as the best hypothesis says, and learn from the rows since its onset alone."""
        best = ranking.best
        self.estimate = best.estimate.after(self.current(), sure=not ranking.rivals)
        if ranking.changed:
            self.predictor = self.predictor.of_network(best.estimate.network, changed=True)
            self.window.restart()
            for imputed in best.posterior.imputed:
                self.window.add(imputed)

    def is_drift(self, ranking: HypothesisRanking, deviations: float) -> bool:
        """Whether the best hypothesis is a change of one line's impedance that is too small or too unsure to report."""
        before, after, line = self.current(), ranking.best.estimate, ranking.best.line
        if line is None or not ranking.fits or ranking.lead(ranking.null) < OVERWHELMING_CHI2:
            return False
        old, new = (estimate.line(estimate.names_of(line)) for estimate in (before, after))
        return bool(old and new and not moved(old, new, MATERIAL_IMPEDANCE_FRACTION, deviations))

    def accept_as_drift(self, ranking: HypothesisRanking, onset_ns: int, log: IncidentLog) -> bool:
        """Follow that line from now on. Gives the same as `update`."""
        assert ranking.best.line is not None
        self.drift.follow(self.current(), ranking.best.line, self.count, onset_ns)
        self.predictor = self.predictor.of_network(ranking.best.estimate.network)
        return self._review_drift(ranking.best.estimate, log)

    def adopt(self, predictor: Predictor, outcome: Outcome) -> None:
        """Go on with a new reconstruction of the same rows."""
        old, new = self.estimate, outcome.estimate
        if old and new and not old.certain.all() and new.topology != old.topology:
            self.drift.forget()
        self.predictor = predictor
        self.estimate = new and replace(new, deenergized=old.deenergized if old else frozenset())
        self.window.refitted(outcome.remapped)

    def _review_drift(self, estimate: NetworkEstimate, log: IncidentLog) -> bool:
        if drifted := self.drift.review(estimate, self.count, log):
            self.window.restart()
            self.estimate = estimate
        self.predictor.expect_drift(self.drift.lines(estimate))
        return drifted

"""From moments to a model: by the records, by `auto`, or by a named method."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from msgspec import structs

from monitor.estimate.covariance import Moments
from monitor.estimate.layout import Layout
from monitor.estimate.regression import LEAST_SPARE, Regression, regress, regressors
from monitor.grid.model import Model
from monitor.grid.options import Options, Tuning
from monitor.reconstruct import judgement
from monitor.reconstruct.advice import notes
from monitor.reconstruct.auto import Proposal, learn
from monitor.reconstruct.fit import fit_lines
from monitor.reconstruct.judge import Candidate, Judge
from monitor.reconstruct.learned import Learned, recorded_spares
from monitor.reconstruct.methods import answer_of, starting_ohms
from monitor.reconstruct.naming import node_names
from monitor.reconstruct.papers.answer import Measurements, NoAnswerError
from monitor.reconstruct.records import Records, referred
from monitor.reconstruct.report import buses_of, lines_of
from monitor.reconstruct.search import certain_lines
from monitor.reconstruct.switches import learn_switches
from monitor.reconstruct.unmetered import bias, blind_to_unmetered_load, unreported

LEAST_TO_JUDGE = 5
"""Snapshots without which a fit, having spent some on the gains and the lines, cannot tell the noise."""


@dataclass(frozen=True, eq=False)
class Outcome:
    model: Model
    moments: Moments
    regression: Regression | None
    fitted: Learned | None = None
    predicts: bool = False
    """Whether the fitted circuit can be trusted to foresee snapshots and to name changes."""
    inherited: Moments | None = None
    """The part of the data that came from an earlier layout; `moments` has the rest."""

    @property
    def learned(self) -> Learned | None:
        return self.fitted if self.predicts else None


def least_snapshots(layout: Layout, options: Options) -> int:
    """The fewest from which anything can be learned."""
    if layout.physics == "angle":
        return 1
    return LEAST_TO_JUDGE if Records(layout, options.known).complete else regressors(layout) + LEAST_SPARE


@dataclass(frozen=True, eq=False)
class Reconstruction:
    layout: Layout
    moments: Moments
    options: Options
    model: Model
    previous: Learned | None
    guessed: tuple[int, ...] = ()
    """The buses whose phase is a guess."""

    def outcome(self) -> Outcome:
        try:
            return self._by_the_records() or (self._auto() if self.options.method == "auto" else self._named())
        except NoAnswerError as error:
            return self._unjudged(structs.replace(self.model, lines=()), str(error))
        except np.linalg.LinAlgError:
            return self._unjudged(structs.replace(self.model, lines=()), "No grid can be fitted to these readings.")

    @cached_property
    def records(self) -> Records:
        return Records(self.layout, referred(self.layout, self.options.known))

    @cached_property
    def regression(self) -> Regression | None:
        enough = self.moments.count >= regressors(self.layout) + LEAST_SPARE
        return regress(self.layout, self.moments, capacitors=bool(self.options.capacitors)) if enough else None

    @cached_property
    def judge(self) -> Judge:
        layout, moments, regression = self.layout, self.moments, self.regression
        rows = layout.unlevelled(moments.rows(regression.noise.memory if regression else 0))
        if not regression:
            return Judge.guessing(layout, rows, moments.count)
        return blind_to_unmetered_load(Judge.of(regression, rows, moments.count))

    @cached_property
    def measurements(self) -> Measurements:
        rows, known = self.layout.unlevelled(self.moments.rows()), tuple(self.records.lines)
        return Measurements(self.layout, rows, self.moments.count, self.regression, known, self.options.tuning)

    def _by_the_records(self) -> Outcome | None:
        """If they hold the whole grid, and nothing better can be had."""
        records, own_answer = self.records, self.regression or self.layout.physics == "angle"
        if (
            (self.options.method != "auto" and own_answer)
            or not records.complete
            or self.moments.count < LEAST_TO_JUDGE
        ):
            return None
        closed_now = {frozenset((line.from_bus, line.to_bus)) for line in self.model.lines}
        outcome = self._judged(*learn_switches(self.judge, records, closed_now), records.names)
        return outcome if outcome.predicts or not self.regression else None

    def _auto(self) -> Outcome:
        judge, proposals = self.judge, self._proposals()
        if not self.regression:  # the first proposal's residuals must do for the noise
            first = next(proposals, None) if self.moments.count >= LEAST_TO_JUDGE else None
            if first is None:
                raise NoAnswerError("Too little data: no sparse grid stands out from these few snapshots.")
            judge, proposals = judge.having_seen(fit_lines(judge.evidence(), *first)), iter([first])
        candidate = learn(judge, self.records, proposals)
        assert candidate
        return self._judged(judge, candidate, node_names(self.layout, candidate.fit.graph, self.model))

    def _proposals(self) -> Iterator[Proposal]:
        """The last model; and where the snapshots are fewer than the buses, sparse recovery."""
        if self.previous and self.previous.circuit.layout.buses == self.layout.buses:
            circuit = self.previous.circuit
            yield circuit.graph, circuit.ohms[:, circuit.closed]
        if not self.regression and self.layout.physics == "angle":
            with suppress(NoAnswerError):
                answer = answer_of("iterative", replace(self.measurements, tuning=Tuning()))
                if not answer.doubts and (ohms := starting_ohms(self.layout, answer)) is not None:
                    yield answer.graph, ohms

    def _named(self) -> Outcome:
        """The method's own lines and values. A fit on its topology says how far they can be trusted."""
        answer = answer_of(self.options.method, self.measurements)
        graph, start = answer.graph, starting_ohms(self.layout, answer)
        names, ohms = node_names(self.layout, graph, self.model), np.array([answer.r_ohm, answer.x_ohm])
        certain = np.zeros(len(graph.ends), bool)
        if start is None:
            outcome = self._unjudged(self.model, "The method's answer is not one sparse, connected grid.")
        elif self.moments.count < LEAST_TO_JUDGE:
            outcome = self._unjudged(
                self.model, f"An answer cannot be checked on fewer than {LEAST_TO_JUDGE} snapshots."
            )
        else:
            judge = self.judge.having_seen(fit_lines(self.judge.evidence(), graph, start))
            fit, circuit = judge.calibrated(fit_lines(judge.evidence(), graph, start), self.records.ohms_of(graph))
            candidate = Candidate(fit, circuit, certain_lines(fit, self.records.pairs("closed")) & (not answer.doubts))
            outcome = self._judged(judge, candidate, names, *judgement.departures(circuit, start))
            certain = outcome.fitted.certain[: len(certain)] if outcome.fitted else certain
        model = structs.replace(
            outcome.model,
            status="partial" if answer.doubts else outcome.model.status,
            buses=buses_of(self.layout, names, graph),
            lines=lines_of(self.layout, graph, names, ohms, ohms * np.nan, certain),
            warnings=answer.doubts + outcome.model.warnings,
            diagnostics=outcome.model.diagnostics | {key: float(value) for key, value in answer.diagnostics.items()},
        )
        return replace(outcome, model=model, predicts=outcome.predicts and not answer.doubts)

    def _judged(self, judge: Judge, candidate: Candidate, names: tuple[str, ...], *more: str) -> Outcome:
        predicts, ratio = judgement.predicts(judge, candidate), candidate.fit.ratio
        sound = (predicts or judgement.explains(judge, candidate)) and not judgement.unsteady_buses(judge)
        certain = candidate.certain & sound
        if self.guessed:  # a wrong phase or two mislead the lines that feed them, and many mislead all
            fed = abs(candidate.fit.shares[list(self.guessed)]).any(axis=0)
            certain = certain & ~fed & (len(self.guessed) <= 2)
        candidate, equivalent = replace(candidate, certain=certain), False
        if names is not self.records.names and not self._saw_the_loops_close(candidate):
            lines, warnings = judgement.ambiguous_loops(self.records, candidate, names)
            candidate = replace(candidate, certain=certain | lines)  # they have their own warning, and no remedy
            certain, more, equivalent = certain & ~lines, (*more, *warnings), bool(warnings)
        doubts = (
            *more,
            *judgement.guessed_phases(self.guessed, names),
            *judgement.doubts(judge, candidate, names),
            *judgement.disputes(self.records, candidate, names),
        )
        spares = [*(self.previous.spares() if self.previous else ()), *recorded_spares(self.records)]
        fitted = Learned(
            candidate.circuit,
            names,
            certain,
            ratio,
            np.hypot(candidate.fit.evidence.approximation, bias(judge)),
            equivalent,
        )
        switches = frozenset(frozenset((x.from_bus, x.to_bus)) for x in self.options.known if x.state != "closed")
        fitted = replace(
            fitted.with_spares(spares), switches=switches, seen=self.previous.seen if self.previous else ()
        )
        model = structs.replace(
            fitted.model(self.model),
            status="partial" if doubts else "identified",
            root=self.layout.root_name,
            warnings=(*doubts, *notes(judge, candidate, names), *unreported(judge), *self.layout.warnings),
            diagnostics={"lack_of_fit": ratio, "noise_memory": judge.noise.memory},
        )
        return Outcome(model, self.moments, self.regression and self.regression.for_single_rows(), fitted, predicts)

    def _saw_the_loops_close(self, candidate: Candidate) -> bool:
        """Then its junctions were found while the grid was radial, and are real."""
        before = self.previous
        same = before and np.array_equal(before.circuit.graph.ends, candidate.fit.graph.ends)
        return bool(before and same and not before.equivalent)

    def _unjudged(self, model: Model, why: str) -> Outcome:
        layout = self.layout
        model = structs.replace(
            model,
            status="partial" if self.regression or self.options.method != "auto" else "learning",
            root=layout.root_name,
            buses=buses_of(layout, list(dict.fromkeys([*layout.buses, layout.root_name]))),
            warnings=(why, *layout.warnings),
            diagnostics={},
        )
        return Outcome(model, self.moments, self.regression and self.regression.for_single_rows())

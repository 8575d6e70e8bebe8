"""A reconstruction as a job: pure, and whole in itself, so that any thread, process or machine can run it."""

from dataclasses import dataclass

import numpy as np
from msgspec import structs

from monitor.estimate.cleaning import clean, steady
from monitor.estimate.covariance import Moments
from monitor.estimate.layout import Layout
from monitor.estimate.regression import Regression, regress
from monitor.grid.arrays import Array, Mask
from monitor.grid.model import Model
from monitor.grid.options import Options
from monitor.reconstruct import methods
from monitor.reconstruct.auto import Judge, learn
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.fit import fit_lines
from monitor.reconstruct.judgement import doubts, predicts
from monitor.reconstruct.learning import weigh
from monitor.reconstruct.naming import node_names
from monitor.reconstruct.report import buses_of, circuit_lines, lines_of
from monitor.reconstruct.search import certain_lines

REFILLS = 2
WORTH_REFILLING = 20
"""Gaps filled by the regression hold its errors, which pass for a lack of fit of up to this much. A circuit has far
fewer errors to pass on, so it fills them again."""


@dataclass(frozen=True, eq=False)
class Knowledge:
    """A circuit that predicts well, with what it takes to report it."""

    circuit: Circuit
    names: tuple[str, ...]
    certain: Mask
    ratio: float

    def model(self, like: Model) -> Model:
        lines = circuit_lines(self.circuit, self.names, self.certain, self.ratio)
        return structs.replace(like, buses=buses_of(self.circuit.layout, self.names), lines=lines)


@dataclass(frozen=True, eq=False)
class Outcome:
    model: Model
    moments: Moments
    regression: Regression
    knowledge: Knowledge | None
    """None where no topology predicts as well as the regression does."""


@dataclass(frozen=True, eq=False)
class Job:
    layout: Layout
    data: Moments | Array
    """Levelled moments or, before there is a model to screen them by, rows as they were read."""
    options: Options
    model: Model
    """The present one, whose names the next keeps."""
    previous: Knowledge | None = None
    choosy: bool = False
    """Whether to refuse rows that seem to span a change."""

    def run(self) -> Outcome | None:
        """A new model, or None if the job is choosy and the grid changed amid its rows."""
        layout, before = self.layout, self.previous.circuit if self.previous else None
        if isinstance(self.data, Moments):
            return self._outcome(self.data, before)[0]
        samples, rows, fills = clean(layout, self.data)
        if self.choosy and not steady(layout, rows):
            return None
        outcome, circuit = self._outcome(Moments.of(layout.levelled(rows), fills), before)
        for _ in range(REFILLS if any(sample.gaps.any() for sample in samples) else 0):
            if outcome.model.diagnostics["lack_of_fit"] > WORTH_REFILLING:
                break
            weighed = weigh(circuit.faded(0), samples)
            moments = Moments.of(layout.levelled(weighed.rows), [row.fill for row in weighed.mended])
            outcome, circuit = self._outcome(moments, circuit)
        return outcome

    def _outcome(self, moments: Moments, before: Circuit | None) -> tuple[Outcome, Circuit]:
        layout = self.layout
        regression = regress(layout, moments)
        judge = Judge(regression, layout.unlevelled(moments.rows(regression.noise.memory)), moments.count)
        if self.options.method == "auto":
            candidate = learn(judge, (before.graph, before.ohms[:, before.closed]) if before else None)
        else:
            answer = methods.wiener(judge)
            candidate = judge.calibrated(fit_lines(judge.evidence(), answer.graph, answer.ohms))
        fit, certain = candidate.fit, certain_lines(candidate.fit)
        certain &= fit.explains or predicts(candidate, moments.count)
        warnings = doubts(judge, candidate, certain)
        knowledge = Knowledge(candidate.circuit, node_names(layout, fit.graph, self.model), certain, fit.ratio)
        model = structs.replace(
            knowledge.model(self.model),
            status="partial" if warnings else "identified",
            root=layout.root_name,
            warnings=(*warnings, *layout.warnings),
            diagnostics={"lack_of_fit": fit.ratio, "noise_memory": regression.noise.memory},
        )
        if self.options.method != "auto":
            ohms = np.array([answer.ohms[0].real, answer.ohms[0].imag])
            model = structs.replace(model, lines=lines_of(fit.graph, knowledge.names, ohms, ohms * np.nan, certain))
        trusted = knowledge if predicts(candidate, moments.count) else None
        return Outcome(model, moments, regression.for_single_rows(), trusted), candidate.circuit

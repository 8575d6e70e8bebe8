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
from monitor.reconstruct.naming import node_names
from monitor.reconstruct.report import buses_of, circuit_lines, lines_of
from monitor.reconstruct.search import certain_lines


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
        layout, moments = self.layout, self.data
        if not isinstance(moments, Moments):
            rows = clean(layout, moments)
            if self.choosy and not steady(layout, rows):
                return None
            moments = Moments.of(layout.levelled(rows))
        regression = regress(layout, moments)
        judge = Judge(regression, layout.unlevelled(moments.rows(regression.noise.memory)), moments.count)
        if self.options.method == "auto":
            before = self.previous and self.previous.circuit
            candidate = learn(judge, before and (before.graph, before.ohms[:, before.closed]))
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
        return Outcome(model, moments, regression, knowledge if predicts(candidate, moments.count) else None)

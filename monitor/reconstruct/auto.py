"""Propose, fit and search: several first guesses at the topology, and one likelihood to judge and refine them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from monitor.estimate.regression import Regression
from monitor.grid.arrays import Array
from monitor.grid.graph import Graph
from monitor.reconstruct.calibration import calibrate
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.evidence import Evidence
from monitor.reconstruct.fit import Fit, fit_lines
from monitor.reconstruct.proposals import SharedPaths, joined_tree, pruned_mesh, spanning_tree
from monitor.reconstruct.search import Price, certain_lines, search

ALTERNATIONS = 3
"""Turns of calibrating the instruments and searching again. The second rarely changes anything."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A topology with its instruments calibrated, and its fit to the rows so calibrated."""

    fit: Fit
    circuit: Circuit


@dataclass(frozen=True, eq=False)
class Judge:
    """The rows that topologies are held against, with the regression that gives their noise."""

    regression: Regression
    rows: Array
    count: int

    def evidence(self, circuit: Circuit | None = None) -> Evidence:
        regression, layout = self.regression, self.regression.layout
        if circuit:
            rows = circuit.calibrated(self.rows)
        else:
            rows = self.rows / np.r_[regression.gains, np.ones(layout.width - layout.meters)]
        whitened = regression.noise.covariance(regression.constraints[: len(layout.contrasts)]).whiten(layout.contrasts)
        nuisance = rows[:, : layout.meters].mean(axis=1, keepdims=True)
        if regression.stray:
            nuisance = np.c_[nuisance, layout.unmetered(rows)]
        return Evidence.of(layout, rows, self.count, whitened, nuisance)

    def calibrated(self, fit: Fit) -> Candidate:
        circuit = calibrate(self.regression.layout, fit, self.rows, self.regression.noise, self.regression.stray)
        return Candidate(fit_lines(self.evidence(circuit), fit.graph, circuit.ohms), circuit)

    def refined(self, fit: Fit, price: Price) -> Candidate:
        candidate = self.calibrated(fit)
        for _ in range(ALTERNATIONS):
            fit = search(candidate.fit, price, loops=self.regression.layout.physics != "magnitude")
            if fit is candidate.fit:
                break
            candidate = self.calibrated(fit)
        return candidate


def learn(judge: Judge, previous: tuple[Graph, Array] | None = None) -> Candidate:
    """The best topology that any proposal leads to. `previous` is one more proposal, with its ohms."""
    evidence, paths = judge.evidence(), SharedPaths.of(judge.regression)
    spanning = fit_lines(evidence, spanning_tree(paths))
    price = Price.of(spanning)

    def starts() -> Iterator[Fit]:
        if previous:
            yield fit_lines(evidence, *previous)
        yield search(spanning, price, loops=False)
        yield search(fit_lines(evidence, joined_tree(paths)), price, loops=False)
        if judge.regression.layout.physics != "magnitude" and (mesh := pruned_mesh(paths)):
            yield search(fit_lines(evidence, *mesh), price, loops=False)

    found: dict[Fit, Candidate] = {}
    for start in starts():
        candidate = judge.refined(start, price)
        found[candidate.fit] = candidate
        best = price.best(list(found))
        if best.explains and certain_lines(best).all():
            break
    return found[best]

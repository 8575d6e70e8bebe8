"""A grid whose lines are all on record: only its switches' states and its missing values are learned."""

from collections.abc import Collection

import numpy as np

from monitor.core.arrays import Mask
from monitor.core.thresholds import DECISIVE_CHI2, NEGLIGIBLE_CHI2
from monitor.estimation.parameters.wls import LineFit, WlsProblem, fit_lines
from monitor.topology.known import KnownLines
from monitor.topology.search.local import TopologyPrior
from monitor.topology.weighted_data import Candidate, WeightedData


def learn_switches(
    data: WeightedData, known: KnownLines, closed_now: Collection[frozenset[str]]
) -> tuple[WeightedData, Candidate]:
    """Operate the switch, or the pair of them, that helps most, until none does."""
    closed = known.first_state(closed_now)
    fit = _fit(data.problem, known, closed)
    assert fit, "the records must be complete"
    while True:
        data = data.with_noise_of(fit)
        fit = data.calibrated(fit)[0]
        prior, ratio = TopologyPrior.of(fit), fit.ratio
        others = [(state, other) for state in known.operations(closed) if (other := _fit(fit.problem, known, state))]
        worse = np.array([prior.score(other, ratio) - prior.score(fit, ratio) for _, other in others])
        if not (worse < -NEGLIGIBLE_CHI2).any():
            break
        closed, fit = others[int(worse.argmin())]
    certain = np.ones(len(closed), bool)
    for k in np.flatnonzero(worse < DECISIVE_CHI2):
        certain &= others[k][0]
    return data, Candidate(*data.calibrated(fit, known.ohms[:, closed]), certain[closed], "records")


def _fit(problem: WlsProblem, known: KnownLines, closed: Mask) -> LineFit | None:
    graph = known.graph(closed)
    if graph is None or (len(graph.loops) and not known.metering.may_mesh):
        return None
    recorded = known.ohms[:, closed]
    usual = np.median(recorded[np.isfinite(recorded)].real) if np.isfinite(recorded).any() else 0
    return fit_lines(problem, graph, np.where(np.isfinite(recorded), recorded, usual or problem.largest_ohm / 100))

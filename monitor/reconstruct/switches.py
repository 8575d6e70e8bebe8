"""A grid whose lines are all on record: only its switches' states and its missing values are learned."""

from collections.abc import Collection

import numpy as np

from monitor.grid.arrays import Mask
from monitor.reconstruct.evidence import Evidence
from monitor.reconstruct.fit import Fit, fit_lines
from monitor.reconstruct.judge import Candidate, Judge
from monitor.reconstruct.records import Records
from monitor.reconstruct.search import CERTAIN, WORTHWHILE, Price


def learn_switches(judge: Judge, records: Records, closed_now: Collection[frozenset[str]]) -> tuple[Judge, Candidate]:
    """Operate the switch, or the pair of them, that helps most, until none does."""
    closed = records.first_state(closed_now)
    fit = _fit(judge.evidence(), records, closed)
    assert fit, "the records must be complete"
    while True:
        judge = judge.having_seen(fit)
        fit = judge.calibrated(fit)[0]
        price, ratio = Price.of(fit), fit.ratio
        others = [
            (state, other) for state in records.operations(closed) if (other := _fit(fit.evidence, records, state))
        ]
        worse = np.array([price.score(other, ratio) - price.score(fit, ratio) for _, other in others])
        if not (worse < -WORTHWHILE).any():
            break
        closed, fit = others[int(worse.argmin())]
    certain = np.ones(len(closed), bool)
    for k in np.flatnonzero(worse < CERTAIN):
        certain &= others[k][0]
    return judge, Candidate(*judge.calibrated(fit, records.ohms[:, closed]), certain[closed])


def _fit(evidence: Evidence, records: Records, closed: Mask) -> Fit | None:
    graph = records.graph(closed)
    if graph is None or (len(graph.loops) and not records.layout.may_mesh):
        return None
    recorded = records.ohms[:, closed]
    usual = np.median(recorded[np.isfinite(recorded)].real) if np.isfinite(recorded).any() else 0
    return fit_lines(evidence, graph, np.where(np.isfinite(recorded), recorded, usual or evidence.largest_ohm / 100))

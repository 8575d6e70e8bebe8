"""Row-wise and iterative recovery of a sparse susceptance matrix from fewer snapshots than buses.

Figures and equations as in Basiri, Casadiego, Timme and Witthaut, "Inferring power-grid topology in the face of
uncertainties", Phys. Rev. E 98, 012305 (2018), whose preprint is "From State Estimation to Network Reconstruction".
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from monitor.core.algebra import Cholesky
from monitor.core.arrays import Index, Mask, Real
from monitor.topology.published.sensing.balance import Balance, Observed, SparseFit, misfit_limit
from monitor.topology.published.sensing.knowledge import Knowledge
from monitor.topology.published.sensing.pursuit import Solver, orthogonal_least_squares

JOINT_EQUATIONS = 60
"""The most equations of leftover rows that are solved as one system; the work grows with their fourth power."""


@dataclass(frozen=True, eq=False)
class Recovery:
    siemens: Real
    """Shape (buses, buses): the susceptance of each line that was known, or lies in an accepted row."""
    resolved: Mask
    """The buses whose lines are all found, and balance their power."""
    misfit: float
    """χ² of the resolved rows for each degree of freedom: about 1 if the errors are as stated."""


def recover_row_wise(observed: Observed, prior: Knowledge, solvers: Sequence[Solver]) -> Recovery:
    """Figure 1: every row by itself."""
    knowledge, accepted = deepcopy(prior), np.zeros(len(prior.known), bool)
    for bus in range(len(accepted)):
        accepted[bus] = _solve(Balance(observed, prior, np.array([bus])), solvers, knowledge)
    return _refitted(observed, prior, knowledge, accepted)


def recover_iteratively(observed: Observed, prior: Knowledge, solvers: Sequence[Solver]) -> Recovery:
    """Figure 3: an accepted row is also a known column, which leaves the other rows fewer unknowns."""
    knowledge = deepcopy(prior)
    unknowns_when_tried, lines_when_tried = np.full((2, len(prior.known)), -1)
    while True:
        unknowns = (~knowledge.known).sum(axis=1)
        due = np.flatnonzero((unknowns > 0) & (unknowns != unknowns_when_tried))
        if not len(due):
            break
        # A row that has gained a line is far likelier to yield than one that has only lost candidates.
        gained = due[np.count_nonzero(knowledge.siemens[due], axis=1) != lines_when_tried[due]]
        for bus in gained if len(gained) else due:
            lines_when_tried[bus] = np.count_nonzero(knowledge.siemens[bus])
            unknowns_when_tried[bus] = (~knowledge.known[bus]).sum()
            _solve(Balance(observed, knowledge, np.array([bus])), solvers, knowledge)
    # Beyond the paper: a line must balance both its ends, which can settle rows that are each ambiguous.
    region = csgraph.connected_components(~knowledge.known)[1]
    for label in np.unique(region[unknowns > 0]):
        buses = np.flatnonzero(region == label)
        if len(buses) * len(observed.angles) <= JOINT_EQUATIONS:
            _solve(Balance(observed, knowledge, buses), [orthogonal_least_squares], knowledge)
    # A row that the others completed has not been tested yet.
    accepted = np.asarray(knowledge.known.all(axis=1))
    for bus in np.flatnonzero(accepted):
        accepted[bus] = solution(Balance(observed, knowledge, np.array([bus])), solvers) is not None
    return _refitted(observed, prior, knowledge, accepted)


def solution(balance: Balance, solvers: Sequence[Solver]) -> SparseFit | None:
    """The first of the solvers' proposals that passes the acceptance test."""
    return next(filter(None, map(balance.accepted, _proposals(balance, solvers))), None)


def _solve(balance: Balance, solvers: Sequence[Solver], knowledge: Knowledge) -> bool:
    """Enter the solution into `knowledge`, and say whether there was one."""
    fit = solution(balance, solvers)
    if fit is not None:
        siemens, deviation = np.zeros((2, len(balance.pairs)))
        siemens[fit.support], deviation[fit.support] = fit.siemens, fit.deviation
        knowledge.learn(balance.pairs, siemens, deviation)
    return fit is not None


def _proposals(balance: Balance, solvers: Sequence[Solver]) -> Iterator[Index]:
    equations, unknowns = balance.columns.shape
    if unknowns > equations:
        yield from (solver(balance) for solver in solvers)
        return
    # Determined (11): least squares on every column. Adding columns is far quicker than pruning hundreds.
    yield orthogonal_least_squares(balance)
    full = balance.fit(np.arange(unknowns))
    yield np.argsort(full.deviation / np.maximum(abs(full.siemens), np.finfo(float).eps))[: 2 * balance.most_lines]


def _refitted(observed: Observed, prior: Knowledge, knowledge: Knowledge, accepted: Mask) -> Recovery:
    """Fit the learned lines to all accepted rows at once, and check each row's balance against the outcome."""
    siemens = knowledge.siemens.copy()
    near, far = np.nonzero(np.triu((siemens != 0) & ~prior.known & (accepted | accepted[:, None])))
    buses = np.arange(len(siemens))[:, None]
    incidence = (buses == near).astype(float) - (buses == far)
    across, weight = observed.angles @ incidence, accepted / observed.variance(siemens)
    normal = (incidence.T * weight @ incidence) * (across.T @ across)
    gradient = (across * (_imbalance(observed, siemens) * weight @ incidence)).sum(axis=0)
    if len(near):
        siemens[near, far] = siemens[far, near] = siemens[near, far] + Cholesky(normal).solve(gradient)
    misfits = (_imbalance(observed, siemens) ** 2).sum(axis=0) / observed.variance(siemens)
    resolved = accepted & (misfits <= misfit_limit(observed.count))
    freedom = observed.count * resolved.sum() - len(near)
    return Recovery(siemens, resolved, float(misfits[resolved].sum() / max(freedom, 1)))


def _imbalance(observed: Observed, siemens: Real) -> Real:
    return np.asarray(observed.injections - observed.angles * siemens.sum(axis=1) + observed.angles @ siemens)

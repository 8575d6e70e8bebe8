"""Three ways to the few columns that explain a target. Each proposes a support, which `Balance` fits and tests."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from monitor.core.arrays import Index, Real
from monitor.topology.published.sensing.balance import Balance, outside, unit

Solver = Callable[[Balance], Index]

NO_COLUMNS: Index = np.zeros(0, int)
SLACK_SIGMA = 2.0
"""Standard errors by which the linear program may miss each equation. Wider loses weak lines; narrower adds false
ones, which is the lesser evil, since they are pruned. An infeasible program is tried again at twice this."""
PIVOTS = 20
"""For each constraint. A program takes a few, but HiGHS can cycle for ever on a degenerate one."""


def basis_pursuit(balance: Balance, slack: float = SLACK_SIGMA) -> Index:
    """Minimise the row's 1-norm (13) under the sign constraint (17). No column at all if the program is infeasible.

    With columns A, target p and susceptances b, the paper demands `A·b = p`, as does a `slack` of zero. Here
    `|A·b − p| ≤ slack·(√2·σ·‖b‖₁ + e)`, for angle error σ and the error e that does not depend on b: still linear.
    """
    size = float(np.linalg.norm(balance.target))
    reach = float(np.linalg.norm(balance.columns, axis=0).max(initial=0))
    if not size or not reach:
        return NO_COLUMNS
    # A variable for each sign that a susceptance may have, scaled so that HiGHS's tolerances are relative ones.
    line = np.concatenate([np.arange(len(balance.pairs)), np.flatnonzero(~balance.positive)])
    sign = np.where(np.arange(len(line)) < len(balance.pairs), 1.0, -1.0)
    columns, target = balance.columns[:, line] * sign / reach, balance.target / size
    observed = balance.observed
    margin = slack * np.sqrt(balance.equations / len(target))
    growth = margin * np.sqrt(2) * observed.angle_error / reach
    room = margin * np.sqrt(observed.variance(balance.known_siemens) + (balance.blur**2).sum(axis=1)) / size
    # The last variable is the diagonal's magnitude, which counts in the norm.
    sides = np.vstack([columns - growth, -columns - growth, sign, -sign])
    matrix = np.column_stack([sides, np.repeat([0, -1], [2 * len(target), 2])])
    diagonal = balance.known_siemens.sum() * reach / size
    limits = np.concatenate([room + target, room - target, [-diagonal, diagonal]])
    cost = np.append(~balance.present[line], 1.0)
    result = optimize.linprog(cost, matrix, limits, options={"presolve": False, "maxiter": PIVOTS * len(limits)})
    if result.x is None or not result.success:
        return basis_pursuit(balance, 2 * slack) if slack == SLACK_SIGMA else NO_COLUMNS
    # The slack can hide a weak line, which the sum of squares then misses.
    return _greedy(balance, unit, np.unique(line[result.x[:-1] > 0]))


def matching_pursuit(balance: Balance) -> Index:
    """Orthogonal matching pursuit: add the column most nearly parallel to the residual."""
    directions = unit(balance.columns)
    return _greedy(balance, lambda _: directions)


def orthogonal_least_squares(balance: Balance) -> Index:
    """Orthogonal least squares: add the column that leaves the least residual."""
    return _greedy(balance, unit)


def _greedy(balance: Balance, directions: Callable[[Real], Real], start: Index = NO_COLUMNS) -> Index:
    support = np.union1d(start, np.flatnonzero(balance.present))
    while len(support) <= balance.most_lines and not balance.fit(support).within_noise:
        fresh, residual = outside(balance.columns, balance.target, support)
        match = residual @ directions(fresh) * fresh.any(axis=0)
        gain = np.where(balance.positive, match, abs(match))
        if gain.max(initial=0) <= 0:
            break
        support = np.append(support, gain.argmax())
    return support


SOLVERS: dict[str, Solver] = {"lp": basis_pursuit, "omp": matching_pursuit, "ols": orthogonal_least_squares}

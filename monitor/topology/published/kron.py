"""A radial grid's hidden buses from its Kron-reduced admittance matrix.

Section IV-B of Yuan, Low, Ardakanian and Tomlin, "Inverse Power Flow Problem".
The paper's tests are exact, and each step magnifies the errors of the last. So a matrix travels here as a stack: the
estimate, then copies disturbed as its noise would. Their scatter tells, at any depth, what is zero and what is not.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from monitor.core.algebra import adjoint, sum_squares
from monitor.core.arrays import Array, Index, Real
from monitor.core.wording import listed
from monitor.network.graph import Graph
from monitor.network.kron import laplacian
from monitor.topology.initial import shortest_tree
from monitor.topology.published.admittance import EPSILON, Signals, answer_from, known_pairs, with_known_values
from monitor.topology.published.interface import MethodInput, MethodResult
from monitor.topology.published.wiener import nearest_laplacian, noise_scaled_filter, rank_doubts

BOOTSTRAP_COPIES = 32
"""Enough to know each deviation within a tenth."""
SIGNIFICANT_SIGMA = 4.5
"""Deviations that noise exceeds once in ten million, judged by so many copies: a large grid takes a million tests."""
ROUNDING = 1000 * EPSILON
"""The relative error left in a matrix that is exact but for the arithmetic that reduced it."""


def kron(measurements: MethodInput) -> MethodResult:
    """The tree with its hidden buses or, with a doubt, the reduced equivalent."""
    signals, metering = Signals.of(measurements), measurements.metering
    estimate, rank, _ = noise_scaled_filter(signals, metering.contrasts)
    reduced = nearest_laplacian(estimate)
    equivalent = answer_from(measurements, signals, reduced, rank_doubts(rank, metering.meters - 1), {})
    misfit = signals.misfit(reduced)
    errors = [nearest_laplacian(signals.sensitivity @ draw @ misfit) for draw in _unit_noise(len(misfit))]
    tree = recover_tree(reduced, np.array(errors))
    if tree is None:
        doubt = "No radial grid fits: there is a loop, or too much noise. The lines are the reduced equivalent's."
        return replace(equivalent, doubts=(doubt, *equivalent.doubts))
    ends, ohms = tree
    found = set(map(tuple, np.sort(ends).tolist()))
    if against := [
        f"{line.from_bus}–{line.to_bus}"
        for pair, line in known_pairs(measurements).items()
        if line.state == ("open" if pair in found else "closed")
    ]:
        doubt = f"The radial grid that fits contradicts {listed(against)}. The lines are the reduced equivalent's."
        return replace(equivalent, doubts=(doubt, *equivalent.doubts))
    answer = MethodResult(Graph(metering.meters, metering.root, ends), ohms.real, ohms.imag, equivalent.doubts)
    return with_known_values(measurements, answer)


def recover_tree(reduced: Array, errors: Array | None = None) -> tuple[Index, Array] | None:
    """The ends and ohms of the tree that reduces to this matrix, or None if there is none (algorithms 2 and 3).

    Hidden buses are numbered on from the matrix's. `errors` are `BOOTSTRAP_COPIES` random draws of an estimate's error.

    >>> ends, ohms = recover_tree(laplacian(3, np.array([[0, 1], [0, 2], [1, 2]]), np.full(3, 1 / 3)))
    >>> sorted(ends.tolist()), ohms.real.round(9).tolist()
    ([[0, 3], [1, 3], [2, 3]], [1.0, 1.0, 1.0])
    """
    size, scale = len(reduced), np.sqrt(abs(reduced.diagonal()))
    noise = ROUNDING * np.outer(scale, scale) * _unit_noise(size)
    disturbed = reduced + noise + noise.swapaxes(1, 2) + (0 if errors is None else errors)
    pending, lines, hidden = [(np.arange(size), np.r_[[reduced], disturbed])], [], size
    while pending:
        buses, stack = pending.pop()
        for members in cliques(stack):
            clique, names = _balanced(stack[:, members[:, None], members]), buses[members]
            if len(members) == 2:
                lines.append((*names, clique[0, 0, 0]))
                continue
            if (siblings := proportional_rows(clique)) is None:
                return None
            siemens, rest = detach(clique, *siblings)
            lines += [(names[sibling], hidden, value) for sibling, value in zip(siblings, siemens[0], strict=True)]
            pending.append((np.r_[np.delete(names, siblings), hidden], rest))
            hidden += 1
    siemens = np.array([line[2] for line in lines], complex)
    if not (siemens.real > siemens.imag).all():  # neither resistive nor inductive, against assumption 2
        return None
    return np.array([line[:2] for line in lines], np.intp), 1 / siemens


def cliques(stack: Array) -> list[Index]:
    """The buses of each line between measured buses, and of each clique around hidden ones (theorem 1).

    In a reduced tree these are the parts that no single bus cuts in two. Unlike maximal cliques, those outlast the
    loss of weak entries in the noise. Two lines of a spanning tree are in one part if some entry spans both.
    """
    size, clarity = stack.shape[1], abs(stack[0]) / np.sqrt(_scatter(stack))
    tree = Graph(size, 0, np.argwhere(shortest_tree(-clarity)))
    entries = np.argwhere(np.triu(clarity > SIGNIFICANT_SIGMA, 1))
    spanned = tree.paths.T @ laplacian(size, entries, np.ones(len(entries))) @ tree.paths
    count, part = csgraph.connected_components(spanned != 0, directed=False)
    return [np.unique(tree.ends[part == index]) for index in range(count)]


def proportional_rows(clique: Array) -> tuple[int, int] | None:
    """Two buses on one hidden bus: their rows are proportional outside their own columns (proposition 3).

    Pairs are tried by the squared sine between their rows plus what noise could hide of it, the surest first.
    """
    size = clique.shape[1]
    rows, noise = (matrix * (1 - np.eye(size)) for matrix in (clique[0], _scatter(clique)))
    power, blur = (matrix @ (1 - np.eye(size)) + 1e-150 for matrix in (abs(rows) ** 2, noise))
    badness = 1 - abs(rows @ adjoint(rows)) ** 2 / (power * power.T) + blur / power + (blur / power).T
    pairs = np.argwhere(np.triu(abs(rows) ** 2 > SIGNIFICANT_SIGMA**2 * noise, 1))
    for one, other in pairs[np.argsort(badness[pairs[:, 0], pairs[:, 1]])[:size]].tolist():
        first, second = np.delete(clique[:, [one, other]], [one, other], axis=2).swapaxes(0, 1)
        misfit = first - _ratio(first, second)[:, None] * second
        if size == 3 or sum_squares(misfit[0]) <= SIGNIFICANT_SIGMA**2 * _scatter(misfit).sum():
            return one, other
    return None


def detach(clique: Array, one: int, other: int) -> tuple[Array, Array]:
    """Two siblings' siemens to their hidden bus, and the matrix in which it comes last and they are gone.

    With γ = y₁/y₂ the ratio of their rows, equation 22 gives `y₁ = Y₁₁ − γ·Y₁₂` and `1/β = −y₁·y₂/Y₁₂`. The rest
    undoes one step of the reduction (equation 15), whose pivot was 1/β.
    """
    others = np.delete(np.arange(clique.shape[1]), [one, other])
    first, second, mutual = clique[:, one, others], clique[:, other, others], clique[:, one, other]
    ratio = _ratio(first, second)
    siemens = (clique[:, one, one] - ratio * mutual)[:, None] / np.c_[np.ones(len(ratio)), ratio]
    pivot = -siemens.prod(axis=1) / mutual
    links = (first + second) * (pivot / siemens.sum(axis=1))[:, None]
    rest = np.zeros((len(clique), len(others) + 1, len(others) + 1), complex)
    rest[:, :-1, :-1] = clique[:, others[:, None], others] + links[:, :, None] * links[:, None] / pivot[:, None, None]
    rest[:, -1, :-1] = rest[:, :-1, -1] = links
    return siemens, _balanced(rest)


def _ratio(first: Array, second: Array) -> Array:
    """For each copy, the γ of `first = γ·second`, fitted along their sum so that neither's noise counts for more."""
    along = (first + second).conj()
    return np.asarray((along * first).sum(axis=1) / (along * second).sum(axis=1))


def _balanced(stack: Array) -> Array:
    """With the diagonal that makes each row sum to zero."""
    mutual = stack * (1 - np.eye(stack.shape[1]))
    return np.asarray(mutual - mutual.sum(axis=2, keepdims=True) * np.eye(stack.shape[1]))


def _scatter(stack: Array) -> Real:
    """The variance of each entry of the estimate."""
    return np.asarray(sum_squares(stack[1:] - stack[0], axis=0) / (len(stack) - 1) + 1e-300)


def _unit_noise(size: int) -> Array:
    """Square matrices of complex noise, the same each time so that an answer can be repeated."""
    return np.asarray(
        np.random.default_rng(0).standard_normal((BOOTSTRAP_COPIES, size, size, 2)) @ [1, 1j] / np.sqrt(2)
    )

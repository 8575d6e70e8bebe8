"""Update a circuit with more rows: the step of recursive least squares, and the weighing of an explanation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.estimate.rls import Belief
from monitor.estimate.screen import Sample
from monitor.grid.algebra import Cholesky, adjoint, reals_in
from monitor.grid.arrays import Array
from monitor.reconstruct.circuit import Circuit


@dataclass(frozen=True, eq=False)
class Weighed:
    """A circuit after some samples, and how well it had foreseen them."""

    circuit: Circuit
    rows: Array
    """With their doubted values filled."""
    chi_square: float
    """Of the residuals, and of the parameters' departure from what was believed."""
    freedom: float
    surprise: float
    """Minus twice the log of the samples' probability, so with Occam's factor for whatever was free to adapt."""


def absorbed(circuit: Circuit, rows: Array, worth: float = 1, rounds: int = 1) -> Circuit:
    """The circuit after whole rows, each `worth` that share of an independent one, by Gauss-Newton steps."""
    before = circuit.belief
    for _ in range(rounds):
        circuit = _step(circuit, before, rows, worth, ())
    return circuit


def weigh(circuit: Circuit, samples: Sequence[Sample], rounds: int = 3) -> Weighed:
    """Learn from samples with doubted values, which are free in each snapshot and so teach nothing."""
    before, worth = circuit.belief, circuit.noise.worth(len(samples))
    for _ in range(rounds):
        circuit = _step(circuit, before, np.array([circuit.screen.mend(s).row for s in samples]), worth, samples)
    mended = [circuit.screen.mend(sample) for sample in samples]
    departure = circuit.belief.mean - before.mean
    strain = np.vdot(departure, before.information @ departure).real
    chi_square = worth * sum(row.chi_square for row in mended) + strain
    spreads = sum(circuit.covariance.log_det() + _doubt_log_det(circuit, sample) for sample in samples)
    occam = circuit.belief.factor.log_det() - before.factor.log_det() + worth * spreads
    rows, freedom = np.array([row.row for row in mended]), worth * sum(row.freedom for row in mended)
    return Weighed(circuit, rows, chi_square, freedom, chi_square + reals_in(rows) * occam)


def _step(circuit: Circuit, before: Belief, rows: Array, worth: float, samples: Sequence[Sample]) -> Circuit:
    terms, here = circuit.terms(rows), circuit.belief.mean
    normal = terms.gram(terms)
    lost = [
        factor.whiten(terms.along(k, signatures))
        for k, sample in enumerate(samples)
        if sample.doubt.any()
        for signatures, factor in [_doubted(circuit, sample)]
    ]
    if lost:
        normal -= adjoint(stacked := np.concatenate(lost)) @ stacked
    pull = -worth * terms.pull(rows @ circuit.screen.constraints.T) - before.information @ (here - before.mean)
    return circuit.believing(Belief(here, before.information).updated(worth * normal, pull))


def _doubted(circuit: Circuit, sample: Sample) -> tuple[Array, Cholesky]:
    """The signatures of a sample's doubted values, and the information on those values."""
    unsure = sample.doubt > 0
    signatures = circuit.screen.constraints[:, unsure]
    return signatures, Cholesky(adjoint(signatures) @ signatures + np.diag(1 / sample.doubt[unsure]))


def _doubt_log_det(circuit: Circuit, sample: Sample) -> float:
    if not sample.doubt.any():
        return 0
    return _doubted(circuit, sample)[1].log_det() + float(np.log(sample.doubt[sample.doubt > 0]).sum())

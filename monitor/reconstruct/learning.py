"""Update a circuit with more rows: the step of recursive least squares, and the weighing of an explanation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from monitor.estimate.covariance import in_blocks, summed
from monitor.estimate.noise import MOST_TAKEN
from monitor.estimate.rls import Belief
from monitor.estimate.screen import Mended, Sample
from monitor.grid.algebra import Cholesky, adjoint, reals_in
from monitor.grid.arrays import Array
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.terms import Terms


@dataclass(frozen=True, eq=False)
class Weighed:
    """A circuit after some samples, and how well it had foreseen them."""

    circuit: Circuit
    mended: list[Mended]
    chi_square: float
    """Of the residuals, and of the parameters' departure from what was believed."""
    freedom: float
    surprise: float
    """Minus twice the log of the samples' probability, so with Occam's factor for whatever was free to adapt."""

    @property
    def rows(self) -> Array:
        return np.array([row.row for row in self.mended])


def absorbed(circuit: Circuit, rows: Array, rounds: int) -> Circuit:
    """The circuit after whole rows with white noise, by Gauss-Newton steps."""
    before = circuit.belief
    for _ in range(rounds):
        circuit = replace(circuit, belief=Belief(circuit.belief.mean, before.information))  # frees the last round's
        terms = circuit.terms(rows)
        circuit = _step(circuit, before, terms.gram(terms), terms.pull(rows @ circuit.screen.constraints.T))
    return circuit


def tracked(circuit: Circuit, mended: Sequence[Mended], block: int) -> Circuit:
    """One step of recursive least squares, on rows that this circuit has mended. Their fills teach nothing."""
    rows, constraints = np.array([row.fitted for row in mended]), circuit.screen.constraints
    count, rows = len(rows), in_blocks(rows, block)
    terms = informative = circuit.terms(rows)
    if (fills := summed((row.fill for row in mended), rows)).any():
        taken, modes = np.linalg.eigh(constraints @ (fills / count) @ adjoint(constraints))
        informative = Terms(terms.left, (modes * np.sqrt(1 - np.clip(taken, 0, MOST_TAKEN))).conj().T @ terms.right)
    worth, pull = circuit.noise.worth(count), terms.pull(rows @ constraints.T)
    return _step(circuit, circuit.belief, worth * informative.gram(informative), worth * pull)


def weigh(circuit: Circuit, samples: Sequence[Sample], rounds: int = 3) -> Weighed:
    """Learn from samples with doubted values, which are free in each snapshot and so teach nothing."""
    before, worth = circuit.belief, circuit.noise.worth(len(samples))
    for _ in range(rounds):
        rows = np.array([circuit.screen.mend(sample).fitted for sample in samples])
        terms = circuit.terms(rows)
        normal = terms.gram(terms) - _lost_to_doubt(circuit, terms, samples)
        circuit = _step(circuit, before, worth * normal, worth * terms.pull(rows @ circuit.screen.constraints.T))
    mended = [circuit.screen.mend(sample) for sample in samples]
    departure = circuit.belief.mean - before.mean
    strain = np.vdot(departure, before.information @ departure).real
    chi_square = worth * sum(row.chi_square for row in mended) + strain
    spreads = sum(circuit.covariance.log_det() + _doubt_log_det(circuit, sample) for sample in samples)
    occam = circuit.belief.factor.log_det() - before.factor.log_det() + worth * spreads
    freedom = worth * sum(row.freedom for row in mended)
    return Weighed(circuit, mended, chi_square, freedom, chi_square + reals_in(before.mean) * occam)


def _step(circuit: Circuit, before: Belief, normal: Array, gradient: Array) -> Circuit:
    here = circuit.belief.mean
    pull = -gradient - before.information @ (here - before.mean)
    return circuit.believing(Belief(here, before.information).updated(normal, pull))


def _lost_to_doubt(circuit: Circuit, terms: Terms, samples: Sequence[Sample]) -> Array:
    """The part of the normal matrix that goes into estimating the doubted values."""
    lost = [np.zeros((0, len(circuit.slack)))]
    for k, sample in enumerate(samples):
        if sample.doubt.any():
            signatures, factor = _doubted(circuit, sample)
            lost.append(factor.whiten(terms.along(k, signatures)))
    stacked = np.concatenate(lost)
    return np.asarray(adjoint(stacked) @ stacked)


def _doubted(circuit: Circuit, sample: Sample) -> tuple[Array, Cholesky]:
    """The signatures of a sample's doubted values, and the information on those values."""
    unsure = sample.doubt > 0
    signatures = circuit.screen.constraints[:, unsure]
    return signatures, Cholesky(adjoint(signatures) @ signatures + np.diag(1 / sample.doubt[unsure]))


def _doubt_log_det(circuit: Circuit, sample: Sample) -> float:
    if not sample.doubt.any():
        return 0
    return _doubted(circuit, sample)[1].log_det() + float(np.log(sample.doubt[sample.doubt > 0]).sum())

"""Update a network's parameters with more rows: Gauss-Newton, recursive least squares, and the marginal likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from monitor.core.algebra import Cholesky, adjoint, gram, reals_in
from monitor.core.arrays import Array
from monitor.estimation.imputation import ImputedSample, Sample
from monitor.estimation.moments import imputation_covariance, in_blocks
from monitor.estimation.noise import MAX_PREDICTABLE_FRACTION
from monitor.estimation.parameters.jacobian import FactoredJacobian
from monitor.estimation.parameters.network import NetworkParameters
from monitor.estimation.rls import InformationState


@dataclass(frozen=True, eq=False)
class Posterior:
    """The parameters after some samples, and how well the prior had predicted those."""

    network: NetworkParameters
    imputed: list[ImputedSample]
    chi_square: float
    """Of the residuals, and of the parameters' departure from the prior."""
    dof: float
    neg2_log_likelihood: float
    """Marginal, and so with Occam's factor for whatever was free to adapt."""

    @property
    def rows(self) -> Array:
        return np.array([sample.row for sample in self.imputed])


def gauss_newton(network: NetworkParameters, rows: Array, iterations: int) -> NetworkParameters:
    """The parameters after complete rows with white noise."""
    prior = network.state
    for _ in range(iterations):
        network = replace(network, state=InformationState(network.state.mean, prior.information))  # frees the last
        jacobian, residual = network.jacobian(rows), rows @ network.residual_test.constraints.T
        network = _step(network, prior, jacobian.gram(jacobian), jacobian.gradient(residual))
    return network


def rls_step(
    network: NetworkParameters, prior: InformationState, imputed: Sequence[ImputedSample], block: int
) -> NetworkParameters:
    """One step of recursive least squares, on means of `block` rows. What this network imputed adds no information."""
    rows, constraints = np.array([sample.fitted for sample in imputed]), network.residual_test.constraints
    count, rows = len(rows), in_blocks(rows, block)
    jacobian = informative = network.jacobian(rows)
    if (covariance := imputation_covariance((sample.imputation for sample in imputed), rows)).any():
        removed, modes = np.linalg.eigh(constraints @ (covariance / count) @ adjoint(constraints))
        kept = adjoint(modes * np.sqrt(1 - np.clip(removed, 0, MAX_PREDICTABLE_FRACTION)))
        informative = FactoredJacobian(jacobian.left, kept @ jacobian.right)
    ess, gradient = network.noise.ess_fraction(count), jacobian.gradient(rows @ constraints.T)
    return _step(network, prior, ess * informative.gram(informative), ess * gradient)


def marginal_likelihood(network: NetworkParameters, samples: Sequence[Sample], iterations: int = 3) -> Posterior:
    """By Laplace's approximation. The samples' uncertain values are free in each snapshot, and are integrated out."""
    prior, ess = network.state, network.noise.ess_fraction(len(samples))
    for _ in range(iterations):
        rows = np.array([network.impute(sample).fitted for sample in samples])
        jacobian = network.jacobian(rows)
        normal = jacobian.gram(jacobian) - _missing_information(network, jacobian, samples)
        gradient = jacobian.gradient(rows @ network.residual_test.constraints.T)
        network = _step(network, prior, ess * normal, ess * gradient)
    imputed = [network.impute(sample) for sample in samples]
    departure = network.state.mean - prior.mean
    chi_square = ess * sum(row.chi_square for row in imputed) + np.vdot(departure, prior.information @ departure).real
    log_dets = sum(network.covariance.log_det() + _imputation_log_det(network, sample) for sample in samples)
    occam = network.state.factor.log_det() - prior.factor.log_det() + ess * log_dets
    dof = ess * sum(row.dof for row in imputed)
    return Posterior(network, imputed, chi_square, dof, chi_square + reals_in(prior.mean) * occam)


def _step(network: NetworkParameters, prior: InformationState, normal: Array, gradient: Array) -> NetworkParameters:
    here = network.state.mean
    descent = -gradient - prior.information @ (here - prior.mean)
    return network.stepped_to(InformationState(here, prior.information).updated(normal, descent))


def _missing_information(network: NetworkParameters, jacobian: FactoredJacobian, samples: Sequence[Sample]) -> Array:
    """The part of the normal matrix that goes into estimating the uncertain values."""
    lost = [np.zeros((0, len(network.prior_std)))]
    for k, sample in enumerate(samples):
        if sample.variance.any():
            signatures, information = _uncertain_values(network, sample)
            lost.append(information.whiten(jacobian.along(k, signatures)))
    return gram(np.concatenate(lost))


def _uncertain_values(network: NetworkParameters, sample: Sample) -> tuple[Array, Cholesky]:
    """The signatures of a sample's uncertain values, and the information on those values."""
    unsure = sample.variance > 0
    signatures = network.residual_test.constraints[:, unsure]
    return signatures, Cholesky(adjoint(signatures) @ signatures + np.diag(1 / sample.variance[unsure]))


def _imputation_log_det(network: NetworkParameters, sample: Sample) -> float:
    if not sample.variance.any():
        return 0
    return _uncertain_values(network, sample)[1].log_det() + float(np.log(sample.variance[sample.variance > 0]).sum())

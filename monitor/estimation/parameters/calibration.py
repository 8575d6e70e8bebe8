"""From a fitted topology to all parameters: the instruments' gains and the cables' charging, fitted with the lines."""

from dataclasses import replace

import numpy as np

from monitor.core.algebra import adjoint, reals_in, sum_squares
from monitor.core.arrays import Array, Real
from monitor.core.thresholds import OVERWHELMING_CHI2, SUGGESTIVE_CHI2
from monitor.estimation.noise import Noise
from monitor.estimation.parameters.network import EXACT_FRACTION, NetworkParameters, prior_information
from monitor.estimation.parameters.update import gauss_newton
from monitor.estimation.parameters.wls import LineFit
from monitor.estimation.rls import InformationState
from monitor.measurement.model import VOLTAGE_BAND_PU, MeasurementModel

CURRENT_GAIN_STDS = (EXACT_FRACTION, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
"""Relative errors of current transformers, from perfect ones to accuracy class 3; the data choose among them."""
MAX_GAIN_ERROR = 0.25
"""A gain that is off by more than this fraction is no instrument's error, but a wrong sign, ratio or phase."""
RECORD_ERROR_FRACTION = 0.1
"""How far a recorded impedance may be off where it is not exact, as from a wrong length or conductor."""


def calibrate(
    metering: MeasurementModel, fit: LineFit, rows: Array, noise: Noise, unmetered: bool, recorded: Array | None
) -> NetworkParameters:
    """Fit everything to `rows`, with the current gains and the `recorded` ohms as free as the data show them to be."""
    start, currents = _uninformed(metering, fit, noise, unmetered), slice(metering.meters, metering.width)
    mean, prior_std = start.state.mean.copy(), start.prior_std.copy()
    gains, covariance = _current_gains(start, rows)
    gains = (by_part := gains.reshape(metering.current_parts, -1)) / np.median(by_part.real, axis=1, keepdims=True)
    miswired = abs(gains.ravel() - 1) > MAX_GAIN_ERROR
    miswired &= miswired.mean() < 0.25  # when many seem so, it is the topology that is wrong
    if miswired.any():  # they must not move the mean gain, which sets the scale of every impedance
        mean[currents][miswired], prior_std[currents][miswired] = gains.ravel()[miswired], 1
        by_part, covariance = _current_gains(_with_prior(start, mean, prior_std), rows)
    sound = ~miswired
    covariance = covariance[np.ix_(sound, sound)]
    prior_std[currents][sound] = _current_gain_std(by_part.ravel()[sound], covariance, metering.current_parts)
    start = _with_prior(start, mean, prior_std)
    network = gauss_newton(start, rows, iterations=2 + bool(miswired.any() or len(fit.graph.loops)))
    if recorded is not None and np.isfinite(recorded).any():
        network = _held_to_records(network, start, rows, recorded.T.ravel())
    return replace(network, noise=replace(noise, imputation_cov=None))


def scale_std(network: NetworkParameters) -> float:
    """The relative error that all impedances share, since the mean gain is only assumed to be 1."""
    meters, width = network.metering.meters, network.metering.width
    voltages = sum_squares(network.gains[:meters] - 1) / meters / reals_in(network.gains)
    return float(np.sqrt((voltages + network.prior_std[meters:width].min() ** 2) / meters))


def _uninformed(metering: MeasurementModel, fit: LineFit, noise: Noise, unmetered: bool) -> NetworkParameters:
    """Parameters that start from the fit's ohms, with wide priors."""
    currents, graph, line_std = metering.width - metering.meters, fit.graph, fit.problem.largest_ohm
    if metering.three_phase:  # where phases part the data give only sums of lines, which a tighter prior shares out
        line_std = min(2 * abs(fit.ohms[0, fit.wald >= np.median(fit.wald)]).max() or line_std, line_std)
    charging_shows = metering.head_metered and not unmetered  # in the balance of the currents, and hardly elsewhere
    prior_std = np.r_[
        np.full(metering.meters, VOLTAGE_BAND_PU),
        np.full(currents, CURRENT_GAIN_STDS[-1]),
        (1 if charging_shows else 1e-9) / fit.problem.largest_ohm,
        np.ones(currents * unmetered),
        np.full(fit.ohms.size, line_std),
    ]
    mean = np.r_[np.ones(metering.width), 0, np.zeros(currents * unmetered), fit.ohms.T.ravel()]
    state, closed = InformationState(mean, prior_information(metering, prior_std)), np.ones(len(graph.ends), bool)
    # A meter's share of the charging is that of the cable at its bus, whose length goes with its impedance.
    lengths = np.repeat(abs(fit.ohms[0]) * (fit.wald > 1), 2)
    cable = np.bincount(graph.ends.ravel(), lengths, graph.size)[metering.meter_bus] + 1e-12
    max_std_ohm = min(0.1 * fit.problem.largest_ohm, 0.9 * line_std)
    return NetworkParameters(
        metering, graph.root, graph.ends, closed, state, prior_std, noise, unmetered, cable / cable.sum(), max_std_ohm
    )


def _with_prior(network: NetworkParameters, mean: Array, std: Real) -> NetworkParameters:
    return replace(network, state=InformationState(mean, prior_information(network.metering, std)), prior_std=std)


def _held_to_records(free: NetworkParameters, start: NetworkParameters, rows: Array, ohms: Array) -> NetworkParameters:
    """With the recorded `ohms` taken as exact if the data allow that, and else as a rough guide."""
    known = np.isfinite(ohms)
    places, values = start.first_line + np.flatnonzero(known), reals_in(ohms) * known.sum()
    mean, prior_std = start.state.mean.copy(), start.prior_std.copy()
    mean[places] = ohms[known]
    for error in (EXACT_FRACTION, RECORD_ERROR_FRACTION):
        prior_std[places] = error * abs(ohms[known]) + 1e-9 * start.prior_std[places]
        held = gauss_newton(_with_prior(start, mean, prior_std), rows, iterations=3)
        with_records, without = (sum_squares(rows @ one.residual_test.constraints.T) for one in (held, free))
        if with_records - without < 2 * values + OVERWHELMING_CHI2:
            return held
    return free


def _current_gains(start: NetworkParameters, rows: Array) -> tuple[Array, Array]:
    """The current gains under the loosest prior, and their covariance."""
    loose, meters = gauss_newton(start, rows, iterations=2), start.metering.meters
    root = loose.state.factor.whiten(np.eye(len(loose.prior_std), start.metering.width - meters, -meters))
    return loose.gains[meters:], adjoint(root) @ root


def _current_gain_std(gains: Array, covariance: Array, parts: int) -> float:
    """The spread of the gains under which the data are likeliest (empirical Bayes). Perfect ones are preferred."""
    variance, directions = np.linalg.eigh(covariance)
    errors = adjoint(directions) @ (gains - 1)
    free = slice(parts, None)  # the best known directions are the means, which are held
    information = np.maximum(1 / variance[free] - CURRENT_GAIN_STDS[-1] ** -2, 0)
    gradient = abs(errors[free] / variance[free]) ** 2
    squared = np.square(CURRENT_GAIN_STDS)[:, None]
    cost = reals_in(errors) * np.log1p(information * squared) - gradient * squared / (1 + information * squared)
    total = cost.sum(axis=1) + SUGGESTIVE_CHI2 * (np.arange(len(squared)) > 0)
    return CURRENT_GAIN_STDS[int(total.argmin())]

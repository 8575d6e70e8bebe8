"""Load that no meter reports: how much there is, and where."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.core.algebra import Cholesky, sum_squares
from monitor.core.arrays import Array, Real
from monitor.core.thresholds import NOISE_TOLERANCE_FRACTION
from monitor.estimation.parameters.network import NetworkParameters
from monitor.topology.advice import whereabouts
from monitor.topology.weighted_data import WeightedData

PATTERN_EXCESS_RATIO = 2.5
"""A pattern of residuals counts at this many times the excess variance that the largest of pure noise has."""
ONE_LOAD_RESIDUAL_FRACTION = 0.05
"""Unmetered load is one load, at one place, if that leaves no more than this fraction of its drops' variance."""
COARSE_STEP_PU = 0.002
"""A rounding step of the voltage that is as large as the drops between neighbours."""
REACTIVE_BIAS_FRACTION = 0.05
"""The fraction of a resistance that is really x·Q, where Q is not measured: x/r and Q/P are both about a quarter."""
MAX_ATTENUATION_FRACTION = 0.1
"""How far power that is not of the voltage's instant may shrink an impedance."""


def unmetered_load(data: WeightedData, network: NetworkParameters, names: Sequence[str]) -> list[str]:
    """A warning, if there is enough of it to notice."""
    if network.has_unmetered_load:
        return [_from_the_balance(data, network, names)]
    excess, patterns = _shared_noise(data)
    if data.metering.head_metered or data.metering.lacks_reactive or not _is_one_load(excess):
        return []
    drops = data.metering.contrasts @ network.impedance[0][data.metering.meter_bus]
    likeness = abs(patterns[:, 0].conj() @ drops) ** 2 / (sum_squares(drops, axis=0) + 1e-300)
    place = whereabouts(network.graph, int(likeness.argmax()), names)
    return [f"The voltages move with a load that no meter reports, at or near {place}. A meter there would help."]


def discounting_unmetered_load(data: WeightedData) -> WeightedData:
    """With no weight on the pattern of one unmetered load that no head meter measures.

    It follows the daily rhythm of the others, so taking it for noise would leave a bias that bends the tree.
    """
    metering, (excess, patterns) = data.metering, _shared_noise(data)
    if not data.regression or metering.head_metered or data.metering.lacks_reactive or not _is_one_load(excess):
        return data
    pattern = np.pad(metering.contrasts.T @ patterns[:, 0], (0, metering.width - metering.meters))
    added, imputed = data.count * excess[0] * np.outer(pattern, pattern.conj()), data.noise.imputation_cov
    noise = replace(data.noise, imputation_cov=added if imputed is None else added + imputed)
    return WeightedData.of(replace(data.regression, noise=noise), data.rows, data.count)


def shared_noise_notes(data: WeightedData) -> list[str]:
    """A note, if the voltages move with currents all over the grid that differ from those reported."""
    excess = _shared_noise(data)[0]
    metering = data.metering
    if data.has_unmetered_load or not metering.interval_power or not excess.any():
        return []
    if not metering.head_metered and not data.metering.lacks_reactive and _is_one_load(excess):
        return []
    causes = ["power is an average beside a spot voltage"]
    causes += ["reactive power is not measured"] * data.metering.lacks_reactive
    causes += ["several loads have no meter"] * (not metering.head_metered)
    causes += ["the meters are on three phases, which the option phases = 3 would allow for"] * (
        not metering.three_phase
    )
    cost = np.exp(np.log1p(excess).mean() / 2)
    return [
        f"The voltages move with more than the reported power. That raises the noise by {cost - 1:.0%} on the whole, "
        f"and {np.sqrt(1 + excess[0]):.1f}-fold at worst. Perhaps {'; or '.join(causes)}."
    ]


def bias(data: WeightedData) -> float:
    """The relative error of impedances that comes of currents which are not quite the ones that flowed.

    Noise on a regressor shrinks its slope by the noise's fraction of its variance.
    """
    metering, regression = data.metering, data.regression
    if not metering.interval_power or not regression:
        return 0
    active = np.flatnonzero(metering.load_columns[: 2 * metering.meters])
    variation = 1 / regression.leverage(np.eye(metering.width)[active])
    share = data.noise.variance[active].sum() * data.count / variation.sum()
    mismatch = min(share, MAX_ATTENUATION_FRACTION) * bool(shared_noise_notes(data))
    return float(np.hypot(mismatch, REACTIVE_BIAS_FRACTION * data.metering.lacks_reactive))


def _shared_noise(data: WeightedData) -> tuple[Real, Array]:
    """The patterns of the residuals that stand out of the meters' own noise, and their excess variance over it."""
    metering, regression = data.metering, data.regression
    if not regression:
        return np.zeros(1), np.zeros((0, 1))
    own = Cholesky(metering.contrasts * data.noise.variance[: metering.meters] @ metering.contrasts.T)
    residual = own.whiten(regression.constraints[: len(metering.contrasts)] @ data.rows.T)
    patterns, sizes, _ = np.linalg.svd(residual, full_matrices=False)
    excess = sizes**2 / (np.median(sizes**2) or np.inf) - 1  # with no noise to go by, nothing stands out
    if metering.step_v > COARSE_STEP_PU * metering.volts:  # neighbours' voltages then cross a step together
        excess = excess - len(sizes) ** 0.5
    by_chance = (1 + np.sqrt(len(sizes) / (data.count - len(regression.prior)))) ** 2
    return np.where(
        excess > PATTERN_EXCESS_RATIO * (by_chance - 1) + NOISE_TOLERANCE_FRACTION, excess, 0
    ), own.lower @ patterns


def _is_one_load(excess: Real) -> bool:
    return bool(excess[0] and excess[1:].sum() < ONE_LOAD_RESIDUAL_FRACTION * excess[0])


def _from_the_balance(data: WeightedData, network: NetworkParameters, names: Sequence[str]) -> str:
    metering, meters = data.metering, data.metering.meters
    rows = network.calibrated(data.rows)
    unmetered = sum_squares(metering.unmetered(rows)[:, :meters], axis=0)
    on_phase = metering.phase == metering.phase[unmetered.argmax()]
    share = np.sqrt(
        unmetered.max() / sum_squares(rows[:, meters : 2 * meters][:, on_phase & (metering.meter_bus == metering.root)])
    )
    drops = network.impedance[0][metering.meter_bus[on_phase]]
    drops = drops - drops.mean(axis=0)
    seen = drops[:, metering.meter_bus[on_phase]] @ network.unmetered_shares[:meters][on_phase]
    misses = sum_squares(drops - seen[:, None], axis=0)
    place = whereabouts(network.graph, int(misses.argmin()), names)
    amount = f"{share:.1%} of the current that the root supplies goes to load that no meter reports"
    if misses.min() < ONE_LOAD_RESIDUAL_FRACTION * np.median(sum_squares(drops, axis=0)):
        return f"{amount}, at or near {place}. A meter there would help."
    return f"{amount}, in several places around {place}."

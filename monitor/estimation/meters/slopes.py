"""All that the readings say of a network, whatever its tree: the regression's slopes, and how well each is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from monitor.core.algebra import Cholesky
from monitor.core.arrays import Real
from monitor.core.thresholds import (
    MAX_ALTERNATIONS,
    MIN_DOF,
    NOISE_TOLERANCE_FRACTION,
    OVERWHELMING_SIGMA,
    POOR_FIT_RATIO,
)
from monitor.estimation.meters.regression import regularised_inverse
from monitor.estimation.noise import RESOLUTION
from monitor.measurement.model import MeasurementModel

UNIT_RATIO = 1000
"""Between two units that may be taken for each other, as kilowatts for watts."""
VOLTAGE_DRIVEN_FRACTION = 0.1
"""Of a current's variance. If its own voltage gives more, then it is no cause of that voltage but an effect."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """The errors of `values` have the covariance `covariance ⊗ gram⁻¹`."""

    metering: MeasurementModel
    values: Real
    """Shape (meters, currents): the fall of each voltage for an ampere in each current column."""
    gram: Real
    covariance: Real
    dof: int
    """Of the covariance."""
    gaps: Real
    """For each voltage, the fraction that was imputed and so tells nothing."""

    @classmethod
    def of(
        cls, metering: MeasurementModel, moments: Real, count: int, nuisance: Real, gaps: Real, absent: Real
    ) -> "Slopes":
        """From the moments of `count` rows about their means.

        Each column of `nuisance` makes a regressor of a row, which may act on the voltages in any way. `absent` is the
        fraction of each current that was imputed from the voltages.
        """
        meters, loads = metering.meters, metering.load_columns[metering.meters :]
        if nuisance.size and (shared := moments @ nuisance).any():
            sizes = np.sqrt(np.maximum((nuisance * shared).sum(axis=0), RESOLUTION**2 * moments.trace()))
            shared, nuisance = shared / sizes, nuisance / sizes
            moments = moments - shared @ np.linalg.pinv(nuisance.T @ shared, RESOLUTION, hermitian=True) @ shared.T
        gram, cross = moments[meters:, meters:] * np.outer(loads, loads), moments[meters:, :meters] * loads[:, None]
        sizes, directions = np.linalg.eigh(gram)
        varying = sizes > RESOLUTION**1.5 * max(sizes[-1], 1e-100)
        values = -(cross.T @ directions[:, varying] / sizes[varying]) @ directions[:, varying].T
        dof = max(count - int(varying.sum()) - nuisance.shape[1], 1)
        left = (moments[:meters, :meters] + values @ cross) / dof
        if absent.any():
            lost = np.sqrt(regularised_inverse(gram).diagonal() * absent / np.maximum(1 - absent, 1e-6))
            gram = gram - gram * lost @ np.linalg.solve(
                np.eye(len(gram)) + gram * np.outer(lost, lost), (gram * lost).T
            )
        # Two meters at one place may round alike, and yet be no more precise than they are.
        floor = ((RESOLUTION * metering.volts) ** 2 + (metering.step_v / 20) ** 2) * np.eye(meters)
        return cls(metering, values, gram, (left + left.T) / 2 + floor, dof, gaps)

    @cached_property
    def currents(self) -> Real:
        """As few rows as have the moments `gram`."""
        sizes, directions = np.linalg.eigh(self.gram)
        varying = sizes > RESOLUTION**1.5 * max(sizes[-1], 1e-100)
        return np.asarray(np.sqrt(sizes[varying])[:, None] * directions[:, varying].T)

    @cached_property
    def own_variance(self) -> Real:
        """Each voltage's noise variance, were the meters' noises independent."""
        variance = np.ones(self.metering.meters)
        for _ in range(2 * MAX_ALTERNATIONS):
            weights = _weights(self.metering.contrasts, np.diag(variance))
            variance = variance * _ratios((weights @ self.covariance * weights).sum(axis=1), weights.diagonal())
            variance = (self.dof * variance + MIN_DOF * np.median(variance)) / (self.dof + MIN_DOF)
        return variance

    @cached_property
    def shared_noise(self) -> tuple[Real, Real]:
        """The variances of the residuals' patterns over the meters' own noise, largest first, and those patterns."""
        contrasts, variance = self.metering.contrasts, self.own_variance
        if self.has_full_covariance:  # A meter's own noise is what the others' residuals leave of it.
            alone, together = (_weights(contrasts, one).diagonal() for one in (np.diag(variance), self.covariance))
            variance = variance * _ratios(alone, together)
        own = contrasts * variance @ contrasts.T
        sizes, patterns = linalg.eigh(contrasts @ self.covariance @ contrasts.T, own)
        return np.maximum(sizes[::-1], 1e-12), contrasts.T @ own @ patterns[:, ::-1]

    @cached_property
    def shared_excess(self) -> Real:
        """For each of those patterns, its variance beyond what chance gives independent noise, over that noise's."""
        sizes = self.shared_noise[0]
        shape = min(len(sizes) / self.dof, 1)  # Of the Marchenko-Pastur law, whose median is about 1 − shape / 3.
        by_chance = (1 + shape**0.5 + (2 / self.dof) ** 0.5) ** 2 + NOISE_TOLERANCE_FRACTION
        relative = sizes / np.median(sizes) * (1 - shape / 3)
        return np.asarray((relative - 1) * (relative > by_chance) * self.has_full_covariance)

    @property
    def has_full_covariance(self) -> bool:
        return self.dof > POOR_FIT_RATIO * len(self.metering.contrasts) + MIN_DOF

    def whitening(self, contrasts: Real) -> Real:
        """Shape (residuals, meters): weights on the voltages that give these contrasts of them unit noise."""
        size, covariance = len(contrasts), self.covariance
        if not self.has_full_covariance or (size == len(self.shared_excess) and not self.shared_excess.any()):
            covariance = np.diag(self.own_variance)
        else:  # The inverse of an estimated covariance is too large by this factor.
            covariance = covariance * self.dof / max(self.dof - size - 1, 1)
        repeated = _ratios(self.gaps / np.maximum(1 - self.gaps, 1e-6), _weights(contrasts, covariance).diagonal(), 0)
        return Cholesky(contrasts @ (covariance + np.diag(repeated)) @ contrasts.T).whiten(contrasts)

    def explained(self) -> float:
        """The variance of the voltage differences that the currents explain, beyond chance, over their noise's."""
        whitened = self.metering.contrasts @ self.values @ self.currents.T
        noise = np.trace(self.metering.contrasts @ self.covariance @ self.metering.contrasts.T)
        return float(((whitened**2).sum() / noise - len(self.currents)) / (self.dof + len(self.currents)))

    def corrections(self) -> Real:
        """What each meter's current must be multiplied by to mend its sign and its unit, which is 1 for most.

        A reversed meter's voltage clearly rises, against the others', with the power that it draws. One with the wrong
        unit reads a thousand times the usual current, and its voltage falls by a thousandth as much for an ampere.
        """
        meters, loads = self.metering.meters, self.metering.meter_bus != self.metering.root
        whitening = self.whitening(linalg.null_space(np.ones((1, meters))).T)
        weights, sizes = whitening.T @ whitening, np.sqrt(np.maximum(self.gram.diagonal(), 0))
        units = np.where(sizes > 0, sizes, 1)
        unique = regularised_inverse(self.gram / np.outer(units, units)).diagonal() / units**2
        ohms = (weights * self.values[:, :meters]).sum(axis=0) / weights.diagonal()
        clear = loads & (abs(ohms) > OVERWHELMING_SIGMA * np.sqrt(unique[:meters] / weights.diagonal()))
        factors = np.where(clear & (ohms < 0), -1.0, 1)
        if np.count_nonzero(clear) > 2:
            apart = np.log([abs(ohms[clear]), 1 / sizes[:meters][clear]]) / np.log(UNIT_RATIO)
            by_ohms, by_size = np.round(apart - np.median(apart, axis=1, keepdims=True))
            factors[clear] *= UNIT_RATIO ** (by_ohms * (by_ohms == by_size))
        return factors


def _weights(contrasts: Real, covariance: Real) -> Real:
    """The inverse of a covariance on the voltages, where only these contrasts of them count."""
    return np.asarray(contrasts.T @ Cholesky(contrasts @ covariance @ contrasts.T).solve(contrasts))


def _ratios(values: Real, weights: Real, otherwise: float = 1) -> Real:
    """A meter that is alone on its phase has no weight."""
    counts = weights > 1e-9 * weights.max()
    return np.where(counts, values / np.where(counts, weights, 1), otherwise)


def imbalances(metering: MeasurementModel) -> Real:
    """Shape (columns, head meters' currents): what makes of a row the current that no meter draws."""
    return np.asarray(metering.unmetered(np.eye(metering.width))[:, metering.head_columns - metering.meters])


def voltage_driven(metering: MeasurementModel, moments: Real, means: Real) -> Real:
    """Shape (columns, patterns): the mixtures of a load's active and reactive current that vary with its voltage alone.

    A constant power, such as the standby load of an empty home, draws less as its voltage rises. As a regressor that
    current would explain the noise of the voltages by lines that do not exist.
    """
    meters, loads = metering.meters, np.flatnonzero(metering.load_columns[metering.meters : 2 * metering.meters])
    columns = loads[:, None] + meters * np.arange(1, 1 + metering.current_parts)
    sizes, mixtures = np.linalg.eigh(moments[columns[:, :, None], columns[:, None]])
    by_voltage = np.einsum("lp,lpm->lm", means[columns], mixtures) ** 2 / metering.volts**2
    load, mixture = np.nonzero(by_voltage * moments.diagonal()[loads, None] > VOLTAGE_DRIVEN_FRACTION * abs(sizes))
    patterns = np.zeros((metering.width, len(load)))
    patterns[columns[load], np.arange(len(load))[:, None]] = mixtures[load, :, mixture]
    return patterns


def load_factors(metering: MeasurementModel, moments: Real, count: int) -> Real:
    """Shape (columns, factors): the scores of what the loads share most, such as the time of day and the sun.

    Unmetered homes share it too. That part of their load would pass for an impedance, and not for noise.
    """
    active = np.flatnonzero(metering.load_columns[: 2 * metering.meters])
    gram = moments[np.ix_(active, active)]
    unique = np.sqrt(regularised_inverse(gram).diagonal())
    factors = np.zeros((metering.width, count))
    factors[active] = unique[:, None] * np.linalg.eigh(gram * np.outer(unique, unique))[1][:, ::-1][:, :count]
    return np.asarray(factors / (np.linalg.norm(factors, axis=0) + 1e-300))

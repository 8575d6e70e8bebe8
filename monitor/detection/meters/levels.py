"""Lasting shifts of the residuals, which their steps do not show: load ahead of a meter, or a voltage read wrongly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Real
from monitor.core.thresholds import DECISIVE_CHI2, STRONG_CHI2
from monitor.detection.meters.residuals import ResidualModel
from monitor.detection.meters.screening import ROW_CHI2

LASTING_S = 8 * 3600
"""Longer than an unmetered neighbour's car is charged, which for some hours looks much like a bypass."""
MODEL_ERROR_FRACTION = 0.03
"""Of the noise's variance, the part that no averaging removes."""
SOUND_GAIN_FRACTION = 0.01
"""Two meters of class 0.5 may differ by this much, so a step up to it is what a replaced meter gives."""


class Shift(NamedTuple):
    cause: Literal["load", "voltage", "replaced"]
    meter: int
    size: float
    """In amperes or in volts."""
    margin: float
    rivals: list[int]
    """The chi-square by which the next place is worse, and the meters that fit about as well."""


@dataclass(frozen=True, eq=False)
class LevelTest:
    model: ResidualModel
    rows: int

    @cached_property
    def whitening(self) -> Real:
        """For the mean of so many rows, with noise that is first-order autoregressive in each of its patterns."""
        model, whitening = self.model, self.model.level_whitening
        steps, patterns = linalg.eigh(whitening @ model.step_covariance @ whitening.T)
        lasting = np.maximum(4 / np.maximum(steps, 1e-9) - 1, 1)
        variance = np.minimum(lasting / self.rows, 1) + np.minimum(lasting / model.count, 1) + MODEL_ERROR_FRACTION
        return np.asarray(patterns.T @ whitening / np.sqrt(variance)[:, None])

    def amperes(self, rows: Real, meter: int) -> Real:
        """For each row, the current that seems to be drawn at a meter and not reported."""
        signature = self.model.level_whitening @ self.model.meter_signatures()[:, meter]
        weights = signature @ self.model.level_whitening @ self.model.mapping / (signature @ signature or 1)
        return np.asarray((rows - self.model.means) @ weights)

    def joint(self, rows: Real, material: Real, least: float) -> bool:
        """Whether in the latest rows one voltage alone falls with its load, by more than its meter's `material` ohms.

        A home whose load hardly steps shows a bad joint sooner by this than by its steps. Under a steady load a
        replaced meter looks the same, so each voltage's offset in as many rows before those is taken out.
        """
        model, meters = self.model, self.model.metering.meters
        signatures = model.level_whitening[:, :meters]
        lengths, lasting = sum_squares(signatures, axis=0) + 1e-300, self._lengths[meters : 2 * meters]
        volts = (rows - model.means) @ (signatures.T @ model.level_whitening @ model.mapping).T / lengths
        before, volts, rows = volts[-2 * self.rows : -self.rows], volts[-self.rows :], rows[-self.rows :]
        volts = volts - (np.quantile(before, 0.75, axis=0).clip(max=0) if len(before) else 0)
        amps = rows[:, meters : 2 * meters] * model.metering.load_columns[meters : 2 * meters]
        ohms = -(volts * amps).sum(axis=0) / (sum_squares(amps, axis=0) + 1e-300)
        before, after = lengths * volts**2, lengths * (volts + ohms * amps) ** 2
        evidence = (
            np.clip((before - after) / np.maximum(after, 1), -ROW_CHI2, ROW_CHI2).mean(axis=0) * lasting / lengths
        )
        gains = (self._constraints @ (rows.mean(axis=0) - model.means) @ self._signatures) ** 2 / self._lengths
        by_load, by_voltage = gains[:meters], gains[meters : 2 * meters]
        alone = (by_voltage > by_load) & (by_voltage > by_voltage.max() - STRONG_CHI2)
        alone &= after.sum(axis=0) < before.sum(axis=0) / STRONG_CHI2
        alone &= after.sum(axis=0) < lengths * len(rows) * volts.var(axis=0) + STRONG_CHI2  # Else it is an offset.
        return bool(((evidence > least) & (ohms > 2 * material) & alone).any())

    def shift(self, rows: Real, least: float) -> Shift | None:
        """What these latest rows show throughout at one meter, better than an unmetered load anywhere else would."""
        model, meters = self.model, self.model.metering.meters
        residuals = (rows - model.means) @ self._constraints.T
        mean = residuals.mean(axis=0)
        if mean @ mean < least:
            return None
        lengths = self._lengths
        sizes = mean @ self._signatures / lengths
        gains = sizes**2 * lengths
        best, elsewhere = int(gains[: 2 * meters].argmax()), gains[2 * meters :].max()
        meter, each = best % meters, residuals @ self._signatures[:, best] / lengths[best]
        steady = np.quantile(each / sizes[best], 0.1) > 0.5
        if not steady or gains[best] < max(least, mean @ mean / 2, elsewhere + STRONG_CHI2):
            return None
        others = np.delete(gains, best)
        rivals = [k for k in np.flatnonzero(gains[:meters] > gains[best] - DECISIVE_CHI2).tolist() if k != best]
        if best < meters:
            usual_a = np.sqrt(np.median(model.mean_squares[:meters]))
            return (
                Shift("load", meter, sizes[best], gains[best] - others.max(), rivals) if sizes[best] > usual_a else None
            )
        # A bad joint lowers the voltage too, but with the load.
        amps = rows[:, meters + meter]
        with_load = np.polyfit(amps, each, 1)[0] * amps.mean() if amps.std() else 0
        sound = abs(sizes[best]) < SOUND_GAIN_FRACTION * model.metering.volts
        found = Shift("replaced" if sound else "voltage", meter, sizes[best], gains[best] - others.max(), [])
        return found if abs(sizes[best]) > 2 * abs(with_load) else None

    @cached_property
    def _constraints(self) -> Real:
        return np.asarray(self.whitening @ self.model.mapping)

    @cached_property
    def _lengths(self) -> Real:
        return sum_squares(self._signatures, axis=0) + 1e-300

    @cached_property
    def _signatures(self) -> Real:
        """Of load at each meter, of each voltage, and of load at each junction and on each phase."""
        model, tree = self.model, self.model.estimate.tree
        junctions = model.load_signatures[..., tree.leaves :].reshape(len(model.mapping), -1)
        voltages = np.eye(len(model.mapping), model.metering.meters)
        return np.asarray(self.whitening @ np.c_[model.meter_signatures(), voltages, junctions])

"""The regression of voltages on currents that assumes no topology at all."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.estimate.covariance import Moments
from monitor.estimate.layout import Layout
from monitor.estimate.noise import RESOLUTION, Noise, likeliest_noise, noise_memory
from monitor.estimate.rls import Belief
from monitor.estimate.screen import Mended, Sample, Screen
from monitor.grid.algebra import adjoint, energy, reals_in
from monitor.grid.arrays import Array, Real

LEAST_SPARE = 10
"""Snapshots beyond the number of regressors without which the noise level cannot be told."""
BLOCK_LOSS = 0.02
"""The share of the information that averaging rows may cost."""
STRAY_PLAIN = 0.02
"""An imbalance above this share of the root's current is unmetered load, whatever the voltages say."""
STRAY_LEAST = 0.001
STRAY_LINEARISED = 0.01
"""Below these shares it is rounding or, without phasors, the neglected angles and the error in P/V."""
STRAY_DROP = 0.3
"""A smaller imbalance is load, and not the root meter's noise, if it drops this share of the volts that a load does."""


@dataclass(frozen=True, eq=False)
class Regression:
    """`outputs = inputs · coefficients`.

    The inputs are the load currents and the mean voltage, whose coefficients take up each meter's gain. The outputs
    are the voltage differences and the root's current. With `stray` (unmetered load) the root's current is an input.
    """

    layout: Layout
    stray: bool
    belief: Belief
    prior: Array
    noise: Noise

    @cached_property
    def inputs(self) -> Real:
        return _inputs(self.layout, self.stray)

    @cached_property
    def outputs(self) -> Real:
        return _outputs(self.layout, self.stray)

    @cached_property
    def constraints(self) -> Array:
        """Shape (outputs, columns): zero on a row that fits."""
        return np.asarray(self.outputs - self.inputs @ self.belief.mean).T

    @property
    def slopes(self) -> Array:
        """Shape (meters, columns): the fall of each voltage, less its phase's mean, for an ampere in each column."""
        layout = self.layout
        return np.asarray(layout.contrasts.T @ self.constraints[: len(layout.contrasts)])

    @property
    def gains(self) -> Array:
        """Each voltage's gain, with a mean of 1."""
        layout = self.layout
        return np.asarray(1 + layout.contrasts.T @ self.belief.mean[-1, : len(layout.contrasts)])

    @cached_property
    def _spread(self) -> Array:
        return self.belief.factor.whiten(self.inputs.T)

    def leverage(self, rows: Array) -> Real:
        """The variance that the coefficients' own errors add to each row's prediction, over the noise's."""
        return energy(rows.conj() @ self._spread.T, axis=-1)

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.noise.whiten(self.constraints))

    def mend(self, sample: Sample) -> Mended:
        """With the coefficients' own errors allowed for in the chi-square."""
        mended = self.screen.mend(sample)
        return replace(mended, chi_square=mended.chi_square / (1 + float(self.leverage(mended.fitted))))

    def block(self, moments: Moments) -> int:
        """How many rows can be averaged into one, given that only the loads' variation teaches anything.

        A load that wanders has about a sixth of a block's length in squared steps as its variance within the block.
        """
        loads = self.layout.loads
        steps = moments.steps.diagonal()[:-1][loads].real * self.leverage(np.eye(len(loads))[loads])
        return int(np.clip(6 * BLOCK_LOSS / (np.median(steps) + 1e-300), 1, max(1 / self.layout.period_s, 1)))

    def for_single_rows(self) -> "Regression":
        return replace(self, noise=replace(self.noise, echo=None))

    def tracked(self, rows: Array, keep: float) -> "Regression":
        """One step of recursive least squares, after which the share `keep` of the past still counts."""
        design, errors, worth = rows @ self.inputs, rows @ self.constraints.T, self.noise.worth(len(rows))
        belief = self.belief.faded(keep, self.prior)
        return replace(self, belief=belief.updated(worth * adjoint(design) @ design, worth * adjoint(design) @ errors))


def regressors(layout: Layout) -> int:
    """The most inputs that a regression on this layout has."""
    return layout.width - layout.meters + 1


def regress(layout: Layout, moments: Moments, *, capacitors: bool = False) -> Regression:
    """Fit levelled moments, with the noise's size and memory and any unmetered load found from the data.

    What is left of the correction for `capacitors` is not to pass for unmetered load.
    """
    plain = layout.unlevelled(moments.rows())
    found = solve(layout, plain, moments.count, stray=False)
    least = STRAY_PLAIN if capacitors else STRAY_LEAST if layout.physics == "phasor" else STRAY_LINEARISED
    if layout.head_metered and _has_stray_load(found, plain, moments, least):
        found = solve(layout, plain, moments.count, stray=True)
    lifting = layout.unlevelled(np.eye(layout.width + 1))
    for _ in range(2):  # a fit to correlated noise soaks up its slowest part, so the first estimate is too low
        whitened = found.noise.whiten(found.constraints) @ lifting.T
        memory = noise_memory(whitened, layout.levelled(plain), moments.steps)
        if memory - found.noise.memory < 0.05:
            break
        found = solve(layout, layout.unlevelled(moments.rows(memory)), moments.count, found.stray, memory)
    if not moments.fills.any():
        return found
    fills, voltages = moments.fills[:-1, :-1] / moments.count, found.constraints[: len(layout.contrasts)]
    return replace(found, noise=found.noise.allowing_for(fills, voltages))


def solve(layout: Layout, rows: Array, count: int, stray: bool, memory: float = 0) -> Regression:
    """Least squares on rows that stand for `count` snapshots."""
    inputs = _inputs(layout, stray)
    design, targets = rows @ inputs, rows @ _outputs(layout, stray)
    # So weak that it only settles the coefficients of a current that never flows.
    amps = np.sqrt(energy(design[:, :-1]) / count) or 1
    prior = RESOLUTION**2 * np.diag(np.r_[np.full(inputs.shape[1] - 1, amps), layout.volts] ** 2)
    belief = Belief(np.zeros((inputs.shape[1], targets.shape[1])), prior)
    belief = belief.updated(adjoint(design) @ design, adjoint(design) @ targets)
    found = Regression(layout, stray, belief, prior, Noise(np.zeros(layout.width)))
    noise = likeliest_noise(layout, found.constraints, rows, count, max(count - inputs.shape[1], 1))
    return replace(found, noise=replace(noise, memory=memory))


def _inputs(layout: Layout, stray: bool) -> Real:
    level = (np.arange(layout.width) < layout.meters) / layout.meters
    columns = np.eye(layout.width)
    return np.column_stack([columns[:, layout.loads], columns[:, layout.heads if stray else []], level])


def _outputs(layout: Layout, stray: bool) -> Real:
    active = layout.heads[: 0 if stray else len(layout.heads) // layout.parts]
    voltages = np.pad(layout.contrasts.T, ((0, layout.width - layout.meters), (0, 0)))
    return np.column_stack([voltages, np.eye(layout.width)[:, active]])


def _has_stray_load(found: Regression, rows: Array, moments: Moments, least: float) -> bool:
    """Whether the root supplies a varying current that no meter draws."""
    residual, differences = rows @ found.constraints.T, len(found.layout.contrasts)
    imbalance, supplied = energy(residual[:, differences:]), energy(rows @ found.outputs[:, differences:])
    if moments.fills.any():  # a filled current leaves its error in the balance, and perhaps twice what it claims
        balance = found.constraints[differences:]
        imbalance = imbalance - 2 * reals_in(rows) * np.trace(balance @ moments.fills[:-1, :-1] @ adjoint(balance)).real
    if imbalance <= least**2 * supplied:
        return False
    slope = np.linalg.lstsq(residual[:, differences:], residual[:, :differences])[0]
    chance = (
        energy(residual[:, :differences])
        / (moments.count - len(found.prior))
        / energy(residual[:, differences:], axis=0)
    )
    usual = np.median(energy(found.slopes[:, found.layout.loads], axis=0)[: found.layout.meters - len(slope)])
    drops = energy(slope, axis=1) > STRAY_DROP**2 * usual + (1 + 5 * np.sqrt(2 / max(differences, 1))) * chance
    return bool(imbalance > STRAY_PLAIN**2 * supplied or drops.any())

"""From a fitted topology to a circuit: the instruments' gains and the cables' charging, fitted with the lines."""

from dataclasses import replace

import numpy as np

from monitor.estimate.layout import Layout
from monitor.estimate.noise import Noise
from monitor.estimate.rls import Belief
from monitor.grid.algebra import adjoint, energy, reals_in
from monitor.grid.arrays import Array, Real
from monitor.reconstruct.circuit import Circuit, prior_information
from monitor.reconstruct.fit import Fit
from monitor.reconstruct.learning import absorbed

VOLTAGE_CLASS = 0.05
"""The prior deviation of a voltage's gain: wider than any accuracy class, since the data settle it at once."""
CURRENT_CLASSES = (1e-6, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
"""Deviations of the currents' gains, from perfect transformers to poor ones; the data choose among them."""
MISWIRED = 0.25
"""A gain that is off by more than this is no transformer error, but a wrong sign, ratio or phase."""
RECORD_ERRORS = (1e-5, 0.1)
"""The relative doubt of a recorded impedance: next to none or, where the readings dispute the records, a tenth."""
DISPUTED = 30
"""The chi-square, beyond twice the number of recorded values, at which the readings dispute them."""
IMPERFECT = 6
"""The chi-square by which imperfect current transformers must explain the data better than perfect ones."""


def calibrate(layout: Layout, fit: Fit, rows: Array, noise: Noise, stray: bool, recorded: Array | None) -> Circuit:
    """Fit everything to `rows`, with the current gains and `recorded` ohms as free as the data show them to be."""
    start, currents = _untaught(layout, fit, noise, stray), slice(layout.meters, layout.width)
    mean, slack = start.belief.mean.copy(), start.slack.copy()
    gains, spread = _current_gains(start, rows)
    gains = (by_part := gains.reshape(layout.parts, -1)) / np.median(by_part.real, axis=1, keepdims=True)
    miswired = abs(gains.ravel() - 1) > MISWIRED
    miswired &= miswired.mean() < 0.25  # when many seem so, it is the topology that is wrong
    if miswired.any():  # they must not pull on the mean gain, which sets the scale of every impedance
        mean[currents][miswired], slack[currents][miswired] = gains.ravel()[miswired], 1
        by_part, spread = _current_gains(_assuming(start, mean, slack), rows)
    sound = ~miswired
    slack[currents][sound] = _current_class(by_part.ravel()[sound], spread[np.ix_(sound, sound)], layout.parts)
    start = _assuming(start, mean, slack)
    circuit = absorbed(start, rows, rounds=2 + bool(miswired.any() or len(fit.graph.loops)))
    if recorded is not None and np.isfinite(recorded).any():
        circuit = _held_to_records(circuit, start, rows, recorded.T.ravel())
    return replace(circuit, noise=replace(noise, echo=None))


def scale_doubt(circuit: Circuit) -> float:
    """The relative error that all impedances share, since the mean gain is only assumed to be 1."""
    layout = circuit.layout
    voltages = energy(circuit.gains[: layout.meters] - 1) / layout.meters / reals_in(circuit.gains)
    return float(np.sqrt((voltages + circuit.slack[layout.meters : layout.width].min() ** 2) / layout.meters))


def _untaught(layout: Layout, fit: Fit, noise: Noise, stray: bool) -> Circuit:
    """A circuit that starts from the fit's ohms, but holds nothing for sure."""
    currents, largest = layout.width - layout.meters, fit.evidence.largest_ohm
    charging_shows = layout.head_metered and not stray  # in the balance of the currents, and hardly elsewhere
    # Where phases part, the data give only sums of lines. A prior of a line's usual size shares those out.
    line_slack = (
        min(2 * abs(fit.ohms[0, fit.need >= np.median(fit.need)]).max(), largest) if layout.three_phase else largest
    )
    slack = np.r_[
        np.full(layout.meters, VOLTAGE_CLASS),
        np.full(currents, CURRENT_CLASSES[-1]),
        (1 if charging_shows else 1e-9) / largest,
        np.ones(currents * stray),
        np.full(fit.ohms.size, line_slack),
    ]
    mean = np.r_[np.ones(layout.width), 0, np.zeros(currents * stray), fit.ohms.T.ravel()]
    belief, closed = Belief(mean, prior_information(layout, slack)), np.ones(len(fit.graph.ends), bool)
    graph, untaught = fit.graph, min(0.1 * largest, 0.9 * line_slack)
    return Circuit(layout, graph.root, graph.ends, closed, belief, slack, noise, stray, _cable(layout, fit), untaught)


def _assuming(circuit: Circuit, mean: Array, slack: Real) -> Circuit:
    return replace(circuit, belief=Belief(mean, prior_information(circuit.layout, slack)), slack=slack)


def _held_to_records(free: Circuit, start: Circuit, rows: Array, recorded: Array) -> Circuit:
    """The circuit that takes the records as exact if the data allow that, and else as a rough guide."""
    known = np.isfinite(recorded)
    places, values = start.first_line + np.flatnonzero(known), reals_in(recorded) * known.sum()
    mean, slack = start.belief.mean.copy(), start.slack.copy()
    mean[places] = recorded[known]
    for error in RECORD_ERRORS:
        slack[places] = error * abs(recorded[known]) + 1e-9 * start.slack[places]
        held = absorbed(_assuming(start, mean, slack), rows, rounds=3)
        if _misfit(held, rows) - _misfit(free, rows) < 2 * values + DISPUTED:
            return held
    return free


def _misfit(circuit: Circuit, rows: Array) -> float:
    return float(energy(rows @ circuit.screen.constraints.T))


def _cable(layout: Layout, fit: Fit) -> Real:
    """Each meter's share of the cable, taking a line's length to go with its impedance."""
    lengths = np.repeat(abs(fit.ohms[0]) * (fit.need > 1), 2)
    near = np.bincount(fit.graph.ends.ravel(), lengths, fit.graph.size)[layout.seat] + 1e-12
    return np.asarray(near / near.sum())


def _current_gains(start: Circuit, rows: Array) -> tuple[Array, Array]:
    """The current gains under the loosest prior, and their covariance."""
    loose, layout = absorbed(start, rows, rounds=2), start.layout
    root = loose.belief.factor.whiten(np.eye(len(loose.slack), layout.width - layout.meters, -layout.meters))
    return loose.gains[layout.meters :], adjoint(root) @ root


def _current_class(gains: Array, covariance: Array, parts: int) -> float:
    """The spread of the gains under which the data are likeliest (empirical Bayes)."""
    variance, directions = np.linalg.eigh(covariance)
    errors = adjoint(directions) @ (gains - 1)
    free = slice(parts, None)  # the best known directions are the means, which are held
    information = np.maximum(1 / variance[free] - CURRENT_CLASSES[-1] ** -2, 0)
    pull = abs(errors[free] / variance[free]) ** 2
    squared = np.square(CURRENT_CLASSES)[:, None]
    cost = reals_in(errors) * np.log1p(information * squared) - pull * squared / (1 + information * squared)
    total = cost.sum(axis=1) + IMPERFECT * (np.arange(len(squared)) > 0)
    return CURRENT_CLASSES[int(total.argmin())]

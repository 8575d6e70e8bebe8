"""What the methods that estimate an admittance matrix share: their signals, their errors, and the way to lines."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Mask, Real
from monitor.core.options import KnownLine
from monitor.core.wording import listed
from monitor.estimation.noise import RESOLUTION
from monitor.network.graph import Graph
from monitor.topology.initial import shortest_tree
from monitor.topology.published.interface import MethodInput, MethodResult, NoAnswerError

FALSE_LINE = 0.01
"""The chance that noise alone puts a line anywhere in a matrix."""
MAX_ERROR_FRACTION = 0.1
"""The relative error of an admittance matrix beyond which its weaker lines are lost, and the answer is in doubt."""
CLIQUE_NEIGHBOURS = 3
"""Common neighbours that put two buses in one clique around hidden ones. A tree gives them one, a small loop two."""
EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Signals:
    """Voltages and injected currents, a column per bus, with `currents = voltages·Yᵀ` but for the noise."""

    voltages: Array
    currents: Array
    voltage_variance: Real
    current_variance: Real
    """For each bus, both: of the noise on the real part, and on the imaginary part."""
    count: int

    @classmethod
    def of(cls, measurements: MethodInput, *, centred: bool = True) -> "Signals":
        """Centring takes out all that follows the mean voltage: unlike a mean over time, it bears turning angles."""
        metering, rows, regression = measurements.metering, measurements.rows, measurements.regression
        size = metering.meters
        if metering.root == len(metering.buses):
            raise NoAnswerError("An admittance matrix needs a voltage at the root; auto and grouping do without.")
        if size != len(metering.buses) or size < 2:
            raise NoAnswerError("An admittance matrix needs two buses or more, each with one phase or a balanced set.")
        if regression is None:
            raise NoAnswerError("An admittance matrix needs more snapshots than there are buses.")
        voltages, currents = rows[:, :size], -rows[:, size:]
        voltage_variance, current_variance = np.split(regression.noise.variance.copy(), 2)
        if not metering.head_metered:
            currents[:, metering.root] -= currents.sum(axis=1)
            current_variance[metering.root] = current_variance.sum()
        floors = [RESOLUTION**2 * sum_squares(signal) for signal in (voltages, currents)]
        if centred:
            level = voltages.mean(axis=1, keepdims=True)
            voltages, currents = (x - level @ np.linalg.lstsq(level, x)[0] for x in (voltages - level, currents))
        if sum_squares(voltages) <= floors[0] or sum_squares(currents) <= floors[1]:
            raise NoAnswerError("The voltages or the currents never vary, so they say nothing of the lines.")
        return cls(voltages, currents, voltage_variance, current_variance, measurements.count)

    @cached_property
    def sensitivity(self) -> Array:
        """Shape (buses, rows): how an error in each row's current moves a row of the fitted matrix."""
        return np.linalg.pinv(self.voltages, rtol=np.sqrt(EPSILON) / 100)

    @property
    def rounding(self) -> float:
        """The squared amperes that the moments cannot resolve."""
        return float(EPSILON * sum_squares(self.currents) / self.count)

    def misfit(self, admittance: Array) -> Array:
        """Rows whose moments are the covariance of one snapshot's error in `I = Y·V`."""
        spare = max(self.count - len(admittance), 1)
        return np.asarray((self.currents - self.voltages @ admittance.T) / np.sqrt(spare))

    def deviations(self, admittance: Array) -> Real:
        """The standard deviation of each entry of a symmetric estimate, to first order and without its bias."""
        variance = np.outer(
            sum_squares(self.misfit(admittance), axis=0) + self.rounding, sum_squares(self.sensitivity, axis=1)
        )
        return np.asarray(np.sqrt((variance + variance.T) / 2))


def standing_out(admittance: Array, deviations: Real) -> Mask:
    """Which entries above the diagonal are not noise. Complex noise exceeds t deviations with a chance of exp(−t²)."""
    pairs = len(admittance) * (len(admittance) - 1) / 2
    return np.asarray(np.triu(abs(admittance) > np.sqrt(np.log(pairs / FALSE_LINE)) * deviations, 1))


def in_cliques(clear: Mask) -> Mask:
    """The pairs that hidden buses join. Their entries are weak but many, and dropping them all would be felt."""
    neighbours = (clear | clear.T).astype(float)
    return np.asarray(neighbours @ neighbours >= CLIQUE_NEIGHBOURS)


def known_pairs(measurements: MethodInput) -> dict[tuple[int, int], KnownLine]:
    """The known lines between metered buses, by their entry above the diagonal."""
    place = {bus: index for index, bus in enumerate(measurements.metering.buses)}
    return {
        (min(place[line.from_bus], place[line.to_bus]), max(place[line.from_bus], place[line.to_bus])): line
        for line in measurements.known
        if line.from_bus != line.to_bus and line.from_bus in place and line.to_bus in place
    }


def answer_from(
    measurements: MethodInput, signals: Signals, admittance: Array, doubts: list[str], diagnostics: dict[str, float]
) -> MethodResult:
    """The lines of a symmetric matrix: those that stand out, those known closed, and the strongest that join it up."""
    metering, deviations = measurements.metering, signals.deviations(admittance)
    clear = standing_out(admittance, deviations)
    allowed, closed = np.triu(admittance != 0, 1), np.zeros_like(clear)
    contradicted = []
    for pair, line in known_pairs(measurements).items():
        closed[pair] = line.state == "closed"
        allowed[pair] &= line.state != "open"
        if line.state == "open" and clear[pair]:
            contradicted.append(f"{line.from_bus}–{line.to_bus}")
    lines = closed | allowed & (clear | in_cliques(clear) & (abs(admittance) > deviations))
    lines |= allowed & shortest_tree(np.where(lines, -np.inf, -abs(admittance) * allowed))
    graph = Graph(metering.meters, metering.root, np.argwhere(lines))
    if not graph.connected:
        raise NoAnswerError("The estimated admittance matrix does not join every bus to the root.")
    doubts = [*doubts, *shared_doubts(measurements)]
    if contradicted:
        doubts.append(f"The readings show current through {listed(contradicted)}, known as open and so left out.")
    if (error := np.sqrt(sum_squares(deviations) / sum_squares(admittance))) > MAX_ERROR_FRACTION:
        doubts.append(f"The admittance matrix is uncertain by {error:.0%}, so lines may be missing or false.")
    siemens = -admittance[lines]
    ohms = np.divide(1, siemens, out=np.full(len(siemens), complex(np.nan, np.nan)), where=siemens != 0)
    return with_known_values(measurements, MethodResult(graph, ohms.real, ohms.imag, tuple(doubts), diagnostics))


def shared_doubts(measurements: MethodInput) -> list[str]:
    """On what every admittance method assumes."""
    has_unmetered_load = measurements.regression is not None and measurements.regression.has_unmetered_load
    return ["Some load is unmetered, and this method assumes that all of it is metered."] * has_unmetered_load


def with_known_values(measurements: MethodInput, answer: MethodResult) -> MethodResult:
    """The answer with each resistance and reactance that is known in place of its estimate."""
    known, r_ohm, x_ohm = known_pairs(measurements), answer.r_ohm.copy(), answer.x_ohm.copy()
    for index, (one, other) in enumerate(np.sort(answer.graph.ends).tolist()):
        if line := known.get((one, other)):
            r_ohm[index] = r_ohm[index] if line.r_ohm is None else line.r_ohm
            x_ohm[index] = x_ohm[index] if line.x_ohm is None else line.x_ohm
    return replace(answer, r_ohm=r_ohm, x_ohm=x_ohm)


def condition(signals: Array) -> float:
    """The condition number of `signalsᴴ·signals`, from singular values, which resolve it far beyond 1/ε.

    >>> condition(np.diag([1.0, 10.0]))
    100.0
    """
    values = np.linalg.svd(signals, compute_uv=False)
    return float(values[0] / max(values[-1], EPSILON * values[0])) ** 2 if values[0] else EPSILON**-2

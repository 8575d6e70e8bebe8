"""The few switchings, of all that are possible, that are worth a full fit.

Each is a low-rank change of Z, so all are ranked by inner products with the residuals, with no inverse.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import linalg

from monitor.core.algebra import adjoint, between, reals_in, sum_squares
from monitor.core.arrays import Array, Mask, Real
from monitor.core.thresholds import GROSS_MISFIT_RATIO, MAX_ALTERNATIONS
from monitor.estimation.parameters.network import NetworkParameters
from monitor.estimation.parameters.wls import is_negative
from monitor.topology.estimate import MAX_HYPOTHESES

MAX_OPENINGS = 128
"""Lines tried as the opened one of a transfer, which bounds the time; of more, those where the voltages jumped most."""
BEAM_WIDTH = 3
"""The best few of a kind that are followed up, since the true one is nearly always among the first three."""


class Switching(NamedTuple):
    """A line opened, a line closed, or both."""

    chi_square: float
    """The chi-square that it leaves, were the rest of the model exact."""
    opens: int | None = None
    closes: tuple[int, int] | None = None
    ohms: Array | None = None
    """A first estimate of the closed line's values."""


class Residuals:
    """Some rows' whitened residuals, and the signatures of the buses' voltages, with gaps projected out."""

    def __init__(self, network: NetworkParameters, rows: Array, gaps: Mask) -> None:
        metering, constraints = network.metering, network.residual_test.constraints
        self.network, self.buses = network, len(metering.buses)
        weights, errors = network.voltage_weights, rows @ constraints.T
        unobserved = [linalg.orth(constraints[:, unsure]) for unsure in gaps]
        self.errors = np.array([e - q @ (adjoint(q) @ e) for q, e in zip(unobserved, errors, strict=True)])
        self.weights = np.stack([weights - q @ (adjoint(q) @ weights) for q in unobserved], axis=1)
        self.regressors = metering.current_regressors(network.loaded(rows)[:, metering.meters :])
        self.impedance = network.impedance[:, : self.buses]
        self.rows, self.gaps, self.total = rows, gaps, float(sum_squares(self.errors))
        self.noise = reals_in(rows) * self.errors.size

    @property
    def excess(self) -> float:
        return max(self.total - self.noise, self.noise**0.5)

    def after(self, switching: Switching) -> "Residuals":
        return Residuals(switched(self.network, [switching]), self.rows, self.gaps)

    @cached_property
    def drops(self) -> Array:
        """Shape (phases, rows, nodes): the predicted fall of the voltage from the root."""
        return np.asarray((self.regressors @ self.impedance).sum(axis=1))

    @cached_property
    def responses(self) -> Array:
        """Shape (phases, values, rows, residuals, nodes): the signature of an ampere drawn at each node."""
        return np.asarray(self.weights[:, None] @ self.impedance[:, None])

    def line_gains(self) -> Array:
        """For each line, the chi-square that a change of its ohms alone would explain."""
        factors = self.network.distribution_factors[: self.buses]
        effects = np.einsum("gcrl,grtl->lrtc", self.regressors @ factors, self.weights @ factors)
        effects = effects.reshape(len(effects), -1, effects.shape[-1])
        gradient = adjoint(effects) @ self.errors.ravel()
        change = -(np.linalg.pinv(adjoint(effects) @ effects, hermitian=True) @ gradient[:, :, None])[:, :, 0]
        return np.asarray(-(gradient.conj() * change).real.sum(axis=1))


def switched(network: NetworkParameters, switchings: Sequence[Switching]) -> NetworkParameters:
    for switching in switchings:
        if switching.closes is not None and switching.ohms is not None:
            if (line := network.line_between(*switching.closes)) is None:
                line = len(network.ends)
                network = network.with_line(*switching.closes, switching.ohms, network.new_line_ohm)
            network = network.switched(line)
        if switching.opens is not None:
            network = network.switched(switching.opens)
    return network


def shortlist(residuals: Residuals, most: int = MAX_HYPOTHESES) -> list[Switching]:
    """The best few switchings, of which the first two are taken however poor, so that the best has a rival."""
    ranked = sorted([*_transfers(residuals), *_cuts(residuals), *_links(residuals)], key=attrgetter("chi_square"))
    limit = GROSS_MISFIT_RATIO * max(ranked[0].chi_square if ranked else 0, residuals.noise)
    return ranked[:2] + [switching for switching in ranked[2:most] if switching.chi_square < limit]


def pairs_of_switchings(residuals: Residuals) -> Iterator[list[Switching]]:
    """The best few pairs: from each of the best single switchings, choose the second, and then the first again."""
    network, found = residuals.network, []
    for first in shortlist(residuals, BEAM_WIDTH):
        for _ in range(MAX_ALTERNATIONS):
            seconds = shortlist(residuals.after(first), BEAM_WIDTH)
            found += [[first, second] for second in seconds]
            if not seconds or not _stands_alone(network, seconds[0]):
                break
            first = seconds[0]
    distinct: dict[object, list[Switching]] = {}
    for pair in sorted(found, key=lambda pair: pair[1].chi_square):
        distinct.setdefault(frozenset((switching.opens, switching.closes) for switching in pair), pair)
    return iter([*distinct.values()][:MAX_HYPOTHESES])


def _stands_alone(network: NetworkParameters, switching: Switching) -> bool:
    """Whether a switching that was chosen after another can be made without it."""
    line = network.line_between(*switching.closes) if switching.closes else None
    can_open = switching.opens is None or network.closed[switching.opens : switching.opens + 1].any()
    can_close = line is None or not network.closed[line]
    return bool(can_open and can_close and switched(network, [switching]).graph.connected)


def _cuts(residuals: Residuals) -> list[Switching]:
    """A loop opened."""
    network = residuals.network
    lines = np.flatnonzero(network.closed)[network.graph.in_loop].tolist()
    gains = residuals.line_gains() if lines else np.zeros(0)
    return [Switching(residuals.total - gains[line], opens=line) for line in lines]


def _links(residuals: Residuals) -> list[Switching]:
    """A tie closed into a loop: the voltage between its ends drives a current out at one and in at the other."""
    network = residuals.network
    if not network.metering.may_mesh:
        return []
    a, b = np.triu_indices(network.graph.size, 1)
    across, responses = (residuals.drops[0, :, a] - residuals.drops[0, :, b]).T, residuals.responses[0, 0]
    gradients = (adjoint(responses) @ residuals.errors[:, :, None])[..., 0]
    size = (abs(across) ** 2 * between((adjoint(responses) @ responses).real, a, b)).sum(axis=0)
    gradient = (across.conj() * (gradients[:, a] - gradients[:, b])).sum(axis=0)
    ohms = size / np.where(gradient == 0, 1, gradient) - between(network.impedance[0], a, b)
    gain = abs(gradient) ** 2 / (abs(size) + 1e-300) * ~is_negative(ohms) - _prior_costs(network)[a, b]
    best = [k for k in np.argsort(-gain)[:MAX_HYPOTHESES] if gain[k] > 0]
    return [Switching(residuals.total - gain[k], closes=(int(a[k]), int(b[k])), ohms=ohms[[k]]) for k in best]


def _transfers(residuals: Residuals) -> list[Switching]:
    network = residuals.network
    bridges = np.flatnonzero(network.closed)[~network.graph.in_loop]
    behind = abs(network.distribution_factors[:, bridges]) > 0.5
    steps = residuals.weights.sum(axis=0) @ behind[: residuals.buses]
    jump = abs(np.einsum("rtl,rt->rl", steps.conj(), residuals.errors)) ** 2 / (sum_squares(steps, axis=1) + 1e-300)
    likeliest = np.argsort(-jump.sum(axis=0))[:MAX_OPENINGS]
    costs = _prior_costs(network)
    return [switching for k in likeliest for switching in _new_feeds(residuals, int(bridges[k]), behind[:, k], costs)]


def _new_feeds(residuals: Residuals, line: int, moved: Mask, costs: Real) -> list[Switching]:
    """The best ends for a line that feeds the `moved` nodes in place of `line`.

    Their current `f` now leaves the rest at `b` and enters at `a`, and their voltages shift as one. With
    `φ(k) = f·Z[:, k] + moved·drop(k)`, the voltages change by `φ(a) − φ(b) − (z + loop)·f·moved`.
    """
    flow, step = residuals.regressors @ moved[: residuals.buses], residuals.weights @ moved[: residuals.buses]
    feeding = sum(
        flow[g, c, :, None, None] * residuals.responses[g, c] for g in range(len(flow)) for c in range(flow.shape[1])
    ) + (step[..., None] * residuals.drops[:, :, None]).sum(axis=0)
    feeding, errors = feeding.reshape(-1, len(moved)), residuals.errors.ravel()
    series = np.einsum("gcr,grt->rtc", flow, step).reshape(len(errors), -1)
    solver = np.linalg.pinv(series)
    ohms, own_ohms = solver @ feeding, solver @ errors
    feeding, errors = feeding - series @ ohms, errors - series @ own_ohms
    inside, outside = np.flatnonzero(moved), np.flatnonzero(~moved)
    at_a, at_b = errors[:, None] - feeding[:, inside], feeding[:, outside]
    chi_square = sum_squares(at_a, axis=0)[:, None] + sum_squares(at_b, axis=0) + 2 * (adjoint(at_a) @ at_b).real
    chi_square += costs[np.ix_(inside, outside)]
    z, switchings = residuals.network.impedance, []
    for place in np.argsort(chi_square, axis=None)[:MAX_HYPOTHESES]:
        a, b = int(inside[place // len(outside)]), int(outside[place % len(outside)])
        loop = between(z, a, b)
        switchings.append(Switching(chi_square.flat[place], line, (b, a), ohms[:, a] - ohms[:, b] - own_ohms - loop))
    return [switching for switching in switchings if np.isfinite(switching.chi_square)]


def _prior_costs(network: NetworkParameters) -> Real:
    """The chi-square against closing a line between each two nodes: none for a known line, endless if closed."""
    costs = np.full((network.graph.size,) * 2, 4 * np.log(network.graph.size))
    a, b = network.ends.T
    costs[a, b] = costs[b, a] = np.where(network.closed, np.inf, 0)
    return costs

"""The few switchings, of all that are possible, that are worth a full fit.

Each is a low-rank change of Z, so all are ranked by inner products with the residuals, with no inverse.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from monitor.grid.algebra import adjoint, energy
from monitor.grid.arrays import Array, Mask
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.fit import is_negative

MOST_OPENINGS = 128
"""Lines tried as the opened one of a transfer; of more, those behind which the voltages jumped most."""
ENDS_PER_OPENING = 6


@dataclass(frozen=True, eq=False)
class Edit:
    """A line opened, a line closed, or both."""

    left: float
    """The chi-square that it leaves, were the rest of the model exact."""
    opens: int | None = None
    closes: tuple[int, int] | None = None
    ohms: Array | None = None
    """A first guess at the closed line's values."""


class Residuals:
    """Some rows' whitened residuals, and the signatures of the buses' voltages, with doubted values projected out."""

    def __init__(self, circuit: Circuit, rows: Array, doubted: Mask) -> None:
        layout, constraints = circuit.layout, circuit.screen.constraints
        self.circuit, self.buses = circuit, len(layout.buses)
        senses = layout.senses(circuit.laws[:, : layout.meters])
        blind = [linalg.orth(constraints[:, unsure]) for unsure in doubted]
        self.errors = np.array([e - q @ (adjoint(q) @ e) for q, e in zip(blind, rows @ constraints.T, strict=True)])
        self.senses = np.stack([senses - q @ (adjoint(q) @ senses) for q in blind], axis=1)
        self.drives = layout.drives(circuit.loaded(rows)[:, layout.meters :])
        self.impedance = circuit.impedance[:, : self.buses]
        self.total = float(energy(self.errors))

    @cached_property
    def drops(self) -> Array:
        """Shape (phases, rows, nodes): the predicted fall of the voltage from the root."""
        return np.asarray((self.drives @ self.impedance).sum(axis=1))

    @cached_property
    def responses(self) -> Array:
        """Shape (phases, values, rows, tests, nodes): the signature of an ampere drawn at each node."""
        return np.asarray(self.senses[:, None] @ self.impedance[:, None])

    def line_gains(self) -> tuple[Array, Array]:
        """For each line, the chi-square that a change of its ohms alone would explain, and that change."""
        shares = self.circuit.shares[: self.buses]
        effects = np.einsum("gcrl,grtl->lrtc", self.drives @ shares, self.senses @ shares)
        effects = effects.reshape(len(effects), -1, effects.shape[-1])
        pull = adjoint(effects) @ self.errors.ravel()
        change = -(np.linalg.pinv(adjoint(effects) @ effects, hermitian=True) @ pull[:, :, None])[:, :, 0]
        return -(pull.conj() * change).real.sum(axis=1), change


def shortlist(residuals: Residuals, most: int) -> list[Edit]:
    """The best transfers, and the best of each other kind."""
    kinds = [(_transfers(residuals), most), (_cuts(residuals), most // 2), (_links(residuals), most // 2)]
    ranked = [sorted(edits, key=lambda edit: edit.left)[:count] for edits, count in kinds]
    rest = sorted((edit for edits in ranked for edit in edits[1:]), key=lambda edit: edit.left)
    return [edits[0] for edits in ranked if edits] + rest[: most - 1]


def _cuts(residuals: Residuals) -> list[Edit]:
    """A loop opened."""
    circuit = residuals.circuit
    lines = np.flatnonzero(circuit.closed)[circuit.graph.in_loop].tolist()
    gains = residuals.line_gains()[0] if lines else np.zeros(0)
    return [Edit(residuals.total - gains[line], opens=line) for line in lines]


def _links(residuals: Residuals) -> list[Edit]:
    """A tie closed into a loop: the voltage between its ends drives a current out at one and in at the other."""
    circuit = residuals.circuit
    if not circuit.layout.may_mesh:
        return []
    a, b = np.triu_indices(circuit.graph.size, 1)
    across, responses = (residuals.drops[0, :, a] - residuals.drops[0, :, b]).T, residuals.responses[0, 0]
    overlap, pulls = (adjoint(responses) @ responses).real, (adjoint(responses) @ residuals.errors[:, :, None])[..., 0]
    size = (abs(across) ** 2 * (overlap[:, a, a] + overlap[:, b, b] - 2 * overlap[:, a, b])).sum(axis=0)
    pull = (across.conj() * (pulls[:, a] - pulls[:, b])).sum(axis=0)
    z = circuit.impedance[0]
    ohms = size / np.where(pull == 0, 1, pull) - (z[a, a] + z[b, b] - 2 * z[a, b])
    gain = abs(pull) ** 2 / (abs(size) + 1e-300) * ~is_negative(ohms) * ~_joined(circuit)[a, b]
    best = np.argsort(-gain)[:ENDS_PER_OPENING]
    return [Edit(residuals.total - gain[k], closes=(int(a[k]), int(b[k])), ohms=ohms[[k]]) for k in best if gain[k]]


def _transfers(residuals: Residuals) -> list[Edit]:
    circuit = residuals.circuit
    bridges = np.flatnonzero(circuit.closed)[~circuit.graph.in_loop]
    behind = abs(circuit.shares[:, bridges]) > 0.5
    steps = residuals.senses.sum(axis=0) @ behind[: residuals.buses]
    jump = abs(np.einsum("rtl,rt->rl", steps.conj(), residuals.errors)) ** 2 / (energy(steps, axis=1) + 1e-300)
    likeliest = np.argsort(-jump.sum(axis=0))[:MOST_OPENINGS]
    joined = _joined(circuit)
    return [edit for k in likeliest for edit in _new_feeds(residuals, int(bridges[k]), behind[:, k], joined)]


def _new_feeds(residuals: Residuals, line: int, moved: Mask, joined: Mask) -> list[Edit]:
    """The best ends for a line that feeds the `moved` nodes in place of `line`.

    Their current `f` now leaves the rest at `b` and enters at `a`, and their voltages shift as one. With
    `φ(k) = f·Z[:, k] + moved·drop(k)`, the voltages change by `φ(a) − φ(b) − (z + loop)·f·moved`.
    """
    flow, step = residuals.drives @ moved[: residuals.buses], residuals.senses @ moved[: residuals.buses]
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
    left = energy(at_a, axis=0)[:, None] + energy(at_b, axis=0) + 2 * (adjoint(at_a) @ at_b).real
    left[joined[np.ix_(inside, outside)]] = np.inf
    z, edits = residuals.circuit.impedance, []
    for place in np.argsort(left, axis=None)[:ENDS_PER_OPENING]:
        a, b = int(inside[place // len(outside)]), int(outside[place % len(outside)])
        loop = z[:, a, a] + z[:, b, b] - 2 * z[:, a, b]
        edits.append(Edit(left.flat[place], line, (b, a), ohms[:, a] - ohms[:, b] - own_ohms - loop))
    return [edit for edit in edits if np.isfinite(edit.left)]


def _joined(circuit: Circuit) -> Mask:
    joined = np.zeros((circuit.graph.size,) * 2, bool)
    joined[tuple(circuit.graph.ends.T)] = True
    return joined | joined.T

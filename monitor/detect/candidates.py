"""The few switchings, of all that are possible, that are worth a full fit.

Each is a low-rank change of Z, so all are ranked by inner products with the residuals, with no inverse.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from monitor.grid.algebra import adjoint, energy, reals_in
from monitor.grid.arrays import Array, Mask, Real
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.fit import is_negative

MOST_OPENINGS = 128
"""Lines tried as the opened one of a transfer; of more, those behind which the voltages jumped most."""
ENDS_PER_OPENING = 6
SHORTLIST = 8
HOPELESS = 30
"""An edit that leaves this many times what the best one does, or what noise does, is not worth a fit."""
BEAM = 3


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
        self.rows, self.doubted, self.total = rows, doubted, float(energy(self.errors))
        self.noise = reals_in(rows) * self.errors.size

    @property
    def excess(self) -> float:
        return max(self.total - self.noise, self.noise**0.5)

    def after(self, edit: Edit) -> "Residuals":
        return Residuals(edited(self.circuit, [edit]), self.rows, self.doubted)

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


def edited(circuit: Circuit, edits: Sequence[Edit]) -> Circuit:
    for edit in edits:
        if edit.closes is not None and edit.ohms is not None:
            if (line := circuit.line_between(*edit.closes)) is None:
                line, circuit = len(circuit.ends), circuit.with_line(*edit.closes, edit.ohms, circuit.new_line_ohm)
            circuit = circuit.switched(line)
        if edit.opens is not None:
            circuit = circuit.switched(edit.opens)
    return circuit


def shortlist(residuals: Residuals, most: int = SHORTLIST) -> list[Edit]:
    """The best few edits, of which the first two are taken however poor, so that the best has a rival."""
    ranked = sorted([*_transfers(residuals), *_cuts(residuals), *_links(residuals)], key=lambda edit: edit.left)[:most]
    return ranked[:2] + [edit for edit in ranked[2:] if edit.left < HOPELESS * max(ranked[0].left, residuals.noise)]


def pairs_of_edits(residuals: Residuals) -> Iterator[list[Edit]]:
    """The best few pairs: from each of the best single edits, choose the second, and then the first again."""
    circuit, found = residuals.circuit, []
    for first in shortlist(residuals, BEAM):
        for _ in range(BEAM):
            seconds = shortlist(residuals.after(first), BEAM)
            found += [(second.left, [first, second]) for second in seconds]
            if not seconds or not _stands_alone(circuit, seconds[0]):
                break
            first = seconds[0]
    distinct = {
        frozenset((edit.opens, edit.closes) for edit in edits): edits for _, edits in sorted(found, key=lambda x: -x[0])
    }
    return iter(sorted(distinct.values(), key=lambda edits: edits[1].left)[:SHORTLIST])


def _stands_alone(circuit: Circuit, edit: Edit) -> bool:
    """Whether an edit that was chosen after another can be made without it."""
    line = circuit.line_between(*edit.closes) if edit.closes else None
    operable = (edit.opens is None or circuit.closed[edit.opens : edit.opens + 1].any()) and (
        line is None or not circuit.closed[line]
    )
    return bool(operable and len(edited(circuit, [edit]).graph.descent) == len(circuit.graph.descent))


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
    gain = abs(pull) ** 2 / (abs(size) + 1e-300) * ~is_negative(ohms) - _charges(circuit)[a, b]
    best = np.argsort(-gain)[:ENDS_PER_OPENING]
    return [Edit(residuals.total - gain[k], closes=(int(a[k]), int(b[k])), ohms=ohms[[k]]) for k in best if gain[k] > 0]


def _transfers(residuals: Residuals) -> list[Edit]:
    circuit = residuals.circuit
    bridges = np.flatnonzero(circuit.closed)[~circuit.graph.in_loop]
    behind = abs(circuit.shares[:, bridges]) > 0.5
    steps = residuals.senses.sum(axis=0) @ behind[: residuals.buses]
    jump = abs(np.einsum("rtl,rt->rl", steps.conj(), residuals.errors)) ** 2 / (energy(steps, axis=1) + 1e-300)
    likeliest = np.argsort(-jump.sum(axis=0))[:MOST_OPENINGS]
    charges = _charges(circuit)
    return [edit for k in likeliest for edit in _new_feeds(residuals, int(bridges[k]), behind[:, k], charges)]


def _new_feeds(residuals: Residuals, line: int, moved: Mask, charges: Real) -> list[Edit]:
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
    left += charges[np.ix_(inside, outside)]
    z, edits = residuals.circuit.impedance, []
    for place in np.argsort(left, axis=None)[:ENDS_PER_OPENING]:
        a, b = int(inside[place // len(outside)]), int(outside[place % len(outside)])
        loop = z[:, a, a] + z[:, b, b] - 2 * z[:, a, b]
        edits.append(Edit(left.flat[place], line, (b, a), ohms[:, a] - ohms[:, b] - own_ohms - loop))
    return [edit for edit in edits if np.isfinite(edit.left)]


def _charges(circuit: Circuit) -> Real:
    """The chi-square against closing a line between each two nodes: none for a known line, endless if closed."""
    charges = np.full((circuit.graph.size,) * 2, 4 * np.log(circuit.graph.size))
    a, b = circuit.ends.T
    charges[a, b] = charges[b, a] = np.where(circuit.closed, np.inf, 0)
    return charges

"""What each voltage's step should be: from the supply, its transformer's currents, and its neighbours' voltages."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from monitor.core.arrays import Array, Index
from monitor.core.thresholds import MAX_ALTERNATIONS, MIN_DOF, STRONG_SIGMA
from monitor.estimation.area.steps import MIN_STEP_PU, Steps, scales, standardised
from monitor.topology.area.division import Divided

NEIGHBOURS = 3
DROP_ERROR_FRACTION = 0.05
"""Of a predicted drop, for what is not linear in the currents."""
MAX_UNSEEN_DROP_PU = 0.005
"""By which a predicted drop may exceed the voltage's own step. With more, a current is misread."""
OWN_ERROR_FRACTION = 0.12
"""Of the drop by a meter's own current, which its neighbours do not show. Its largest load may be new."""
SHARED_ERROR_FRACTION = 0.9
"""Of the variance that a lost or a badly known current adds to a voltage, the part that its neighbours have too."""
MAX_SOLVED_CELLS = 200_000
"""Channels times steps whose neighbours are solved for at once, which takes about 300 bytes for each."""


class Residuals(NamedTuple):
    """Shapes are (channels, steps), in per unit, with NaN for what was not read."""

    local: Array
    """The voltages' steps less what the supply and the trunk give."""
    active: Array
    """The steps of the active currents."""
    unexplained: Array
    """The local steps less the drops that their transformers' currents give."""
    std: Array
    """What the deviation of those should be."""
    shared: Array
    """Of those drops, the part that other meters' currents give. It is left unexplained if the meter has gone."""


@dataclass(frozen=True, eq=False)
class AreaPredictor:
    weights: Array
    """Shape (patterns, channels): of the supply's voltage, and then of the trunk's patterns."""
    loadings: Array
    """Shape (channels, patterns + 1): on those, and on the supply's step before."""
    ohms: sparse.csr_array
    ohms_variance: sparse.csr_array
    """Shape (channels, 2 · channels), on each channel's active and reactive current in turn."""
    current_variance: Array
    neighbours: Index
    """Shape (channels, NEIGHBOURS + 1): itself, and those of its group that it is most like, or itself again."""
    covariance: Array
    """Of their unexplained steps."""

    @classmethod
    def of(cls, divided: Divided) -> "AreaPredictor":
        steps, division, size = divided.steps, divided.division, len(divided.primary)
        ohms, variance = (
            _block_diagonal(
                division.members, [np.nan_to_num(one[part]) ** (1 + part) for one in divided.secondaries], size
            )
            for part in range(2)
        )
        volts = (steps.volts + ohms @ _flat(steps.currents)) * steps.read
        signals = _signals(steps, volts, divided.weights)
        loadings = steps.loadings(signals, volts)
        unexplained = (volts - loadings @ signals) * steps.read
        neighbours = _neighbours(divided.local.scaled, division.group)
        current_variance = (steps.currents**2).sum(axis=2) / np.maximum(steps.drawn.sum(axis=1, keepdims=True), 1)
        fitted = np.diff(ohms.indptr) + len(signals)
        spread = scales(unexplained, steps.read) * np.sqrt(steps.counts / np.maximum(steps.counts - fitted, MIN_DOF))
        spread = np.where(steps.counts > fitted + MIN_DOF, np.maximum(spread, MIN_STEP_PU), 1)[neighbours]
        correlation = _correlations(standardised(unexplained, steps.read), steps, neighbours)
        covariance = correlation * spread[:, None] * spread[..., None]
        return cls(
            divided.weights.astype("f"), loadings, ohms, variance, current_variance.astype("f"), neighbours, covariance
        )

    def residuals(self, steps: Steps) -> tuple[Residuals, Array]:
        """Also gives the signals, shape (patterns + 1, steps). The first step has none before it."""
        drops = self.ohms @ (currents := _flat(steps.currents))
        volts, bound = (steps.volts + drops) * steps.read, STRONG_SIGMA * self.covariance[:, :1, 0].astype("f") ** 0.5
        most = abs(steps.volts - steps.mean(self.weights[0])) + MAX_UNSEEN_DROP_PU
        signals = _signals(steps, (steps.volts + drops.clip(-most, most)) * steps.read, self.weights)
        for _ in range(MAX_ALTERNATIONS - 1):  # So that no few meters' errors pass for the supply's steps.
            shared = self.loadings @ signals
            signals = _signals(steps, (shared + (volts - shared).clip(-bound, bound)) * steps.read, self.weights)
        local = np.where(steps.read, steps.volts - self.loadings @ signals, np.nan)
        lost = _flat(self.current_variance[..., None] * ~steps.drawn[:, None])
        variance = self.ohms_variance @ currents**2 + self._squared_ohms @ lost + (DROP_ERROR_FRACTION * drops) ** 2
        std = np.sqrt(self.covariance[:, :1, 0] + variance).astype("f")
        active, own = np.where(steps.drawn, steps.currents[:, 0], np.nan), self._own_ohms * steps.currents
        return Residuals(local, active, local + drops, std, drops - own.sum(axis=1)), signals

    def given_neighbours(self, residuals: Residuals) -> Array:
        """In deviations: each unexplained step, less what those of its neighbours that were read say of it."""
        count = residuals.local.shape[1]
        parts = np.array_split(np.arange(count), min(-(-residuals.local.size // MAX_SOLVED_CELLS), count))
        return np.concatenate([self._conditional(Residuals(*(x[:, k] for x in residuals))) for k in parts], 1)

    def active_ohms(self, meters: Index, others: Index) -> list[Array]:
        """Of these voltages on the others' active currents, and their variances."""
        places, shape = (np.repeat(meters, len(others)), np.tile(2 * others, len(meters))), (len(meters), len(others))
        return [np.reshape(values[places], shape) for values in (self.ohms, self.ohms_variance)]

    @cached_property
    def _own_ohms(self) -> Array:
        return np.stack([self.ohms[:, part::2].diagonal() for part in range(2)], axis=1)[..., None]

    @cached_property
    def _squared_ohms(self) -> sparse.csr_array:
        return sparse.csr_array(self.ohms.multiply(self.ohms))

    def _conditional(self, residuals: Residuals) -> Array:
        """By Gaussian elimination of one neighbour after the other."""
        unexplained, own = (
            residuals.unexplained,
            np.nan_to_num(residuals.unexplained - residuals.local - residuals.shared),
        )
        more = np.sqrt(np.maximum(residuals.std**2 - self.covariance[:, :1, 0], 0))[self.neighbours.T]
        shared = SHARED_ERROR_FRACTION + (1 - SHARED_ERROR_FRACTION) * np.eye(NEIGHBOURS + 1)
        covariance = self.covariance.T[..., None] + shared[..., None, None] * more * more[:, None]
        covariance[np.diag_indices(NEIGHBOURS + 1)] += (OWN_ERROR_FRACTION * own[self.neighbours.T]) ** 2
        values = unexplained[self.neighbours.T]
        used = np.isfinite(values) & (self.neighbours[:, 0] != self.neighbours.T)[..., None]
        values = np.nan_to_num(values).astype(float)
        for k in range(NEIGHBOURS, 0, -1):
            gain = covariance[:k, k] / covariance[k, k] * used[k]
            values, covariance = values[:k] - gain * values[k], covariance[:k, :k] - gain[:, None] * covariance[k, :k]
        return np.where(np.isfinite(unexplained), values[0] / np.sqrt(covariance[0, 0]), np.nan).astype("f")


def _flat(currents: Array) -> Array:
    return currents.reshape(-1, currents.shape[2])


def _signals(steps: Steps, volts: Array, weights: Array) -> Array:
    supply = steps.mean(weights[0], volts)
    patterns = steps.mean(weights[1:], (volts - supply) * steps.read)
    return np.concatenate([supply[None], patterns, np.pad(supply[None, :-1], ((0, 0), (1, 0)))])


def _block_diagonal(members: list[Index], blocks: list[Array], size: int) -> sparse.csr_array:
    rows = np.concatenate([np.repeat(meters, 2 * len(meters)) for meters in members])
    columns = np.concatenate([np.tile((2 * meters[:, None] + [0, 1]).ravel(), len(meters)) for meters in members])
    values = np.concatenate([block.ravel() for block in blocks]).astype("f")
    used = values != 0
    return sparse.csr_array((values[used], (rows[used], columns[used])), shape=(size, 2 * size))


def _neighbours(scaled: Array, group: Index) -> Index:
    found = np.repeat(np.arange(len(group))[:, None], NEIGHBOURS + 1, axis=1)
    order = np.argsort(group, kind="stable")
    for meters in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        likeness = scaled[meters] @ scaled[meters].T
        np.fill_diagonal(likeness, np.inf)
        nearest = meters[np.argsort(-likeness, axis=1)[:, : NEIGHBOURS + 1]]
        found[meters, : nearest.shape[1]] = nearest
    return found


def _correlations(scaled: Array, steps: Steps, neighbours: Index) -> Array:
    """Each pair's over the steps that both have; then made positive definite, as such a matrix need not be."""
    found = np.tile(np.eye(NEIGHBOURS + 1), (len(scaled), 1, 1))
    for a, b in zip(*np.triu_indices(NEIGHBOURS + 1, 1), strict=True):
        one, other = neighbours[:, a], neighbours[:, b]
        squares = np.einsum("ms,ms->m", scaled[one] ** 2, steps.read[other].astype("f"))
        squares *= np.einsum("ms,ms->m", scaled[other] ** 2, steps.read[one].astype("f"))
        correlation = np.einsum("ms,ms->m", scaled[one], scaled[other]) / np.sqrt(squares + 1e-30)
        found[:, a, b] = found[:, b, a] = correlation * (other != neighbours[:, 0])
    sizes, axes = np.linalg.eigh(found)
    return np.asarray(axes * np.maximum(sizes, 1 / np.maximum(steps.counts, 1)[:, None])[:, None] @ axes.swapaxes(1, 2))

"""Carry moments over to a new layout, so that weeks of learning outlast a meter that joins or leaves."""

from dataclasses import dataclass

import numpy as np

from monitor.estimate.covariance import Moments
from monitor.estimate.guesser import UNKNOWN_VOLTAGE
from monitor.estimate.layout import Layout
from monitor.estimate.regression import LEAST_SPARE, regressors, solve
from monitor.grid.algebra import Cholesky, adjoint, energy
from monitor.grid.arrays import Array, Index


@dataclass(frozen=True, eq=False)
class Inheritance:
    """The levelled moments of the same grid under an earlier layout."""

    layout: Layout
    moments: Moments

    def under(self, layout: Layout, recent: Moments) -> Moments | None:
        """As they would be under this layout, or None if the two are too unlike.

        A meter that left is taken out as if it had drawn nothing. One that joined is a gap in every old row, filled
        by the regression on the `recent` moments, and discounted as any fill is.
        """
        old, enough = self.layout, regressors(layout) + LEAST_SPARE
        alike = all(getattr(old, key) == getattr(layout, key) for key in ("physics", "reactive", "root_name"))
        if not alike or old.three_phase != layout.three_phase or min(recent.count, self.moments.count) < enough:
            return None
        sources, targets, scales = _shared_columns(old, layout)
        copying = np.zeros((old.width, layout.width), scales.dtype)
        copying[sources, targets] = scales
        copying = self._without(np.setdiff1d(np.arange(old.width), sources)) @ copying
        filling, doubt = _filling(layout, recent, np.setdiff1d(np.arange(layout.width), targets))
        mapping = layout.levelled(old.unlevelled(np.eye(old.width + 1)) @ copying @ filling)
        fills = self.moments.count * np.pad(doubt, (0, 1))
        if self.moments.fills.any():
            fills = fills + np.pad(copying.T @ self.moments.fills[:-1, :-1] @ copying.conj(), (0, 1))
        gram, steps = (adjoint(mapping) @ matrix @ mapping for matrix in (self.moments.gram, self.moments.steps))
        return Moments(self.moments.count, gram, steps, fills)

    def _without(self, gone: Index) -> Array:
        """The map that undoes these columns' effect on the others."""
        old, mapping = self.layout, np.eye(self.layout.width, dtype=self.moments.gram.dtype)
        if len(currents := gone[gone >= old.meters]):
            found = solve(old, old.unlevelled(self.moments.rows()), self.moments.count, stray=False)
            mapping[currents, : old.meters] = found.slopes[:, currents].T
            same_sum = -old.unmetered(np.eye(old.width))[currents]
            mapping[np.ix_(currents, old.heads)] = same_sum[:, old.heads - old.meters]
        return mapping


def _shared_columns(old: Layout, new: Layout) -> tuple[Index, Index, Array]:
    """The columns of the meters that both have, in each, and the factor from the one's scale to the other's."""
    before, after = (
        {(x.buses[bus], label): meter for meter, (bus, label) in enumerate(zip(x.seat, x.labels, strict=True))}
        for x in (old, new)
    )
    was, now = np.array([(meter, after[key]) for key, meter in before.items() if key in after]).reshape(-1, 2).T
    ratio = old.ratios[was] / new.ratios[now]
    scales = [ratio, 1 / ratio.conj()] if new.physics != "angle" else [ratio * 0 + new.volts / old.volts] * 2
    blocks = np.arange(1 + new.parts)[:, None]
    scale = np.concatenate([scales[0], *scales[1:] * new.parts])
    return (was + blocks * old.meters).ravel(), (now + blocks * new.meters).ravel(), scale


def _filling(layout: Layout, recent: Moments, gaps: Index) -> tuple[Array, Array]:
    """The map that fills these columns of a row from the others, and the covariance of what it fills."""
    rows = layout.unlevelled(recent.rows())
    mapping, doubt = np.eye(layout.width, dtype=rows.dtype), np.zeros((layout.width,) * 2, rows.dtype)
    if len(gaps):
        found = solve(layout, rows, recent.count, stray=False)
        constraints, is_voltage = found.screen.constraints, gaps < layout.meters
        seen = np.setdiff1d(np.arange(layout.meters), gaps)
        mapping[np.ix_(seen, gaps[is_voltage])] = 1 / len(seen)
        # It may have drawn nothing then, or as much as now.
        prior = np.where(is_voltage, (UNKNOWN_VOLTAGE * layout.volts) ** 2, energy(rows[:, gaps], 0) / recent.count)
        signatures = constraints[:, gaps]
        covariance = Cholesky(adjoint(signatures) @ signatures + np.diag(1 / (prior + 1e-12))).inverse()
        mapping[:, gaps] -= mapping @ (covariance @ adjoint(signatures) @ constraints).T
        doubt[np.ix_(gaps, gaps)] = covariance
    return mapping, doubt

"""A grid and its instruments as one model, which predicts each snapshot and learns from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.estimate.layout import Layout
from monitor.estimate.noise import Noise
from monitor.estimate.rls import Belief
from monitor.estimate.screen import Sample, Screen
from monitor.grid.algebra import Cholesky, adjoint
from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.graph import Graph
from monitor.reconstruct.terms import Terms

NEW_LINE = 3
"""A line never seen before is taken to be no more than about this many times the longest ones."""
HEAVY = 2
MOST_GROWTH = 100
"""A current counts as noisier from that many times its mean square, and up to this many: beyond, it is not a load."""
GAUGE = 1e12
"""The information that holds the mean gain at 1. The data cannot tell it from the scale of the impedances."""


@dataclass(frozen=True, eq=False)
class Circuit:
    """`gain·voltage = level − Z·(gain·current + charging + unmetered load)`, and the currents sum to zero.

    `belief` is over, in this order: a gain for each column of a row; the cables' total charging admittance; with
    `stray`, the share of the unmetered load that acts at each current column; and each line's values.
    Open lines stay in it, so that what is known of them serves when they close again.
    """

    layout: Layout
    root: int
    ends: Index
    closed: Mask
    belief: Belief
    slack: Real
    """The prior deviation of each parameter, toward which forgetting leads."""
    noise: Noise
    stray: bool
    cable: Real
    """Each meter's share of the charging."""
    untaught_ohm: float
    """A value whose error bar is larger than this was never measured."""

    @cached_property
    def graph(self) -> Graph:
        return Graph(len(self.layout.buses), self.root, self.ends[self.closed])

    @property
    def first_line(self) -> int:
        layout = self.layout
        return layout.width + 1 + self.stray * (layout.width - layout.meters)

    @property
    def gains(self) -> Array:
        return self.belief.mean[: self.layout.width]

    @property
    def placing(self) -> Array:
        return self.belief.mean[self.layout.width + 1 : self.first_line]

    @property
    def ohms(self) -> Array:
        """Shape (values, lines), open lines included."""
        return self.belief.mean[self.first_line :].reshape(len(self.ends), -1).T

    @cached_property
    def variance(self) -> Real:
        """Of each real number in `ohms`."""
        variance = self.belief.factor.inverse(self.first_line).diagonal().real
        return np.array(variance.reshape(len(self.ends), -1).T)

    @property
    def new_line_ohm(self) -> float:
        """How large a line never seen before may be."""
        return NEW_LINE * float(np.quantile(abs(self.ohms[0]), 0.95))

    @cached_property
    def shares(self) -> Array:
        """Shape (nodes, lines); an open line carries nothing."""
        closed = self.graph.shares(self.ohms[0, self.closed])
        shares = np.zeros((len(closed), len(self.ends)), closed.dtype)
        shares[:, self.closed] = closed
        return shares

    @cached_property
    def impedance(self) -> Array:
        """Shape (values, nodes, nodes)."""
        return np.asarray((self.shares * self.ohms[:, None]) @ self.shares.T)

    @property
    def prior(self) -> Array:
        return prior_information(self.layout, self.slack)

    def calibrated(self, rows: Array) -> Array:
        """True voltages, and the currents that leave the lines at each meter, unmetered load aside."""
        meters, rows = self.layout.meters, rows * self.gains
        rows[:, meters : 2 * meters] += self.belief.mean[self.layout.width] * self.cable * rows[:, :meters]
        return rows

    def loaded(self, rows: Array) -> Array:
        """Calibrated rows, with the unmetered load placed."""
        rows = self.calibrated(rows)
        if self.stray:
            rows[:, self.layout.meters :] += self.placing * self.layout.unmetered(rows)
        return rows

    @cached_property
    def laws(self) -> Array:
        """Shape (tests, columns): Ohm's and Kirchhoff's laws on `loaded` rows, whitened."""
        return self.covariance.whiten(self._laws)

    @cached_property
    def covariance(self) -> Cholesky:
        return self.noise.covariance(self.constraints)

    @cached_property
    def constraints(self) -> Array:
        """The laws on rows as they are read, not whitened."""
        return np.asarray(self._laws @ self.loaded(np.eye(self.layout.width)).T)

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.covariance.whiten(self.constraints))

    @cached_property
    def _laws(self) -> Array:
        layout, buses = self.layout, len(self.layout.buses)
        drives = layout.drives(np.eye(layout.width - layout.meters))
        drops = (drives @ self.impedance[:, :buses, layout.seat]).sum(axis=1) * layout.phase_members[:, None]
        laws = layout.contrasts @ np.c_[np.eye(layout.meters), drops.sum(axis=0).T]
        if self.stray or not layout.head_metered:
            return np.asarray(laws)
        return np.asarray(
            np.r_[laws, np.pad(layout.phase_members, ((0, 0), (layout.meters, layout.reactive * layout.meters)))]
        )

    def terms(self, rows: Array) -> Terms:
        """The whitened residuals' derivatives by every parameter."""
        layout, meters = self.layout, self.layout.meters
        level = rows[:, :meters].mean(axis=1, keepdims=True)
        left = [rows, level]
        right = [self.screen.constraints / self.gains, self.laws[:, meters : 2 * meters] @ self.cable[:, None]]
        if self.stray:
            left.append(layout.unmetered(self.calibrated(rows)))
            right.append(self.laws[:, meters:])
        drives, senses = layout.drives(self.loaded(rows)[:, meters:]), layout.senses(self.laws[:, :meters])
        lines = Terms.of_lines(drives, senses, self.shares[: len(layout.buses)])
        order = np.arange(self.ohms.size).reshape(self.ohms.shape).T.ravel()
        instruments = Terms(np.hstack(left)[None], np.hstack(right)[None])
        return Terms.joined([instruments, Terms(lines.left[..., order], lines.each_right[..., order])])

    def wary(self, sample: Sample, usual: Real) -> Sample:
        """With more doubt of the currents while they, or the unmetered load, are above their `usual` mean squares.

        A current's noise grows with it, and unmetered load may be anywhere.
        """
        meters, squares = self.layout.meters, abs(sample.row) ** 2
        growth = np.maximum(squares / usual - HEAVY, 0)[meters:]
        doubt = self.noise.variance[meters:] * np.minimum(growth, MOST_GROWTH)
        if self.stray:
            doubt += abs(self.layout.unmetered(self.calibrated(sample.row[None]))[0]) ** 2 / meters
        return sample.doubting(slice(meters, None), doubt)

    def believing(self, belief: Belief) -> "Circuit":
        """After one linear step to `belief`; the lines of a loop take that step as `Graph.stepped` says."""
        if len(self.graph.loops):
            mean, places = belief.mean.copy(), self.first_line + np.flatnonzero(self.closed)
            before = self.belief.mean[places]
            mean[places] = self.graph.stepped(before, mean[places] - before)
            belief = Belief(mean, belief.information)
        return replace(self, belief=belief)

    def faded(self, keep: float) -> "Circuit":
        """Forget a little of everything that new data can teach again, which leaves out the open lines."""
        keeps = np.r_[np.full(self.first_line, keep), np.repeat(np.where(self.closed, keep, 1), len(self.ohms))]
        return replace(self, belief=self.belief.faded(keeps, self.prior))

    def places_of(self, line: int) -> Index:
        """Where a line's values stand among the parameters."""
        return self.first_line + len(self.ohms) * line + np.arange(len(self.ohms))

    def widened(self, places: Index, spread: float) -> "Circuit":
        """As after each of these parameters has taken a random step of this size."""
        information = self.belief.information
        tied = information[:, places]
        left = np.linalg.solve(np.eye(len(places)) + spread**2 * tied[places], adjoint(tied))
        information = information - spread**2 * tied @ left
        information[places], information[:, places] = left, adjoint(left)  # the same, without the cancellation
        return replace(self, belief=Belief(self.belief.mean, information))

    def line_between(self, a: int, b: int) -> int | None:
        found = np.flatnonzero((np.sort(self.ends) == sorted((a, b))).all(axis=1))
        return int(found[0]) if len(found) else None

    def with_line(self, a: int, b: int, ohms: Array, slack: float) -> "Circuit":
        """With one more line, open, whose values are `ohms` give or take `slack`."""
        old, more = len(self.slack), len(ohms)
        information = np.pad(self.belief.information, (0, more))
        information[old:, old:] = np.eye(more) / slack**2
        return replace(
            self,
            ends=np.r_[self.ends, [[a, b]]],
            closed=np.r_[self.closed, False],
            belief=Belief(np.r_[self.belief.mean, ohms], information),
            slack=np.r_[self.slack, np.full(more, slack)],
        )

    def switched(self, line: int) -> "Circuit":
        """With that line opened if it was closed, and closed if it was open."""
        return replace(self, closed=self.closed ^ (np.arange(len(self.closed)) == line))


def prior_information(layout: Layout, slack: Real) -> Array:
    information = np.diag(slack**-2.0)
    for start in range(0, layout.width, layout.meters):
        block = slice(start, start + layout.meters)
        information[block, block] += GAUGE / layout.meters**2
    return information

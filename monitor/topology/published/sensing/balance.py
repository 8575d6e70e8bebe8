"""The DC power balance of some buses as equations in unknown susceptances, and the test of a sparse solution.

Equations as in Basiri, Casadiego, Timme and Witthaut, "Inferring power-grid topology in the face of uncertainties".
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monitor.core.arrays import Index, Mask, Real
from monitor.topology.published.sensing.knowledge import Knowledge

MAX_DEGREE = 15
"""The most lines that a believable row adds to a bus: the paper's d_max."""
FALSE_REFUSAL = 1e-5
"""The chance that noise alone fails a true row; small enough for a grid of hundreds of rows to pass whole."""
RIVAL_CHI2 = 16
"""Twice the log-likelihood that a rival set of lines must lose by: four deviations, or odds of 3,000 to one."""
DEPENDENT_FRACTION = 1e-10
"""A column with no more than this share of its length outside a span lies in it, but for rounding."""


@dataclass(frozen=True, eq=False)
class Observed:
    """The two sides of `B·φ = P` (6), shape (rows, buses), with their standard errors in one snapshot."""

    angles: Real
    injections: Real
    count: int
    """The snapshots that the rows stand for."""
    angle_error: float
    injection_error: float

    def variance(self, siemens: Real) -> Real:
        """Of the balance of a bus with these lines (the last axis): its own angle's error acts through all of them."""
        gain = siemens.sum(axis=-1) ** 2 + (siemens**2).sum(axis=-1)
        return np.asarray(self.angle_error**2 * gain + self.injection_error**2)


def misfit_limit(freedom: int) -> float:
    """The χ² that noise explains."""
    return float(special.chdtri(max(freedom, 1), FALSE_REFUSAL))


@dataclass(frozen=True, eq=False)
class SparseFit:
    """Least squares on a few candidate lines."""

    support: Index
    siemens: Real
    deviation: Real
    misfit: float
    """χ²."""
    within_noise: bool
    whitener: Real


class Balance:
    """`columns·b = target`: the reduced system (15) of one bus, or of several stacked, for susceptances b.

    A column holds the angle differences across a candidate line, which builds in the zero row sum (9).
    """

    def __init__(self, observed: Observed, knowledge: Knowledge, buses: Index) -> None:
        others = np.arange(len(knowledge.known))
        once = ~np.isin(others, buses) | (buses[:, None] < others)
        place, far = np.nonzero(once & (~knowledge.known[buses] | (knowledge.siemens[buses] != 0)))
        near = buses[place]
        incidence = (buses[:, None] == near).astype(float) - (buses[:, None] == far)
        across = observed.angles[:, near] - observed.angles[:, far]
        columns = (incidence[:, None] * across).reshape(len(buses) * len(across), len(near))
        known = knowledge.known[near, far]
        self.observed = observed
        self.pairs: Index = np.column_stack([near, far])[~known]
        self.columns: Real = columns[:, ~known]
        self.known_siemens: Real = knowledge.siemens[near, far][known]
        self.target: Real = observed.injections[:, buses].T.ravel() - columns[:, known] @ self.known_siemens  # (16)
        self.blur: Real = columns[:, known] * knowledge.deviation[near, far][known]
        """How one standard error of each line learned earlier moves the target."""
        self.positive: Mask = knowledge.positive[near, far][~known]
        self.present: Mask = knowledge.present[near, far][~known]
        self.lineless: Index = buses[~knowledge.siemens[buses].any(axis=1)]
        self.equations = observed.count * len(buses)
        self.most_lines = MAX_DEGREE * len(buses) + int(self.present.sum())
        self._blur_axes, self._blur_lengths, _ = np.linalg.svd(self.blur, full_matrices=False)

    def fit(self, support: Index) -> SparseFit:
        """Generalised least squares. The noise depends on the susceptances, so a plain fit comes first."""
        columns = self.columns[:, support]
        plain = np.linalg.lstsq(columns, self.target)[0]
        variance = self.observed.variance(np.concatenate([plain, self.known_siemens]))
        shrink = 1 - np.sqrt(variance / (variance + self._blur_lengths**2))
        whitener = (np.eye(len(columns)) - self._blur_axes * shrink @ self._blur_axes.T) / np.sqrt(variance)
        inverse = np.linalg.pinv(whitener @ columns)
        siemens = inverse @ (whitener @ self.target)
        misfit = float(np.sum((whitener @ (self.target - columns @ siemens)) ** 2))
        within_noise = misfit <= misfit_limit(self.equations - len(support))
        return SparseFit(support, siemens, np.linalg.norm(inverse, axis=1), misfit, within_noise, whitener)

    def pruned(self, support: Index) -> SparseFit:
        """The fit without the entries that noise explains: the threshold of (20), set for each entry."""
        fit = self.fit(np.union1d(support, np.flatnonzero(self.present)))
        while fit.within_noise and (optional := ~self.present[fit.support]).any():
            weight = np.where(optional, abs(fit.siemens) / np.maximum(fit.deviation, np.finfo(float).tiny), np.inf)
            smaller = self.fit(np.delete(fit.support, weight.argmin()))
            if not smaller.within_noise:
                break
            fit = smaller
        return fit

    def accepted(self, support: Index) -> SparseFit | None:
        """The pruned fit, if it passes the paper's test by degree, fits, keeps the signs and has no close rival.

        With no more snapshots than `MAX_DEGREE`, every vertex of the linear program passes the test by degree. And
        with few equations to spare some column fits by luck, so the fewer they are, the wider the lead must be.
        """
        fit = self.pruned(support)
        while True:
            if len(fit.support) > self.most_lines or not fit.within_noise:
                return None
            rival_misfit, rival = self._rival(fit)
            spare = max(self.equations - len(fit.support), 1)
            if rival_misfit >= max(fit.misfit, spare) * np.exp(RIVAL_CHI2 / spare):
                break
            # Under noise a solver may take a bus for its close neighbour; then the rival is the better fit.
            if rival_misfit > fit.misfit - 1 or (swapped := self.pruned(rival)).misfit >= fit.misfit:
                return None
            fit = swapped
        signs_hold = (fit.siemens[self.positive[fit.support]] > 0).all()
        joined = np.isin(self.lineless, self.pairs[fit.support]).all()  # no line is the sparsest row of an idle bus
        return fit if signs_hold and joined else None

    def _rival(self, fit: SparseFit) -> tuple[float, Index]:
        """The best misfit with one line exchanged for another, and that support."""
        columns, target = fit.whitener @ self.columns, fit.whitener @ self.target
        others = np.delete(np.arange(len(self.pairs)), fit.support)
        best = np.inf, fit.support
        for place, line in enumerate(fit.support):
            kept = np.delete(fit.support, place)
            fresh, rest = outside(columns, target, kept)
            if not fresh[:, line].any():
                return fit.misfit, kept
            if len(others) and not self.present[line]:
                rivals = unit(fresh[:, others])
                misfits = ((rest[:, None] - rivals * (rest @ rivals)) ** 2).sum(axis=0)
                if misfits.min() < best[0]:
                    best = float(misfits.min()), np.append(kept, others[misfits.argmin()])
        return best


def outside(columns: Real, target: Real, support: Index) -> tuple[Real, Real]:
    """The parts of the columns and of the target outside the span of the `support` columns."""
    basis = np.linalg.qr(columns[:, support]).Q
    fresh = columns - basis @ (basis.T @ columns)
    fresh *= np.linalg.norm(fresh, axis=0) > DEPENDENT_FRACTION * np.linalg.norm(columns, axis=0)
    return fresh, target - basis @ (basis.T @ target)


def unit(columns: Real) -> Real:
    """Columns scaled to length one, or left at zero."""
    lengths = np.linalg.norm(columns, axis=0)
    return np.asarray(columns / np.where(lengths > 0, lengths, 1))
